"""Marks from outside: which frame they get, and their way into the record and its exports."""

import csv
import math
import threading
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import oasis_rt as rt
from oasis_rt.loop import _marks
from support import needs
from support.rig import Rig, frame

HOSTILE = "=1+1'); DROP TABLE marks; -- <b>é"


def recorded(rig, path):
    rig.loop.close()
    return [(mark.name, mark.plane, mark.frame) for mark in rt.open_record(path).marks()]


@pytest.mark.parametrize("seed", range(4))
def test_a_mark_gets_the_frame_in_whose_exposure_it_fell_despite_delay_and_loss(tmp_path, seed):
    rng, rig = np.random.default_rng(seed), Rig(record=tmp_path / "run.db", dry=True, deadline=1)
    start, delay = rig.clock.now, rng.uniform(0, 0.1)
    ends = (1 + np.arange(90)) / 30
    arriving = [n for n in range(90) if n in (0, 89) or rng.random() < 0.7]
    moments = np.sort(rng.uniform(0, 3, 40))
    for moment, number in sorted([*((ends[n] + delay, n) for n in arriving), *((t, -1) for t in moments)]):
        rig.clock.now = start + moment
        if number < 0:
            rig.loop.mark("lick", moment)
        else:
            rig.loop.on_frame(frame(), frame_number=number, age=delay)
    rig.loop.close()
    marks = rt.open_record(tmp_path / "run.db").marks()
    assert [mark.frame for mark in marks] == np.searchsorted(ends, moments).tolist()
    assert [mark.value for mark in marks] == moments.tolist()
    assert [mark.received for mark in marks] == pytest.approx(moments)
    assert all(mark.time == mark.frame / 30 for mark in marks)


@pytest.mark.parametrize("period", [0, 1 / 30, 0.3])
def test_in_a_replay_it_gets_the_next_frame_at_any_speed_and_the_last_is_kept(tmp_path, period):
    rig = Rig(record=tmp_path / "run.db", dry=True)
    for name in ("before", "during"):
        rig.loop.mark(name)
        rig.play([frame()] * 5, period)
    rig.loop.mark("after")
    assert recorded(rig, tmp_path / "run.db") == [("before", 0, 0), ("during", 0, 5), ("after", 0, 10)]
    rig.loop.mark("too late")


def test_each_plane_has_its_own_frame_for_it(tmp_path):
    rig = Rig(record=tmp_path / "run.db", planes=2)
    rig.loop.on_frame(frame(), plane=0)
    rig.loop.mark("tone")
    for plane in (1, 0, 1):
        rig.loop.on_frame(frame(), plane=plane)
    assert recorded(rig, tmp_path / "run.db") == [("tone", 0, 1), ("tone", 1, 0)]
    (mark,) = rt.open_record(tmp_path / "run.db", plane=1).marks("tone")
    assert (mark.frame, math.isnan(mark.value)) == (0, True)
    assert rt.open_record(tmp_path / "run.db").marks("other") == []


def test_it_does_not_wait_for_the_frame_in_hand(tmp_path):
    def mark_from_another_thread(result):
        rig.clock.now += 0.001
        thread = threading.Thread(target=rig.loop.mark, args=("reward",))
        thread.start()
        thread.join(60)
        assert not thread.is_alive()

    rig = Rig(rt.Custom(mark_from_another_thread), record=tmp_path / "run.db")
    rig.play([frame()] * 2)
    assert rig.loop.fault is None
    assert recorded(rig, tmp_path / "run.db") == [("reward", 0, 1), ("reward", 0, 2)]


def test_few_marks_wait_for_a_plane_without_frames_and_none_is_lost(tmp_path, monkeypatch):
    monkeypatch.setattr(_marks, "_MOST_WAITING", 3)
    rig = Rig(record=tmp_path / "run.db")
    for number in range(10):
        rig.loop.mark(str(number))
    assert len(rig.loop._path.marks._waiting[0]) == 3
    assert recorded(rig, tmp_path / "run.db") == [(str(number), 0, 0) for number in range(10)]


@pytest.mark.parametrize(
    ("arguments", "age", "words"),
    [((3,), 0, "name"), (("",), 0, "name"), (("a", "b"), 0, "value"), (("a",), -1, "age")],
)
def test_bad_marks_are_refused(arguments, age, words):
    with pytest.raises((TypeError, ValueError), match=words):
        Rig().loop.mark(*arguments, age=age)


def test_every_export_holds_them_as_text(tmp_path):
    rig = Rig(rt.OnSpike(), record=tmp_path / "run.db")
    for name, value in (("trial", 7), (HOSTILE, None)):
        rig.play([frame(), frame(1), frame()])
        rig.loop.mark(name, value)
    rig.loop.close()
    record = rt.open_record(tmp_path / "run.db")
    pynwb = needs.module("pynwb")
    for suffix in ("npz", "mat", "csv", "nwb"):
        rt.export_record(record, tmp_path / f"run.{suffix}")
    with np.load(tmp_path / "run.npz") as arrays:
        assert arrays["marks_name"].tolist() == ["trial", HOSTILE]
        np.testing.assert_array_equal(arrays["marks_value"], [7, np.nan])
    assert loadmat(tmp_path / "run.mat", squeeze_me=True)["marks_frame"].tolist() == [3, 6]
    with (tmp_path / "run_marks.csv").open(encoding="utf-8") as file:
        rows = [(row["name"], row["frame"], row["value"]) for row in csv.DictReader(file)]
    assert rows == [("trial", "3", "7.0"), (f"'{HOSTILE}", "6", "")]
    with pynwb.NWBHDF5IO(tmp_path / "run.nwb") as io:
        table = io.read().processing["ophys"]["marks"].to_dataframe()
    assert (table["label"].tolist(), table["time"].tolist()) == (["trial", HOSTILE], [0.1, 0.2])


def test_a_record_of_version_1_has_none():
    assert rt.open_record(Path(__file__).parents[1] / "files" / "version_1.db").marks() == []
