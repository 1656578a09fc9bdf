"""Each fault, on a real serial port where one is involved."""

import contextlib
import logging
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import oasis_rt as rt
from oasis_rt import _console
from oasis_rt.firmware_io import open_output
from support import needs
from support.far_end import FarEnd, wait_for
from support.rig import LoggingOutput, Rig, ScriptedSource, frame

EAGER = rt.OnSpike(refractory=0)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda result: 1 / 0, "ZeroDivisionError"),
        (lambda result: result.fired, "not ndarray"),
        (lambda result: rt.Pulse(width=60), "cannot carry"),
    ],
)
def test_a_failing_rule_disarms_and_the_analysis_goes_on(function, cause, caplog):
    _console.flush()
    caplog.clear()
    rig = Rig(EAGER, rt.Custom(function, channel=1, name="mine"))
    reports = rig.play([frame(1)] * 50)
    assert {(r.handling, r.triggers[0].outcome) for r in reports} == {("ok", "disarmed")}
    assert rig.output.calls == ["all_low"]
    assert "Rule 'mine' failed" in rig.loop.fault and cause in rig.loop.fault
    rig.loop.close()
    assert [record.levelname for record in caplog.records if record.levelno >= logging.WARNING] == ["ERROR"]


def test_a_failed_analysis_disarms_until_the_loop_is_armed_again():
    rig = Rig(EAGER)
    failed, after = rig.play([ValueError("wrong shape"), frame(1)])
    assert (failed.handling, failed.result.status, failed.armed) == ("failed", "skipped", False)
    assert (after.index, after.triggers[0].outcome) == (1, "disarmed")
    assert rig.messages("fault") == ["The analysis failed (ValueError: wrong shape). The loop is disarmed."]
    assert "wrong shape" in str(rig.loop.summary())
    rig.loop.arm()
    assert rig.loop.fault is None and rig.loop.on_frame(frame(1)).triggers[0].sent


def test_a_source_that_is_broken_for_good_still_gets_its_frames_reported():
    rig = Rig(EAGER)
    rig.source.skip = None
    assert [(r.index, r.handling) for r in rig.play([MemoryError()] * 3)] == [(i, "failed") for i in range(3)]


@pytest.mark.parametrize("fact", [{"age": float("nan")}, {"frame_number": "7"}, {"timestamp": "now"}])
def test_a_senseless_fact_fires_nothing(fact):
    rig = Rig(EAGER)
    assert rig.loop.on_frame(frame(1), **fact).handling == "failed"
    assert next(iter(fact)) in rig.loop.fault and not rig.output.pulses


def test_an_output_that_raises_is_a_fault():
    rig = Rig(EAGER)
    rig.output.send = rig.output.all_low = None
    assert not rig.loop.on_frame(frame(1)).armed
    assert "could not be sent" in rig.loop.fault and "could not be set low" in rig.messages("warning")[0]


def test_ctrl_c_inside_the_callback_disarms_and_is_passed_on():
    rig = Rig(EAGER)
    with pytest.raises(KeyboardInterrupt):
        rig.loop.on_frame(KeyboardInterrupt())
    assert not rig.loop.armed and rig.output.calls == ["all_low"]


def test_a_rule_that_hangs_does_not_keep_the_lines_from_closing():
    hanging, released = threading.Event(), threading.Event()
    rig = Rig(rt.Custom(lambda result: hanging.set() or released.wait(30)))
    threads = [threading.Thread(target=rig.play, args=([frame()],)), threading.Thread(target=rig.loop.close)]
    threads[0].start()
    hanging.wait(30)
    threads[1].start()
    wait_for(lambda: "close" in rig.output.calls)
    released.set()
    for thread in threads:
        thread.join()
    assert rig.output.calls == ["all_low", "close"]


@pytest.mark.parametrize("mishap", ["stall", "unplug"])
def test_a_broken_port_disarms_and_no_old_trigger_follows(mishap):
    with FarEnd() as far:
        output = open_output(far.port, device="byte")
        rule = rt.OnSpike(refractory=0)
        with rt.ClosedLoop(ScriptedSource(), rules=[rule], output=output, deadline=30) as loop:
            loop.on_frame(frame(1))
            wait_for(lambda: far.data.endswith(b"\1\0"))
            getattr(far, mishap)()
            wait_for(lambda: not loop.on_frame(frame(1)).armed)
            assert "The output failed" in loop.fault
            assert loop.on_frame(frame()).handling in ("ok", "blanked")
            with pytest.raises(OSError, match="cannot arm"):
                loop.arm()
            if mishap == "stall":
                far.resume()
    assert len(far.rises()) == 1 and far.data[-1] == 0


def test_closing_ends_a_pulse():
    with FarEnd() as far:
        rule, output = rt.OnSpike(pulse=rt.Pulse(width=60)), open_output(far.port, device="byte")
        with rt.ClosedLoop(ScriptedSource(), rules=[rule], output=output, deadline=30) as loop:
            loop.on_frame(frame(1))
            wait_for(far.rises)
    assert far.data[-1] == 0


SCRIPT = """
import sys, threading, time
import oasis_rt as rt
from oasis_rt.firmware_io import open_output
from support.rig import ScriptedSource, frame

port, record, style = sys.argv[1:]
rule, output = rt.OnSpike(pulse=rt.Pulse(width=60)), open_output(port, device="byte")
loop = rt.ClosedLoop(ScriptedSource(), rules=[rule], output=output, record=record, deadline=30)

def acquire():
    while True:
        loop.on_frame(frame(1))
        time.sleep(0.01)

if style == "with":
    with loop:
        acquire()
threading.Thread(target=acquire, daemon=style == "forgotten").start()
while True:
    time.sleep(0.01)
"""


@contextlib.contextmanager
def pulsing_process(far, record, style):
    def hear_ctrl_c():  # a shell's background jobs inherit it as ignored
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    command = [sys.executable, "-c", SCRIPT, far.port, record, style]
    with subprocess.Popen(command, cwd=Path(__file__).parents[1], preexec_fn=hear_ctrl_c) as process:
        try:
            wait_for(far.rises, timeout=120)
            yield process
        finally:
            process.kill()


@needs.posix_signals
@pytest.mark.parametrize("style", ["with", "forgotten"])
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_leaves_the_lines_low_and_finishes_the_record(name, style, tmp_path):
    with FarEnd() as far, pulsing_process(far, tmp_path / "run.db", style) as process:
        process.send_signal(getattr(signal, name))
        assert process.wait(60) == (143 if name == "SIGTERM" else -signal.SIGINT)
    record = rt.open_record(tmp_path / "run.db")
    assert far.data[-1] == 0 and record.finished


@needs.posix_signals
def test_a_signal_drops_the_lines_while_an_engines_thread_keeps_the_process_alive(tmp_path):
    with FarEnd() as far, pulsing_process(far, tmp_path / "run.db", "engine") as process:
        process.terminate()
        wait_for(lambda: far.data[-1] == 0)
        assert process.poll() is None and len(far.rises()) == 1


def test_the_programs_own_handler_is_called_and_put_back():
    armed_then = []
    original = signal.signal(signal.SIGTERM, own := lambda *_: armed_then.append(loop.armed))
    try:
        with rt.ClosedLoop(ScriptedSource(), output=LoggingOutput()) as loop:
            signal.raise_signal(signal.SIGTERM)
            wait_for(lambda: armed_then and not loop.armed)
        assert signal.getsignal(signal.SIGTERM) is own
    finally:
        signal.signal(signal.SIGTERM, original)
