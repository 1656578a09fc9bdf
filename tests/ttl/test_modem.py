"""RTS and DTR as lines, on a loopback port that notes each change."""

import threading

import pytest
from serial.urlhandler import protocol_loop

from oasis_rt.firmware_io import _modem, open_output
from support import needs
from support.far_end import FarEnd, wait_for
from support.ttl_devices import LONG, PATIENT, SHORT, send


class Adapter(protocol_loop.Serial):
    def __init__(self):
        super().__init__(timeout=0)
        self.port = "loop://"
        self.history = []
        self.responsive = threading.Event()
        self.responsive.set()

    def _update_rts_state(self):
        self.responsive.wait()
        if self.history[-1:] != [(self.rts, self.dtr)]:
            self.history.append((self.rts, self.dtr))

    _update_dtr_state = _update_rts_state


@pytest.fixture
def adapter(monkeypatch):
    port = Adapter()
    monkeypatch.setattr(_modem, "unopened_port", lambda *_: port)
    monkeypatch.setattr(_modem, "_SWITCH_LIMIT", PATIENT)
    return port


@pytest.mark.parametrize(("device", "low"), [("rts-dtr", False), ("rts-dtr-inverted", True)])
def test_lines_are_low_from_open_to_close_but_for_their_pulses(adapter, device, low):
    with open_output("loop://", device) as output:
        assert send(output, {1: LONG}) == {1: "sent"}
        assert adapter.dsr != low
        send(output, {0: SHORT})
        wait_for(lambda: len(adapter.history) == 4)
    assert adapter.history == [(low, low), (low, not low), (not low, not low), (low, not low), (low, low)]
    wait_for(lambda: not adapter.is_open)


def test_a_hanging_adapter_does_not_hold_the_sender_and_ends_low(adapter, monkeypatch):
    with open_output("loop://", "rts-dtr") as output:
        monkeypatch.setattr(_modem, "_SWITCH_LIMIT", 0.05)
        adapter.responsive.clear()
        assert send(output, {0: LONG}) == {0: "port fault"}
        assert "stalled" in output.fault
    adapter.responsive.set()
    wait_for(lambda: not adapter.is_open)
    assert adapter.history[-1] == (False, False)


@needs.pty
def test_a_port_without_modem_lines_says_so():
    with FarEnd() as far, pytest.raises(OSError, match="no RTS and DTR"):
        open_output(far.port, "rts-dtr")
