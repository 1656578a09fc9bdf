"""Each way in which a port, or the program around it, can fail."""

import contextlib
import math
import os
import signal
import subprocess
import sys
import threading
import time

import pytest
from serial.urlhandler import protocol_loop

from oasis_rt.firmware_io import _link, open_output
from oasis_rt.pulse import Pulse
from support import needs, ttl_devices
from support.far_end import FarEnd, wait_for
from support.ttl_devices import LEVEL_DEVICES, LONG, PATIENT, SHORT, send


@pytest.fixture
def far():
    with FarEnd() as far:
        yield far


@pytest.fixture
def output(far):
    with open_output(far.port, "byte") as output:
        yield output


def finish(output, far):
    output.close()
    far.unplug()
    return far.levels


@pytest.mark.parametrize("deadline", [0.0, math.nan])
def test_a_late_trigger_is_not_written(far, output, deadline):
    assert output.send({0: SHORT}, deadline=deadline) == {0: "late"}
    assert not any(finish(output, far))


def test_all_low_cancels_a_train_and_frees_its_line(far, output):
    send(output, {0: Pulse(width=0.001, count=10**6, period=0.002)})
    wait_for(lambda: len(far.rises()) > 2)
    output.all_low()
    assert send(output, {1: LONG}) == {1: "sent"}
    time.sleep(0.02)
    assert send(output, {0: LONG}) == {0: "sent"}
    assert finish(output, far).endswith(bytes([0, 2, 3, 0]))


def test_a_closed_output_is_inert(far, output):
    send(output, {0: LONG})
    output.close()
    output.all_low()
    output.check(0, SHORT)
    assert send(output, {0: SHORT}) == {0: "closed"}
    assert finish(output, far).rstrip(b"\0") == b"\0\1" and far.data[-1] == 0
    assert output.fault is None


@pytest.mark.parametrize("name", LEVEL_DEVICES)
def test_a_stalled_port_gets_no_old_trigger_and_is_lowered_when_it_resumes(name):
    device = LEVEL_DEVICES[name]()
    with FarEnd(device) as far, open_output(far.port, name, timeout=PATIENT) as output:
        send(output, {0: LONG})
        wait_for(lambda: device.history == [0, 1])
        far.stall()
        assert send(output, {1: SHORT}) == {1: "port fault"}
        assert "stalled" in output.fault
        output.all_low()
        far.resume()
        wait_for(lambda: device.history[-1] == 0)
        assert send(output, {1: SHORT}) == {1: "port fault"}
    assert device.history == [0, 1, 0]


@pytest.mark.parametrize(
    ("name", "device", "fragment"),
    [
        ("micro-manager", ttl_devices.MicroManager, b"\x01"),
        ("bbtk", ttl_devices.BlackBox, b"F"),
        ("pulse-pal", ttl_devices.PulsePal, bytes([213, 77])),
    ],
)
def test_recovery_does_not_complete_half_a_command_into_a_pulse(name, device, fragment):
    device = device()
    with FarEnd(device) as far, open_output(far.port, name, timeout=PATIENT) as output:
        output.close()
        far.unplug()
    for byte in fragment + output._RESET:
        device(byte)
    assert device.history == [0] and not getattr(device, "trains", None)


@needs.pty
def test_a_full_port_does_not_block_send_or_close():
    master, slave = os.openpty()
    with open_output(os.ttyname(slave), "byte") as output:
        while send(output, {0: LONG}) == {0: "sent"}:
            output.all_low()
            with contextlib.suppress(BlockingIOError):
                os.write(output._link._port.fileno(), bytes(1024))
        assert "stalled" in output.fault
    os.close(master)
    os.close(slave)


class QueueingPort(protocol_loop.Serial):
    """Accepts writes while stalled, as the system's queue for a real port does. A pty has no such queue."""

    stalled = False
    queued = delivered = b""

    def write(self, data):
        self.queued += data
        self.pump()
        return len(data)

    def pump(self):
        if not self.stalled:
            self.delivered, self.queued = self.delivered + self.queued, b""

    @property
    def out_waiting(self):
        return len(self.queued)

    def reset_output_buffer(self):
        self.queued = b""


