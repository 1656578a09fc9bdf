"""What goes into a record comes out of it, now and from the files of earlier versions."""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import oasis_rt as rt
from oasis_rt.files.survey import Evidence, write_survey
from support import records

VERSION_1 = Path(__file__).with_name("version_1.db")  # written once by records.write_run; never regenerate it
LIVES = {7: range(40), 2: range(40), 8: range(5, 12), 9: range(20, 40)}


@pytest.fixture(params=["new", "version 1"])
def record(request, tmp_path):
    path = tmp_path / f"a #1 {'?' * (os.name != 'nt')}50% \u00b5.db"
    return rt.open_record(records.write_run(path) if request.param == "new" else shutil.copy(VERSION_1, path))


def expected(formula, ids, frames, absent):
    return [
        [formula(t, each) if t in LIVES[each] and t != records.BLANKED else absent for t in frames]
        for each in ids
    ]


def test_the_run_as_a_whole(record, request):
    version = 2 if request.node.callspec.id == "new" else 1
    assert (record.kind, record.version, record.finished, record.unrecorded) == ("run", version, True, 0)
    assert record.pulses["width"].size == 0
    assert (record.n_frames, record.frame_rate, record.frame_shape) == (38, 30, records.SHAPE)
    assert (record.started, record.settings) == (records.STARTED, {"deadline": 0.05, "note": records.RULE})
    assert [(each.kind, each.message, each.frames) for each in record.notices] == [
        ("disarmed", records.RULE, 20)
    ]
    assert_array_equal(record.mean_image, records.Script().mean_image)


def test_frames(record):
    frames, index = record.frames, np.array(records.indices())
    assert_array_equal(frames["index"], index)
    assert_allclose(frames["time"], index / 30)
    assert_array_equal(frames["shift_y"], index / 4)
    assert_array_equal(frames["focus"], np.where((index != 25) & (record.version > 1), -index / 128, np.nan))
    assert_array_equal(frames["frame_number"], index + 1)
    assert_array_equal(frames["armed"], index < 20)
    assert set(frames["latency"]) == {0.002}
    assert np.isnan(frames["timestamp"]).all()
    assert frames[frames["handling"] != "ok"][["index", "handling", "status"]].tolist() == [
        (25, "blanked", "skipped")
    ]
    assert frames[frames["dropped_before"] > 0][["index", "dropped_before"]].tolist() == [(32, 2)]
    assert_array_equal(record.decoded["speed"], np.where(index == 25, np.nan, index / 2))


def test_any_range_of_any_cells(record):
    rng = np.random.default_rng(0)
    assert record.traces().cell_ids.tolist() == record.cell_ids == list(LIVES)
    for _ in range(40):
        ids, (start, stop) = (
            rng.permutation(list(LIVES))[: rng.integers(1, 5)],
            np.sort(rng.integers(0, 45, 2)),
        )
        frames = [index for index in records.indices() if start <= index < stop]
        traces = record.traces(ids, start=start, stop=stop)
        assert traces.frames.tolist() == frames
        assert_array_equal(traces.fluorescence, expected(records.fluorescence, ids, frames, np.nan))
        assert_array_equal(traces.spikes, expected(records.spikes, ids, frames, 0))
        assert_array_equal(traces.fired, expected(records.fires, ids, frames, False))
        events = record.spikes(ids, start=start, stop=stop)[["frame", "cell"]].tolist()
        assert sorted(events) == sorted((frames[t], ids[n]) for n, t in np.argwhere(traces.fired))
        assert len(record.spikes(ids, start=start, stop=stop, fired_only=False)) == np.count_nonzero(
            traces.spikes
        )
    with pytest.raises(ValueError, match="no cell with id 3"):
        record.traces([3])


def test_cells_with_their_merges_and_splits(record):
    assert [(each.frame, each.kind, each.before, each.after) for each in record.changes] == [
        (0, "added", (), (7, 2)),
        (5, "added", (), (8,)),
        (12, "merged", (2, 8), (2,)),
        (20, "split", (7,), (7, 9)),
    ]
    assert (record.cells.ids, record.all_cells.ids) == ([7, 2, 9], [7, 2, 8, 9])
    for cell, size in zip(record.all_cells, (3, 5, 4, 4), strict=True):
        assert_array_equal(cell.image(), records.square(cell.id, size).image())
        assert cell.quality == 0.5


