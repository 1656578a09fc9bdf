"""Our firmware on a simulated Uno, with the real driver. Every time here is counted in CPU cycles."""

import random
import re
import subprocess
import sys
import time
from itertools import pairwise
from pathlib import Path

import pytest
import serial

from oasis_rt.firmware_io import _protocol, open_output
from oasis_rt.firmware_io._protocol import Code, Replies, message, number
from oasis_rt.pulse import Pulse
from support.cable import ENDLESS
from support.far_end import FarEnd, wait_for
from support.ttl_devices import PATIENT, SHORT, send

ARMED, RESET, WATCHDOG, LOST_COMMAND, LATE_TRIGGER, REFUSED = range(6)


@pytest.fixture
def output(uno):
    with open_output(uno.port, timeout=PATIENT) as output:
        yield output


def send_when_free(output, pulses):
    wait_for(lambda: not any(map(output._is_busy, pulses)))
    assert set(send(output, pulses).values()) == {"sent"}


def test_widths_periods_and_latency_hold_with_all_lines_at_work(uno, output):
    rng, wanted = random.Random(0), {line: [] for line in range(6)}
    for _ in range(60):
        pulses = {}
        for line in rng.sample(range(6), rng.choice([1, 1, 2, 6])):
            width = rng.uniform(1e-4, rng.choice([2e-4, 3e-3]))
            pulses[line] = Pulse(
                width=width, count=rng.randint(1, 5), period=width + rng.uniform(1e-3, 1.1e-3)
            )
            wanted[line].append(pulses[line])
        send_when_free(output, pulses)
    wait_for(lambda: all(len(uno.pulses(k)) == sum(p.count for p in wanted[k]) for k in wanted))
    for line, pulses in wanted.items():
        played = iter(uno.pulses(line))
        for pulse in pulses:
            train = [next(played) for _ in range(pulse.count)]
            assert all(abs(fall - rise - pulse.width) < 20e-6 for rise, fall in train)
            assert all(abs(b[0] - a[0] - pulse.period) < 20e-6 for a, b in pairwise(train))
    latencies = uno.trigger_latencies()
    assert len(latencies) == 60 and max(latencies) < 200e-6
    assert output.fault is None


def test_lines_rise_in_one_cycle_and_a_prepared_trigger_is_ten_bytes(uno, output):
    pulses = {line: Pulse(width=0.001 * (line + 1)) for line in range(output.n_lines)}
    for line, pulse in pulses.items():
        output.check(line, pulse)
    send(output, pulses)
    wait_for(lambda: uno.pulses(5))
    assert [levels for _, levels in uno.pins] == [63, 62, 60, 56, 48, 32, 0]
    assert [byte for _, byte in uno.received].count(Code.LOAD) == 6


@pytest.mark.parametrize("action", ["all_low", "close"])
def test_a_playing_line_is_busy_until_it_is_stopped(uno, output, action):
    send(output, {3: ENDLESS})
    wait_for(lambda: uno.levels)
    output.check(3, SHORT)
    assert output.round_trip() > 0
    assert send(output, {3: SHORT}) == {3: "busy"}
    getattr(output, action)()
    assert send(output, {3: SHORT}) == {3: "sent" if action == "all_low" else "closed"}
    rise, fall = wait_for(lambda: uno.pulses(3))[0]
    assert fall - rise < ENDLESS.width and output.fault is None


@pytest.mark.parametrize(
    ("pulse", "reason"),
    [
        (Pulse(width=1.001), "caps pulses at 1 s"),
        (Pulse(width=5e-5), "cannot play"),
        (Pulse(count=2, period=0.00505), "cannot play"),
        (Pulse(count=2, period=1e4), "cannot play"),
        (Pulse(width=2e-4, count=2, period=5e-4), "period"),
        (Pulse(count=70_000, period=1), "at most 65535"),
    ],
)
def test_the_driver_refuses_what_the_firmware_would(output, pulse, reason):
    with pytest.raises(ValueError, match=reason):
        output.check(0, pulse)


def test_a_trigger_held_up_on_its_way_is_never_played(uno, output):
    output.check(0, SHORT)
    held_at = uno.hold()
    assert output.send({0: SHORT}, deadline=time.perf_counter() + 0.2) == {0: "sent"}
    wait_for(lambda: uno.hold() > held_at + 0.7)
    uno.release()
    wait_for(lambda: output.fault and Code.STOP in [byte for _, byte in uno.received])
    assert (
        "after its deadline" in output.fault or "stopped answering" in output.fault
    )  # if the machine is slow
    assert not uno.pins


def test_a_reset_is_a_fault(uno, output):
    uno.reset()
    assert "has reset" in wait_for(lambda: output.fault)
    assert send(output, {0: SHORT}) == {0: "port fault"}


def test_a_board_that_stops_answering_is_a_fault_and_can_be_opened_again(uno, output):
    uno.hold()
    output._timeout = 0.05
    assert "stopped answering" in wait_for(lambda: output.fault)
    uno.release()
    output.close()
    with open_output(uno.port, timeout=PATIENT) as again:
        send(again, {0: SHORT})
        wait_for(lambda: uno.pulses(0))


