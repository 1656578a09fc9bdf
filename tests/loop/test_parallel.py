"""A thread for each plane: the same results, side by side, and as safe."""

import json
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner

import oasis_rt as rt
from oasis_rt._simulation import Simulation
from oasis_rt.cli.main import main
from support.far_end import wait_for
from support.rig import LoggingOutput, ScriptedSource, frame

RATE = 10
FREE = rt.LineLimits(refractory=0, max_rate=1e4, max_duty=1)


class Staged(rt.Pipeline):
    """Our `process`, on halves that play a script. `meddle(half, frame)` is called within each."""

    warm_up_frames, lag, cells, settings = 0, 0, rt.CellSet(), {}
    frame_rate = RATE

    def __init__(self, meddle):
        self._script, self._meddle, self._busy = ScriptedSource(frame_rate=RATE), meddle, threading.Lock()

    def _alone(self, action, *arguments):
        assert self._busy.acquire(blocking=False), "two threads are in one pipeline"
        try:
            return action(*arguments)
        finally:
            self._busy.release()

    def prepare(self):
        """A script needs nothing built."""

    def _analyse(self, frame):
        self._alone(self._meddle, "analyse", frame)
        return self._script.process(frame)

    def _learn(self, result):
        self._alone(self._meddle, "learn", None)

    def skip(self, count=1):
        return self._alone(self._script.skip, count)


def staged_loop(meddle, *, planes=2, parallel=True, **settings):
    reports = []
    observer = SimpleNamespace(start=id, frame=reports.append, notice=id, close=list)
    settings = {"deadline": 60, "observers": [observer], "parallel": parallel} | settings
    return rt.ClosedLoop([Staged(meddle) for _ in range(planes)], **settings), reports


def eager(planes=2):
    return [rt.OnSpike(plane=plane, channel=plane, refractory=0) for plane in range(planes)]


def outcomes(reports):
    return [trigger.outcome for report in reports for trigger in report.triggers]