def test_triggers_sent_and_withheld(record):
    assert [each.frame for each in record.triggers] == [3, 8, 13, 18, 21, 23, 28, 33, 38]
    assert [each.outcome for each in record.triggers] == ["sent"] * 4 + ["disarmed"] * 5
    first = record.triggers[0]
    assert (first.rule, first.line, first.pulse, first.cells) == (records.RULE, 1, records.TRAIN, (7,))
    assert (first.sent, first.time, first.latency) == (True, 0.1, 0.002)


def test_planes_are_kept_apart(tmp_path):
    record = rt.open_record(records.write_run(tmp_path / "run.db", planes=(0, 2)))
    assert (record.planes, record.n_frames, len(record.triggers)) == ((0, 2), 76, 18)
    with pytest.raises(ValueError, match="plane="):
        record.traces()
    with pytest.raises(ValueError, match="no plane 1"):
        record.plane(1)
    deep = record.plane(2)
    assert (deep.n_frames, len(deep.triggers), deep.mean_image[0, 0]) == (38, 9, 2)
    assert_array_equal(deep.traces().fluorescence, record.plane(0).traces().fluorescence + 2000)


def test_a_survey(tmp_path):
    rng = np.random.default_rng(0)
    cells = rt.CellSet([records.square(4), records.square(1)], template=np.ones(records.SHAPE))
    traces, shifts = rng.random((2, 600), np.float32), rng.random((600, 2))
    crops = rng.random((2, 5, 6), np.float32)
    evidence = {
        4: Evidence(frames=np.array([3, 4, 90]), crop_frames=np.array([4, 90]), crops=crops, origin=(1, 2))
    }
    path = tmp_path / "survey.db"
    write_survey(
        path, cells, traces, frame_rate=7, settings={"cut": np.float32(0.5)}, shifts=shifts, evidence=evidence
    )
    survey = rt.open_record(path)
    assert (survey.kind, survey.n_frames, survey.frame_rate, survey.settings) == (
        "survey",
        600,
        7,
        {"cut": 0.5},
    )
    assert survey.package_version == rt.__version__
    assert rt.load_cells(path).ids == [4, 1]
    assert_array_equal(survey.traces().fluorescence, traces)
    assert_array_equal(survey.frames["shift_x"], shifts[:, 1])
    found = survey.evidence(4)
    assert (found.frames.tolist(), found.crop_frames.tolist(), found.origin) == ([3, 4, 90], [4, 90], (1, 2))
    assert_array_equal(found.crops, crops)
    assert survey.evidence(1) is None
    with pytest.raises(FileExistsError):
        write_survey(path, cells, traces, frame_rate=7)
    with pytest.raises(ValueError, match="a row for each of 2 cells"):
        write_survey(tmp_path / "other.db", cells, traces.T, frame_rate=7)
    assert list(tmp_path.iterdir()) == [path]


def test_a_newer_version_is_refused(record):
    with closing(sqlite3.connect(record.path)) as connection:
        connection.execute("PRAGMA user_version = 3")
    with pytest.raises(ValueError, match=r"version 3.*update oasis_rt"):
        rt.open_record(record.path)


def test_other_files_are_refused_and_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / "other.db")) as connection:
        connection.execute("CREATE TABLE mice (name)")
    (tmp_path / "empty.db").touch()
    (tmp_path / "cut.db").write_bytes(VERSION_1.read_bytes()[:9000])
    for name, message in [("other", "not an oasis_rt"), ("empty", "not an oasis_rt"), ("cut", "damaged")]:
        with pytest.raises(ValueError, match=message):
            rt.open_record(tmp_path / f"{name}.db")
    with pytest.raises(FileNotFoundError):
        rt.open_record(tmp_path / "absent.db")
    assert len(list(tmp_path.iterdir())) == 3
