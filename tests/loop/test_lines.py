"""What the loop says of its lines, and that nothing keeps a stop or a frame waiting."""

import logging
import math
import threading
import warnings
from types import SimpleNamespace

import pytest

import oasis_rt as rt
from oasis_rt import _console
from oasis_rt.firmware_io import open_output
from oasis_rt.pulse import MeasuredPulse
from support.far_end import FarEnd, wait_for
from support.rig import LoggingOutput, Rig, ScriptedSource, frame

HELD = rt.OnSpike(pulse=rt.Pulse(width=600))


@pytest.fixture
def far():
    with FarEnd() as far:
        yield far


def loop_on_box(far, **settings):
    return rt.ClosedLoop(
        ScriptedSource(), rules=[HELD], output=open_output(far.port, "byte"), deadline=60, **settings
    )


def said(loop):
    return "\n".join(notice.message for notice in loop.notices)


def test_a_stop_that_cannot_be_written_says_that_the_line_may_be_high_until_it_is_low(far):
    with loop_on_box(far) as loop:
        loop.on_frame(frame(1))
        wait_for(far.rises)
        far.stall()
        assert loop.disarm() is False
        assert "Line 0 may still be high" in loop.fault and "Line 0 may still be high" in str(loop.summary())
        far.resume()
        wait_for(lambda: "has now set line 0 low" in said(loop))
        assert "Line 0 may still be high" in said(loop) and "high" not in loop.fault and loop.disarm() is True
    assert far.levels == b"\0\1\0"


def test_a_line_left_high_at_close_is_in_the_record(far, tmp_path):
    with loop_on_box(far, record=tmp_path / "run.db") as loop:
        loop.on_frame(frame(1))
        far.stall()
    record = rt.open_record(tmp_path / "run.db")
    assert "Line 0 may still be high" in record.notices[-1].message and record.notices[-1].kind == "fault"
    assert math.isnan(record.pulses["width"].item())


def test_an_unplugged_port_disarms_between_frames_without_a_false_alarm(far):
    with loop_on_box(far) as loop:
        far.unplug()
        wait_for(lambda: "The output failed" in said(loop))
        assert not loop.armed and loop.disarm() is True and "still be high" not in said(loop)


@pytest.mark.parametrize("broken", [{"all_low": None}, {"fault": "unplugged"}])
def test_an_output_that_cannot_confirm_is_not_taken_to_be_low_once_it_breaks(broken):
    rig = Rig(rt.OnSpike(channel=2))
    rig.play([frame(1)])
    assert rig.loop.disarm() is True
    vars(rig.output).update(broken)
    assert rig.loop.disarm() is False and "Line 2 may still be high" in rig.loop.fault
    with pytest.raises(OSError, match="cannot arm"):
        rig.loop.arm()


@pytest.mark.parametrize(("width", "outcome"), [(0.054, "sent"), (0.056, "disarmed")])
def test_no_trigger_follows_a_pulse_that_has_overrun(width, outcome):
    output, pulses = LoggingOutput(), []
    output.take_pulses = lambda: [pulses.pop()] if pulses and threading.current_thread() is here else []
    here = threading.current_thread()
    with rt.ClosedLoop(ScriptedSource(), rules=[rt.OnSpike()], output=output, deadline=60) as loop:
        pulses.append(MeasuredPulse(line=0, rose=0, asked=0.005, width=width))
        assert loop.on_frame(frame(1)).triggers[0].outcome == outcome
    assert loop.summary().worst_overrun == pytest.approx(width - 0.005)


def test_a_failed_start_frees_the_port_and_the_output_can_be_tried_again(far, tmp_path):
    (tmp_path / "taken.db").touch()
    output = open_output(far.port, "byte")
    for mistake in ({"record": tmp_path / "taken.db"}, {"deadline": -1}):
        with pytest.raises((FileExistsError, ValueError)):
            rt.ClosedLoop(ScriptedSource(), rules=[HELD], output=output, **mistake)
        open_output(far.port, "byte").close()
    with rt.ClosedLoop(ScriptedSource(), rules=[HELD], output=output, deadline=60) as loop:
        assert loop.on_frame(frame(1)).triggers[0].sent
    with rt.ClosedLoop(ScriptedSource(), rules=[HELD], output=output, deadline=60) as loop:
        assert loop.on_frame(frame(1)).triggers[0].outcome == "closed" and "has been closed" in said(loop)


def test_no_stop_waits_for_an_observer_that_hangs():
    hanging, go_on, heard = threading.Event(), threading.Event(), []
    slow = SimpleNamespace(
        start=id, frame=lambda _: hanging.set() or go_on.wait(60), notice=heard.append, close=list
    )
    rig = Rig(rt.OnSpike(), observers=[slow])
    threads = [
        threading.Thread(target=rig.play, args=([frame(1)],)),
        threading.Thread(target=rig.loop.stop_acquisition),
    ]
    threads[0].start()
    hanging.wait(60)
    threads[1].start()
    wait_for(lambda: rig.output.calls == ["send", "all_low"])
    assert rig.loop.disarm() and threads[0].is_alive()
    go_on.set()
    for thread in threads:
        thread.join()
    assert [notice.kind for notice in heard] == ["started", "disarmed", "stopped"]


class Warner(ScriptedSource):
    def process(self, frame, *, on_result=None):
        warnings.warn("The field is lost", RuntimeWarning, stacklevel=1)
        return super().process(frame, on_result=on_result)


def test_no_frame_waits_for_a_log_or_a_terminal_that_is_suspended(monkeypatch):
    _console.flush(None)
    resumed, logged, shown = threading.Event(), [], []
    handler = logging.Handler()
    handler.emit = lambda record: resumed.wait(60) and logged.append(record.getMessage())
    monkeypatch.setattr(logging.getLogger("oasis_rt"), "handlers", [handler])
    monkeypatch.setattr(_console, "_BACKLOG", 10)
    monkeypatch.setattr(warnings, "showwarning", show := lambda message, *_: shown.append(str(message)))
    with rt.ClosedLoop(Warner()) as loop:
        loop.on_frame(frame())
        for count in range(50):
            loop.warn(f"Number {count}")
        loop.on_frame(ValueError("bad frame"))
        warnings.warn("Not of a frame", stacklevel=1)
        assert not logged and shown == ["Not of a frame"] and "The field is lost" in said(loop)
        resumed.set()
    _console.flush(None)
    assert "The field is lost" in logged and "bad frame" in logged[-1] and "fell behind" in str(logged)
    assert len(logged) < 20 and warnings.showwarning is show


def test_a_program_that_collects_warnings_still_gets_them():
    with rt.ClosedLoop(Warner()) as loop, pytest.warns(RuntimeWarning, match="field is lost"):
        loop.on_frame(frame())