def test_the_watchdog_ends_the_train_of_a_killed_host(uno):
    program = f"""if True:
        import time
        from oasis_rt import Pulse
        from oasis_rt.firmware_io import open_output
        open_output({uno.port!r}, timeout=1.2).send({{0: {ENDLESS!r}}}, deadline=float("inf"))
        time.sleep(60)
    """
    with subprocess.Popen([sys.executable, "-c", program]) as host:
        try:
            wait_for(lambda: uno.levels)
        finally:
            host.kill()
    wait_for(lambda: uno.release() > uno.received[-1][0] + 1.25)
    assert uno.levels == 0
    assert uno.pins[-1][0] - uno.received[-1][0] == pytest.approx(1.2, abs=0.001)


def test_a_newer_firmware_is_refused():
    identity = message(Code.IDENTITY, bytes([_protocol.VERSION + 1, 6]) + number(1000))
    with (
        FarEnd(lambda byte: byte == Code.HELLO and identity) as far,
        pytest.raises(OSError, match="protocol 2"),
    ):
        open_output(far.port)


def test_the_clock_of_the_board_may_wrap(output):
    with output._lock:
        output._readings.clear()
        for step in range(9):
            output._read_clock(step * 0.05, (2**28 - 8000 + step * 2000) % 2**28)
            assert output._clock_offset == pytest.approx(2**28 - 8000, abs=0.01)


def test_replies_are_found_among_noise_however_they_are_split():
    report = message(Code.REPORT, bytes([0, 5, 1]) + number(12345))
    stream = report[:6] + report + b"\0\xff" + report[:-2] + b"\1\1" + report
    for size in range(1, 14):
        replies = Replies()
        found = [
            reply for at in range(0, len(stream), size) for reply in replies.feed(stream[at : at + size])
        ]
        assert found == [(Code.REPORT, report[1:-3])] * 2


# The firmware alone, spoken to by a host that does not keep the rules.


def hello(version=1, watchdog=10**6):
    return message(Code.HELLO, bytes([version]) + number(watchdog))


def load(sequence=1, line=0, width=8, gap=40, count=1):
    return message(Code.LOAD, bytes([sequence, line]) + number(width) + number(gap) + number(count))


def fire(sequence=2, mask=1, expiry=2**26):
    return message(Code.FIRE, bytes([sequence, mask]) + number(expiry))


def state_after(uno, data):
    """Send `data`, let the board work, and return the state that it last reported."""
    with serial.Serial(uno.port, timeout=0) as port:
        port.write(data)
        wait_for(lambda: len(uno.received) == len(data))
        wait_for(lambda: uno.release() > uno.received[-1][0] + 0.01)
        answered = b"".join(iter(lambda: port.read(4096), b""))  # one read of a pty may give only a part
    return [fields[0] for code, fields in Replies().feed(answered) if code == Code.REPORT][-1]


def test_the_example_in_the_manual_plays_a_pulse(uno):
    manual = (Path(__file__).parents[2] / "docs/reference/protocols.md").read_text(encoding="utf-8")
    example = " ".join(re.findall(r"^(?:[0-9A-F]{2} )+", manual, re.MULTILINE))
    assert state_after(uno, bytes.fromhex(example)) == ARMED
    ((rise, fall),) = uno.pulses(0)
    assert fall - rise == pytest.approx(0.005, abs=20e-6)


def damaged(intact):
    """Every flip of one bit, every cut, and every loss of one byte."""
    for at, byte in enumerate(intact):
        yield from (intact[:at] + bytes([byte ^ 1 << bit]) + intact[at + 1 :] for bit in range(8))
        yield intact[:at]
        yield intact[:at] + intact[at + 1 :]


def test_no_pulse_comes_of_corrupt_truncated_or_random_bytes(uno):
    sessions = [load() + bad for bad in damaged(fire())]
    sessions += [load() + bad + fire(sequence=3) for bad in damaged(load(sequence=2, width=20))]
    sessions += [load() + random.Random(0).randbytes(3000)]
    sessions += [load(line=5) + fire(mask=32)]  # the control: this one does play
    state_after(uno, b"".join(hello() + session for session in sessions))
    assert [levels for _, levels in uno.pins] == [32, 0]


@pytest.mark.parametrize(
    ("data", "state"),
    [
        (load() + fire(), RESET),
        (hello(version=2) + load() + fire(), RESET),
        (hello() + load(width=40_001) + fire(), REFUSED),
        (hello() + load(width=0) + fire(), REFUSED),
        (hello() + load(count=0) + fire(), REFUSED),
        (hello() + load(count=9, gap=4) + fire(), REFUSED),
        (hello() + load(line=6) + fire(), REFUSED),
        (hello() + load() + fire(mask=3), REFUSED),
        (hello() + load() + fire(sequence=3), LOST_COMMAND),
        (hello() + load() + fire(expiry=1) + fire(sequence=3), LATE_TRIGGER),
        (hello(watchdog=100) + load() + bytes(100) + fire(), WATCHDOG),
    ],
    ids=lambda value: value if isinstance(value, int) else "bytes",
)
def test_the_firmware_guards_itself(uno, data, state):
    assert state_after(uno, data) == state
    assert not uno.pins
