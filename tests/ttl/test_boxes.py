"""The drivers of devices that labs own, against stand-ins."""

import math
import random
import socket
import time

import pytest

from oasis_rt.firmware_io import _handshake, open_output
from oasis_rt.firmware_io._levels import Train
from oasis_rt.pulse import Pulse
from support import needs, ttl_devices, wires
from support.far_end import FarEnd, wait_for
from support.ttl_devices import LEVEL_DEVICES, LONG, PATIENT, SHORT, send

ANSWERING = {**LEVEL_DEVICES, "pulse-pal": ttl_devices.PulsePal}
del ANSWERING["byte"]


def test_a_pulse_is_its_bit_and_then_zero():
    with FarEnd() as far, open_output(far.port, device="byte") as output:
        before = time.perf_counter()
        assert send(output, {2: Pulse(width=0.03), 7: Pulse(width=0.03)}) == {2: "sent", 7: "sent"}
        wait_for(lambda: len(far.data) == 3)
        assert far.data == bytes([0, 0b10000100, 0])
        assert far.arrivals[2][0] - before >= 0.03


@pytest.mark.parametrize("name", LEVEL_DEVICES)
def test_a_train_leaves_an_overlapping_pulse_alone(name):
    device = LEVEL_DEVICES[name]()
    with FarEnd(device) as far, open_output(far.port, name, timeout=PATIENT) as output:
        send(output, {5: LONG})
        assert send(output, {1: Pulse(count=3, period=0.05), 5: SHORT}) == {1: "sent", 5: "busy"}
        wait_for(lambda: len(device.history) == 2 + 2 * (3 - output.skipped_pulses))
    assert device.history == [0, 32, *[34, 32] * (3 - output.skipped_pulses), 0]
    assert output.fault is None


@pytest.mark.parametrize("name", LEVEL_DEVICES)
def test_lines_left_high_are_dropped_at_open(name):
    device = LEVEL_DEVICES[name]()
    device.set(0b101)
    with FarEnd(device) as far, open_output(far.port, name, timeout=PATIENT):
        wait_for(lambda: device.history[-1] == 0)


@pytest.mark.parametrize("seed", range(20))
def test_a_late_host_keeps_widths_gaps_and_the_end_of_a_train(seed):
    rng = random.Random(seed)
    pulse = Pulse(width=rng.uniform(0.1, 0.9), count=30, period=1)
    train, edges, skipped = Train(pulse, start=0, next_edge=pulse.width), [0.0], 0
    while train.next_edge < math.inf:
        now, was_high = train.next_edge + rng.choice([0, 0, 0.3, 2.5]), train.high
        skipped += train.advance(now)
        if train.high != was_high:
            edges.append(now)
    rises, falls = edges[::2], edges[1::2]
    assert len(falls) + skipped == 30
    assert all(fall - rise > pulse.width - 1e-9 for rise, fall in zip(rises, falls, strict=True))
    assert all(
        rise - fall > (1 - pulse.width) / 2 - 1e-9 for fall, rise in zip(falls, rises[1:], strict=False)
    )
    assert len({int(rise) for rise in rises}) == len(rises) and rises[-1] < 30


def test_a_punctual_host_plays_a_train_exactly():
    train, edges = Train(Pulse(width=0.01, count=3, period=0.1), start=7.3, next_edge=7.31), []
    while train.next_edge < math.inf:
        edges.append(train.next_edge)
        assert train.advance(train.next_edge) == 0
    assert edges == pytest.approx([7.31, 7.4, 7.41, 7.5, 7.51])


def test_a_loopback_port_takes_more_than_its_buffer_holds():
    with open_output("loop://", device="byte", timeout=PATIENT) as output:
        for _ in range(2100):  # two bytes each, and the buffer holds 4096
            assert send(output, {0: LONG}) == {0: "sent"}
            output.all_low()
            time.sleep(0.0001)
    assert output.fault is None


def test_the_handshake_outlasts_a_bootloader():
    with (
        FarEnd(ttl_devices.MicroManager(boot_seconds=0.4)) as far,
        open_output(far.port, "micro-manager") as out,
    ):
        assert out.n_lines == 6
    assert far.data.count(30) > 1


