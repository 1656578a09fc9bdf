"""Pulses that the host times, while the program hangs or is suspended."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import oasis_rt as rt
from support import needs, wires
from support.far_end import FarEnd, wait_for
from support.ttl_devices import LEVEL_DEVICES

TESTS = Path(__file__).parents[1]
START = """
import ctypes, math, select, sys, time
import oasis_rt as rt
from oasis_rt.firmware_io import open_output
from support.rig import ScriptedSource, frame

def keep_the_gil():
    '''Until the test closes stdin.'''
    read = ctypes.PyDLL("ucrtbase")._read if sys.platform == "win32" else ctypes.PyDLL(None).read
    read(0, ctypes.create_string_buffer(1), 1)

output = open_output(sys.argv[1], sys.argv[2], timeout=5)
"""


@contextlib.contextmanager
def program(code, *arguments, **options):
    command = [sys.executable, "-c", START + code, *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=TESTS, text=True, process_group=0, **pipes, **options) as process:
        try:
            yield process
        finally:
            process.kill()


HANG = """
output.send({0: rt.Pulse(width=0.2), 1: rt.Pulse(width=0.6)}, deadline=math.inf)
keep_the_gil()
output.close()
print(*(pulse.width >= pulse.asked for pulse in output.take_pulses()))
"""


@pytest.mark.parametrize("name", LEVEL_DEVICES)
def test_pulses_end_while_the_gil_is_held(name):
    device = LEVEL_DEVICES[name]()
    with FarEnd(device, wire=wires.NATIVE) as far, program(HANG, far.port, name) as process:
        wait_for(lambda: 3 in device.history and device.history[-1] == 0, timeout=120)
        assert process.communicate()[0].split() == ["True", "True"]


@pytest.mark.skipif(sys.platform != "linux", reason="needs LD_PRELOAD")
@pytest.mark.parametrize(("name", "edges"), [("rts-dtr", b"rdRDrd"), ("rts-dtr-inverted", b"RDrdRD")])
def test_modem_lines_fall_while_the_gil_is_held(name, edges, tmp_path):
    shim = tmp_path / "modem_lines.so"
    subprocess.run(
        [needs.program("cc"), "-shared", "-fPIC", TESTS / "support/modem_lines.c", "-o", shim], check=True
    )
    code = "from oasis_rt.firmware_io import _modem; _modem._SWITCH_LIMIT = 30" + HANG
    with (
        FarEnd() as far,
        program(code, far.port, name, env=os.environ | {"LD_PRELOAD": str(shim)}) as process,
    ):
        wait_for(lambda: far.data.endswith(edges), timeout=120)
        assert process.communicate()[0].split() == ["True", "True"]


LOOP = """
rule = rt.OnSpike(pulse=rt.Pulse(width=float(sys.argv[3])))
with rt.ClosedLoop(ScriptedSource(), rules=[rule], output=output, deadline=60, record=sys.argv[4]) as loop:
    loop.on_frame(frame(1))
    # Polls, since a signal just after SIGCONT may reach another thread, and then interrupts no read.
    while loop.armed or not select.select([sys.stdin], [], [], 0)[0]:
        time.sleep(0.01)
print(loop.summary())
"""


@needs.posix_signals
def test_a_pulse_that_overruns_is_measured_and_disarms(tmp_path):
    with FarEnd() as far, program(LOOP, far.port, "byte", 0.9, tmp_path / "run.db") as process:
        (rose,) = wait_for(far.rises, timeout=120)
        process.send_signal(signal.SIGSTOP)
        wait_for(lambda: time.perf_counter() > rose + 1.2)
        process.send_signal(signal.SIGCONT)
        summary = process.communicate()[0]
    ((line, _, asked, width),) = rt.open_record(tmp_path / "run.db").pulses
    assert (line, asked) == (0, 0.9) and width >= 1.2 and far.levels == b"\0\1\0"
    assert (
        f"900 ms kept line 0 high for {1000 * width:.0f} ms" in summary and "1 timed by the host" in summary
    )


BARE = """
output.send({0: rt.Pulse(width=1000)}, deadline=math.inf)
while True:
    time.sleep(0.01)
"""


def usual_signals():
    """A shell's background jobs inherit some as ignored; and there is no use for a core dump."""
    resource = needs.module("resource")
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    for number in (signal.SIGTSTP, signal.SIGQUIT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)


@needs.posix_signals
def test_ctrl_z_lowers_the_lines_before_it_suspends_and_leaves_the_loop_disarmed(tmp_path):
    arguments = "byte", 1000, tmp_path / "run.db"
    with FarEnd() as far, program(LOOP, far.port, *arguments, preexec_fn=usual_signals) as process:
        wait_for(lambda: far.rises() and rt.open_record(tmp_path / "run.db").n_frames, timeout=120)
        for _ in range(2):
            process.send_signal(signal.SIGTSTP)
            assert os.WIFSTOPPED(os.waitpid(process.pid, os.WUNTRACED)[1])
            far.catch_up()
            assert far.levels == b"\0\1\0"
            process.send_signal(signal.SIGCONT)
        process.communicate()
    assert "Disarmed: Ctrl-Z." in [notice.message for notice in rt.open_record(tmp_path / "run.db").notices]


@needs.posix_signals
@pytest.mark.parametrize(("name", "status"), [("SIGQUIT", -3), ("SIGTERM", 143), ("SIGHUP", 129)])
def test_a_signal_lowers_an_output_that_no_loop_holds(name, status):
    with FarEnd() as far, program(BARE, far.port, "byte", preexec_fn=usual_signals) as process:
        wait_for(far.rises, timeout=120)
        process.send_signal(getattr(signal, name))
        assert process.wait(60) == status
    assert far.levels == b"\0\1\0"
