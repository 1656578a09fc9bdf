"""A stop arrives and is confirmed, or else the output says which lines may be high."""

import random

import pytest

from oasis_rt.firmware_io import _handshake, open_output
from oasis_rt.firmware_io._protocol import Code, message, number
from support import cable, ttl_devices
from support.cable import ENDLESS, Cable, Error
from support.far_end import FarEnd, wait_for
from support.ttl_devices import LEVEL_DEVICES, LONG, PATIENT, SHORT, send

ANSWERING = ["micro-manager", "dlp-io8", "bbtk"]


def test_no_single_error_on_the_cable_keeps_our_firmware_playing(uno):
    """Every error in STOP, and some of each other kind. benchmarks/stops.py tries and times them all."""
    rng = random.Random(0)
    for phase, codes in cable.TRAFFIC.items():
        for code in codes:
            errors = cable.errors_in(code)
            for error in errors if code == Code.STOP else rng.sample(errors, 2):
                if stop := cable.stop_through(uno, phase, error, timeout=PATIENT):
                    assert stop.confirmed and not stop.high_at_return and stop.low_after < 0.9, (phase, error)


@pytest.fixture
def playing(uno):
    with Cable(uno) as wire, open_output(wire.port, timeout=PATIENT) as output:
        send(output, {2: ENDLESS})
        wait_for(lambda: uno.levels)
        yield wire, output


def test_a_board_that_never_hears_a_stop_is_made_to_disarm(uno, playing):
    wire, output = playing
    wire.error, wire.lasting = Error(Code.STOP, 0, 0), True
    output.all_low()
    assert output.maybe_high == (2,)
    wait_for(lambda: not output.maybe_high)
    uno.release()
    assert not uno.levels and "played on after a stop" in output.fault


def test_a_lost_stop_is_repeated_though_no_reply_comes_and_is_not_called_confirmed(uno, playing):
    wire, output = playing
    wire.error, wire.deaf = Error(Code.STOP, 2, None), True
    output.all_low()
    wait_for(lambda: uno.release() and not uno.levels)
    output._timeout = 0.05
    assert not output.wait_low() and output.maybe_high == (2,)
    wire.deaf = False
    wait_for(lambda: not output.maybe_high)


def test_a_trigger_does_not_hide_a_lost_stop_before_it(uno, playing):
    wire, output = playing
    wire.error = Error(Code.STOP, 0, None)
    with output._lock:  # so that no repeat comes between them
        output.all_low()
        assert send(output, {0: ENDLESS}) == {0: "sent"}
    assert "played on after a stop" in wait_for(lambda: output.fault)
    wait_for(lambda: not uno.levels)


@pytest.mark.parametrize(
    ("mask", "ticks", "line"), [(0b1100, 1000, 3), (0b100, 2**26, 2)], ids=["other", "long"]
)
def test_a_line_that_plays_unasked_is_a_fault(uno, playing, mask, ticks, line):
    wire, output = playing
    output.round_trip()
    with output._lock:
        wire.deaf = True
        fields = bytes([0, output._issued % 128, mask]) + number(round(uno.release() / 25e-6) + ticks)
        wire.send_back(message(Code.REPORT, fields))
    assert f"played line {line} unasked" in wait_for(lambda: output.fault)
    wait_for(lambda: not uno.levels)


@pytest.mark.parametrize("name", LEVEL_DEVICES)
def test_a_box_is_lowered_though_its_first_stop_is_lost(name):
    device, to_lose = LEVEL_DEVICES[name](), []
    with (
        FarEnd(lambda byte: to_lose.pop() if to_lose else device(byte)) as far,
        open_output(far.port, name, timeout=PATIENT) as output,
    ):
        send(output, {0: LONG})
        with output._lock:
            far.catch_up()
            assert device.history == [0, 1]
            to_lose += [b""] * len(output._STOP)
            output.all_low()
        assert output.wait_low()
        far.catch_up()
        assert device.history == [0, 1, 0]


@pytest.mark.parametrize("name", [*ANSWERING, "pulse-pal"])
def test_a_stop_is_confirmed_only_by_an_answer_that_follows_it(name):
    device = LEVEL_DEVICES.get(name, ttl_devices.PulsePal)()
    with FarEnd(device) as far, open_output(far.port, name, timeout=PATIENT) as output:
        with output._lock:  # the answers to these come only after the stop, and say nothing of it
            output._ping()
            send(output, {1: LONG})
            far.catch_up()
            far.held = True
            output.all_low()
        output._timeout = 0.05
        assert not output.wait_low() and output.maybe_high == (1,)
        wait_for(lambda: output.fault)
        far.held = False
        wait_for(lambda: not output.maybe_high)
        assert device.history[-1] == 0 and getattr(device, "stops", 3) > 2


@pytest.mark.parametrize("name", ANSWERING)
def test_a_line_that_a_spoilt_byte_has_raised_does_not_stay_high(name):
    device = LEVEL_DEVICES[name]()
    with FarEnd(device) as far, open_output(far.port, name, timeout=PATIENT) as output:
        output.round_trip()
        device.set(0b100)
        wait_for(lambda: device.history == [0, 4, 0])


def test_a_finished_pulse_leaves_no_doubt_when_the_port_is_unplugged():
    with FarEnd() as far, open_output(far.port, "byte") as output:
        send(output, {0: SHORT, 1: LONG})
        wait_for(lambda: output._unsettled == 0b10)
        far.unplug()
        wait_for(lambda: output.fault)
        assert output.maybe_high == (1,)


@pytest.mark.parametrize("named", [*ANSWERING, "pulse-pal", "oasis"])
@pytest.mark.parametrize("present", LEVEL_DEVICES)
def test_a_failed_handshake_leaves_any_box_low(named, present, monkeypatch):
    monkeypatch.setattr(_handshake, "_BOOT_LIMIT", 0.05)
    monkeypatch.setattr(_handshake, "_ASK_AGAIN", 0.06)
    device = LEVEL_DEVICES[present]()
    device.silent = True
    device.set(0b11)
    with FarEnd(device) as far, pytest.raises(OSError, match="does not answer as"):
        open_output(far.port, named, timeout=0.05)
    assert device.history[-1] == 0
