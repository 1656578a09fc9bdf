"""Windows' own serial calls."""

import itertools
import time

import pytest

from oasis_rt.firmware_io import open_output
from oasis_rt.hooks._feed import wall_clock
from oasis_rt.pulse import Pulse
from support import ttl_devices
from support.far_end import FarEnd, wait_for
from support.ttl_devices import LONG, PATIENT, SHORT, send
from support.wires import NullModem


def test_the_native_timer_ends_a_pulse_and_never_early():
    with FarEnd(wire=NullModem) as far:
        with open_output(far.port, "byte", timeout=PATIENT) as output:
            assert output._timing.is_alive()
            with output._lock:  # so that no Python code can write the falling edge
                send(output, {0: Pulse(width=0.003), 1: LONG})
                wait_for(lambda: far.levels == b"\0\3\2")
        wait_for(lambda: far.levels == b"\0\3\2\0")
    assert output.fault is None and output.take_pulses()[0].width >= 0.003


def test_a_device_that_answers_confirms_its_stop():
    device = ttl_devices.DlpIo8()
    with FarEnd(device, wire=NullModem) as far, open_output(far.port, "dlp-io8", timeout=PATIENT) as output:
        send(output, {2: SHORT})
        wait_for(lambda: device.history == [0, 4, 0])
        send(output, {0: LONG})
        output.all_low()
        assert output.wait_low() and device.history == [0, 4, 0, 1, 0]


def test_a_port_that_is_taken_says_so(tmp_path):
    """A file stands in for it: Windows refuses both alike, but Wine would share a port."""
    with (tmp_path / "port").open("wb"), pytest.raises(OSError, match="it is open"):
        open_output(tmp_path / "port", "byte")


def test_the_clock_of_a_frames_age_is_fine_and_tells_unix_time():
    before, readings, after = time.time(), [wall_clock() for _ in range(1000)], time.time()
    assert before - 0.02 < readings[0] <= readings[-1] < after + 0.02
    assert min(b - a for a, b in itertools.pairwise(readings) if b > a) < 0.0005