def test_a_trigger_stuck_in_the_queue_is_taken_back(monkeypatch):
    port = QueueingPort(timeout=0)
    port.port = "loop://"
    monkeypatch.setattr(_link, "unopened_port", lambda *_: port)
    with open_output("loop://", "byte") as output:
        port.stalled = True
        assert send(output, {0: LONG}) == {0: "sent"}
        assert "stalled with bytes in its queue" in wait_for(lambda: output.fault)
        wait_for(lambda: port.queued == b"\0")
        port.stalled = False
        port.pump()
    assert port.delivered == b"\0\0"


def test_a_synchronous_write_gives_up_on_a_stalled_port(far, monkeypatch):
    monkeypatch.setattr(_link, "handle_of", lambda port: None)  # the path that URLs take
    monkeypatch.setattr(_link, "_WRITE_LIMIT", 0.5)
    with open_output(far.port, "byte") as output:
        send(output, {0: LONG})
        wait_for(far.rises)
        far.stall()
        assert send(output, {1: LONG}) == {1: "port fault"}
        far.resume()
        wait_for(lambda: far.data[-1] == 0)
    assert not far.rises(line=1)


def test_an_unplugged_port_is_noticed_without_a_trigger(far, output):
    far.unplug()
    assert far.port in wait_for(lambda: output.fault)
    assert send(output, {0: SHORT}) == {0: "port fault"}
    output.all_low()
    with pytest.raises(OSError, match=far.port):
        output.round_trip()


def test_a_trigger_into_a_port_just_unplugged_is_not_called_sent(far, output):
    far.unplug()
    assert send(output, {0: SHORT}) == {0: "port fault"}


@pytest.mark.parametrize("action", ["all_low", "close"])
def test_a_signal_handler_wins_over_the_send_that_it_interrupts(far, output, monkeypatch, action):
    run = output._link.run

    def interrupted(writing, expiry):
        monkeypatch.undo()
        getattr(output, action)()  # on this thread, with the lock held, just as a handler would
        return run(writing, expiry)

    monkeypatch.setattr(output._link, "run", interrupted)
    expected = {"sent": b"\0\1\0", "late": b"\0"}[send(output, {0: LONG})[0]]
    far.catch_up()
    assert far.levels == expected


def test_threads_may_send_and_cancel_at_once(far, output):
    def hammer(line):
        for _ in range(200):
            send(output, {line: LONG})
            output.all_low()

    threads = [threading.Thread(target=hammer, args=(line,)) for line in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert send(output, {7: LONG}) == {7: "sent"}
    assert finish(output, far).endswith(bytes([0, 128, 0]))


@pytest.mark.parametrize("ending", ["pass", "1 / 0", "signal.raise_signal(signal.SIGINT)"])
def test_a_program_that_never_closes_leaves_the_line_low(far, ending):
    program = f"""if True:
        import signal
        from oasis_rt import Pulse
        from oasis_rt.firmware_io import open_output
        signal.signal(signal.SIGINT, signal.default_int_handler)
        open_output({far.port!r}, "byte").send({{0: Pulse(width=1000)}}, deadline=float("inf"))
        {ending}
    """
    subprocess.run([sys.executable, "-c", program], capture_output=True)
    far.unplug()
    assert far.levels == b"\0\1\0"


@needs.posix_signals
def test_sigterm_during_a_test_pulse_leaves_the_line_low(far):
    program = "from oasis_rt.cli.main import main; main()"
    arguments = ["ttl-test", far.port, "--device", "byte", "--width", "1000", "--count", "1"]
    with subprocess.Popen([sys.executable, "-c", program, *arguments], stdout=subprocess.DEVNULL) as process:
        try:
            wait_for(far.rises)
        finally:
            process.send_signal(signal.SIGTERM)
    wait_for(lambda: far.data[-1] == 0)