@pytest.mark.parametrize("name", [*ANSWERING, "oasis"])
def test_the_wrong_device_is_named_and_its_port_released(name, monkeypatch):
    monkeypatch.setattr(_handshake, "_BOOT_LIMIT", 0.05)
    with FarEnd(lambda byte: bytes([byte & 0x0F])) as far:
        with pytest.raises(OSError, match="does not answer as"):
            open_output(far.port, name, timeout=0.05)
        open_output(far.port, "byte").close()


@pytest.mark.parametrize("name", ANSWERING)
def test_a_device_that_stops_answering_is_a_fault(name):
    device = ANSWERING[name]()
    with FarEnd(device) as far, open_output(far.port, name, timeout=PATIENT) as output:
        assert output.round_trip() > 0
        device.silent, output._timeout = True, 0.05
        assert "stopped answering" in wait_for(lambda: output.fault)
        assert send(output, {0: SHORT}) == {0: "port fault"}


@pytest.mark.parametrize(("version", "rest", "high"), [(5, 128, 192), (21, 32768, 49152), (22, 32768, 49152)])
def test_pulse_pal_is_programmed_ahead_and_triggered_in_three_bytes(version, rest, high):
    device, train = ttl_devices.PulsePal(version), Pulse(width=0.005, count=1000, period=0.05)
    with FarEnd(device) as far, open_output(far.port, "pulse-pal", timeout=PATIENT) as output:
        output.check(2, train)
        wait_for(lambda: 10 in device.parameters[3])
        assert send(output, {2: train}) == {2: "sent"}
        assert send(output, {2: train, 0: SHORT}) == {2: "busy", 0: "sent"}
        wait_for(lambda: len(device.trains) == 2)
        stops = device.stops
    plain = {1: 0, 2: high, 8: 0, 11: 0, 12: 0, 13: 0, 14: 0, 15: 0, 17: rest}
    plain |= {18: 0} if version == 22 else {}  # or a trigger could start a train without end
    assert device.trains == [
        (3, plain | {4: 100, 7: 900, 10: 999_100}),
        (1, plain | {4: 40, 7: 2, 10: 40}),
    ]
    assert far.data.count(bytes([213, 74, 10, 3])) == 1
    assert device.stops > stops


def test_a_socket_is_written_without_delay_and_a_stall_is_a_fault():
    with FarEnd(wire=wires.Socket) as far, open_output(far.port, "byte") as output:
        assert output._link._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
        send(output, {0: LONG})
        far.stall()
        assert send(output, {1: LONG}) == {1: "port fault"}
        far.resume()
        wait_for(lambda: far.levels == b"\0\1\0")


def test_pulse_pal_refuses_what_it_cannot_do():
    with FarEnd(ttl_devices.PulsePal(23)) as far, pytest.raises(OSError, match="firmware 23"):
        open_output(far.port, "pulse-pal")
    with FarEnd(ttl_devices.PulsePal()) as far, open_output(far.port, "pulse-pal", timeout=PATIENT) as output:
        for pulse in (Pulse(width=2e-5), Pulse(count=2, period=0.00502), Pulse(count=10_000, period=1)):
            with pytest.raises(ValueError, match=r"cannot play|at most"):
                output.check(0, pulse)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"device": "bite"}, "choose from oasis"),
        ({"timeout": 0}, "timeout"),
        ({"timeout": 100}, "timeout"),
        ({"baud_rate": 0}, "baud rate"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        open_output("loop://", **options)


@pytest.mark.parametrize("line", [-1, 8])
def test_a_missing_line_is_refused(line):
    with open_output("loop://", "byte") as output:
        with pytest.raises(ValueError, match="line"):
            output.check(line, SHORT)
        with pytest.raises(ValueError, match="lines 0 to 7"):
            send(output, {line: SHORT})


@needs.pty
def test_a_port_that_is_missing_taken_or_a_file_is_refused(tmp_path):
    notes = tmp_path / "notes.txt"
    notes.write_text("mine")
    with FarEnd() as far, open_output(far.port, "byte"):
        for port in (tmp_path / "nothing", notes, far.port):
            with pytest.raises(OSError, match="cannot use"):
                open_output(port, "byte")
    assert notes.read_text() == "mine"
