import dataclasses
import inspect
import subprocess
import sys

import numpy as np
import pytest

import oasis_rt as rt
from oasis_rt.loop.reporting.summary import Histogram
from support.rig import LoggingOutput, Rig, ScriptedSource, frame


class Listener:
    def __init__(self):
        self.heard = []

    def start(self, run):
        self.run = run

    def frame(self, report):
        self.heard.append(report.index)

    def notice(self, notice):
        self.heard.append(notice.kind)

    def close(self):
        self.heard.append("closed")


def test_the_trigger_leaves_before_the_rest_of_the_analysis():
    class Learner(ScriptedSource):
        def process(self, frame, *, on_result=None):
            result = super().process(frame, on_result=on_result)
            output.calls.append("learn")
            return result

    output = LoggingOutput()
    with rt.ClosedLoop(Learner(), rules=[rt.OnSpike()], output=output, deadline=60) as loop:
        loop.on_frame(frame(1))
    assert output.calls == ["send", "learn", "all_low", "close"]


def test_a_closed_loop_ignores_frames_and_cannot_be_armed():
    rig = Rig(rt.OnSpike())
    rig.loop.close()
    rig.loop.close()
    assert rig.loop.on_frame(frame(1)) is None and rig.output.calls == ["all_low", "close"]
    with pytest.raises(ValueError, match="closed"):
        rig.loop.arm()


def test_observers_hear_everything_in_order():
    early, late = Listener(), Listener()
    rig = Rig(rt.OnSpike(), observers=[early])
    rig.play([frame()])
    rig.loop.attach(late)
    rig.loop.disarm()
    rig.play([frame()])
    rig.loop.close()
    assert early.heard == ["started", 0, "disarmed", 1, "closed"] and late.heard == early.heard[2:]
    assert early.run.pipelines == {0: rig.source} and early.run.settings["rules"][0]["name"] == "spike"


def test_a_broken_observer_is_dropped_and_the_loop_stays_armed():
    broken, sound = Listener(), Listener()
    broken.frame = lambda report: 1 / 0
    rig = Rig(observers=[broken, sound])
    rig.play([frame()] * 2)
    rig.loop.close()
    assert broken.heard == ["started", "closed"] and {0, 1, "warning"} < set(sound.heard)
    assert rig.loop.fault is None and "ZeroDivisionError" in rig.messages("warning")[0]


def test_a_full_disk_is_reported_once_and_pulses_go_on():
    writer = Listener()
    writer.fault = "The disk is full."
    rig = Rig(rt.OnSpike(), observers=[writer], blanking=False)
    rig.play([frame(1)] * 7)
    assert rig.messages("warning") == ["The disk is full."] and len(rig.output.pulses) == 3


def test_the_record_has_every_frame_and_trigger(tmp_path):
    rig = Rig(rt.OnSpike(sham=0.5), record=tmp_path / "run.db")
    reports = rig.play([frame(1)] * 20 + [ValueError("bad frame")] * 4 + [frame(1)] * 2)
    rig.loop.close()
    record = rt.open_record(tmp_path / "run.db")
    assert record.frames["handling"].tolist() == [report.handling for report in reports]
    assert [t.outcome for t in record.triggers] == [t.outcome for report in reports for t in report.triggers]
    assert {t.outcome for t in record.triggers} == {"sent", "sham", "disarmed"}
    assert [notice.kind for notice in record.notices] == ["started", "disarmed", "fault"]


def test_an_existing_record_is_kept(tmp_path):
    (tmp_path / "run.db").write_text("precious")
    listener = Listener()
    with pytest.raises(FileExistsError):
        Rig(record=tmp_path / "run.db", observers=[listener])
    assert (tmp_path / "run.db").read_text() == "precious" and listener.heard == ["closed"]


def test_each_plane_has_its_pipeline_and_rules():
    rig = Rig(rt.OnSpike(plane=1, channel=1), rt.OnSpike(cells=[2]), planes=2, dry=True)
    reports = [rig.loop.on_frame(frame(1), plane=plane, frame_number=n) for n in (0, 1) for plane in (0, 1)]
    assert [(r.plane, r.index, r.dropped_before) for r in reports] == [
        (0, 0, 0),
        (1, 0, 0),
        (0, 1, 0),
        (1, 1, 0),
    ]
    assert [[t.line for t in report.triggers] for report in reports] == [[], [1], [], []]
    assert rig.loop.on_frame(frame(1), plane=2) is None and "Plane 2" in rig.messages("warning")[0]


def test_a_dry_run_tells_how_often_each_rule_would_fire():
    rig = Rig(rt.OnSpike(cells=[1]), rt.OnSpike(cells=[2], name="silent"), dry=True, cost=0.002)
    rig.play(([frame(1)] + [frame()] * 29) * 10)
    summary = rig.loop.summary()
    assert str(summary).splitlines() == [
        "300 frames: 300 ok",
        "Latency: median 2.00 ms, 99% 2.00 ms, worst 2.00 ms",
        "spike (line 0): 60.0 a minute; 10 dry run",
        "silent (line 0): 0.0 a minute; never asked",
    ]
    assert dataclasses.asdict(summary)["rules"][0]["outcomes"] == {"dry run": 10}


def test_latency_percentiles_are_right_to_one_percent():
    seconds, histogram = np.random.default_rng(0).lognormal(-6, 1, 20_000), Histogram()
    for one in seconds:
        histogram.add(one)
    expected = np.percentile(seconds, [50, 95, 99, 100])
    np.testing.assert_allclose(dataclasses.astuple(histogram.timing()), expected, rtol=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rules": [rt.OnSpike(channel=9)], "output": LoggingOutput()}, "rule 'spike': line 9"),
        ({"rules": [rt.OnSpike(plane=1)]}, "watches plane 1"),
        ({"rules": [rt.OnSpike(name="a"), rt.OnSpike(name="a")]}, "two rules are named 'a'"),
        ({"rules": [print]}, r"Custom\(function\)"),
        ({"rules": [rt.Ensemble(decoded="x", threshold=1)]}, "has no decoder"),
        ({"output": "COM3"}, "open_output"),
        ({"limits": {0: 5}}, "LineLimits"),
        ({"deadline": 0}, "deadline must be positive"),
        ({"armed": "no"}, "True or False"),
    ],
)
def test_a_mistake_is_refused_before_a_record_is_made(settings, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        rt.ClosedLoop(ScriptedSource(), record=tmp_path / "run.db", **settings)
    assert not list(tmp_path.iterdir())


def test_only_the_frame_is_positional():
    kinds = [p.kind for p in inspect.signature(Rig().loop.on_frame).parameters.values()]
    assert set(kinds[1:]) == {inspect.Parameter.KEYWORD_ONLY}


def test_the_loop_knows_nothing_of_serial_ports():
    code = (
        "import sys, oasis_rt.loop.experiment; print({'serial', 'oasis_rt.firmware_io'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