@pytest.mark.parametrize("blanking", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_reports_are_those_of_one_thread_through_gaps_pauses_and_restarts(seed, blanking):
    def play(parallel):
        rng, delays = np.random.default_rng(seed), np.random.default_rng()
        rules = [rt.OnSpike(plane=plane, sham=0.5, refractory=0) for plane in (0, 2)]  # on one line
        loop, reports = staged_loop(
            lambda *_: time.sleep(delays.exponential(5e-4)),
            planes=3,
            parallel=parallel,
            rules=rules,
            blanking=blanking,
        )
        number, seconds = 0, 0.0
        with loop:
            for _ in range(150):
                number, seconds = number + 1, seconds + 1 / RATE + 3 * (rng.random() < 0.05)
                if rng.random() < 0.03:
                    number, seconds = 0, seconds + 1000  # a pause that dwarfs the host's
                for plane in np.flatnonzero(rng.random(3) < 0.9):
                    scripted = frame(1) if rng.random() < 0.3 else frame()
                    loop.on_frame(scripted, plane=int(plane), frame_number=number, timestamp=seconds)
        assert loop.fault is None
        return [(r.plane, r.index, r.handling, r.acquisition, r.dropped_before, r.triggers) for r in reports]

    serial = play(False)
    assert play(True) == serial
    assert {trigger.outcome for *_, triggers in serial for trigger in triggers} >= {"dry run", "sham"}
    assert ("blanked" in {handling for _, _, handling, *_ in serial}) == blanking


@pytest.mark.parametrize(("half", "blanking"), [("analyse", False), ("learn", False), ("learn", True)])
def test_planes_work_at_the_same_time(half, blanking):
    meeting = threading.Barrier(3, timeout=60)
    loop, reports = staged_loop(
        lambda now, _: now == half and meeting.wait(), planes=3, rules=eager(3), blanking=blanking
    )
    with loop:
        assert [loop.on_frame(frame(), plane=plane) for plane in (0, 1, 2) * 2] == [None] * 6
    assert [(report.plane, report.handling) for report in reports] == [(0, "ok"), (1, "ok"), (2, "ok")] * 2
    wait_for(lambda: not any(thread.name == "oasis-rt plane" for thread in threading.enumerate()))


@pytest.mark.parametrize("stop", ["disarm", "close", "stop_acquisition"])
def test_a_stop_overtakes_the_frames_in_hand(stop):
    go_on, output = threading.Event(), LoggingOutput()
    loop, reports = staged_loop(lambda *_: go_on.wait(60), rules=eager(), output=output, blanking=False)
    for plane in (0, 1):
        loop.on_frame(frame(1), plane=plane)
    stopper = threading.Thread(target=getattr(loop, stop))
    stopper.start()
    wait_for(lambda: "all_low" in output.calls)
    go_on.set()
    stopper.join()
    loop.wait()
    assert len(reports) == 2
    assert output.calls[-1] == "all_low" if stop == "stop_acquisition" else not output.pulses


def test_the_wait_for_an_earlier_plane_counts_towards_the_deadline():
    def stall(half, scripted):
        time.sleep(0.3 if scripted == frame() else 0)

    loop, reports = staged_loop(stall, rules=eager(), output=LoggingOutput(), blanking=False, deadline=0.2)
    with loop:
        loop.on_frame(frame(), plane=0)
        loop.on_frame(frame(1), plane=1)
    assert outcomes(reports) == ["late"]


@pytest.mark.parametrize("error", [RuntimeError("boom"), SystemExit("boom")])
def test_a_fault_in_one_plane_disarms_the_next_and_the_frames_go_on(error):
    output = LoggingOutput()
    loop, reports = staged_loop(lambda *_: None, rules=eager(), output=output, limits=FREE, blanking=False)
    with loop:
        for plane, scripted in zip((0, 1, 0, 1), (error, frame(1), frame(1), frame(1)), strict=True):
            loop.on_frame(scripted, plane=plane)
    assert "boom" in loop.fault and not output.pulses
    assert outcomes(reports) == ["disarmed"] * 3


def test_a_rule_may_close_its_loop():
    loop, _ = staged_loop(lambda *_: None, rules=[rt.Custom(lambda result: loop.close())])
    for plane in (0, 1) * 3:
        loop.on_frame(frame(), plane=plane)
    loop.wait()
    assert loop.closed and loop.fault is None


def test_the_caller_may_reuse_its_buffer():
    go_on, seen, buffer = threading.Event(), [], np.ones(3)
    loop, _ = staged_loop(lambda _, pixels: go_on.wait(60) and seen.append(pixels.sum()))
    with loop:
        loop.on_frame(buffer)
        buffer[:] = 0
        go_on.set()
    assert seen == [3]


def test_run_gives_the_same_record(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    planes = [Simulation(n_frames=240, shape=(48, 64), n_cells=4, spike_rate=1, seed=seed) for seed in (0, 1)]
    np.save("volume.npy", np.stack([plane.array() for plane in planes], axis=1))
    tables = (f'[[plane]]\nnumber = {n}\n[[rule]]\nkind = "spike"\nplane = {n}\n' for n in (0, 1))
    (tmp_path / "e.toml").write_text("".join(tables))
    command = "run volume.npy --axes TZYX --frame-rate 30 --cell-diameter 10 --experiment e.toml --json"
    records = []
    for options in ("--out one", "--out two --parallel"):
        result = CliRunner().invoke(main, f"{command} {options}")
        assert result.exit_code == 0, result.output
        records.append(rt.open_record(json.loads(result.stdout)["record"]))
    one, two = ([(t.plane, t.frame, t.outcome) for t in record.triggers] for record in records)
    assert one == two and {plane for plane, *_ in one} == {0, 1}
    for plane in (0, 1):
        np.testing.assert_array_equal(*(record.plane(plane).traces().fluorescence for record in records))
