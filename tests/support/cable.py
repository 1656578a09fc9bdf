"""A cable between the host and a simulated Uno that can spoil a byte, and one trial of a stop through it."""

import contextlib
import os
import select
import threading
from typing import NamedTuple

import oasis_rt as rt
from oasis_rt.firmware_io import open_output
from oasis_rt.firmware_io._protocol import Code
from support import needs
from support.far_end import FarEnd, wait_for
from support.rig import ScriptedSource, frame

ENDLESS = rt.Pulse(width=0.9, count=1000, period=0.9002)
SIZES = {
    Code.HELLO: 9,
    Code.PING: 5,
    Code.LOAD: 18,
    Code.FIRE: 10,
    Code.STOP: 4,
    Code.IDENTITY: 10,
    Code.REPORT: 11,
}
TRAFFIC = {
    "opening": (Code.HELLO, Code.IDENTITY, Code.PING, Code.REPORT),
    "playing": (Code.LOAD, Code.FIRE, Code.PING, Code.REPORT),
    "stopping": (Code.STOP, Code.PING, Code.REPORT),
}


class Error(NamedTuple):
    """In the next message with this code, one bit of a byte is flipped; or, with no bit, the byte is lost."""

    code: Code
    place: int
    bit: int | None


def errors_in(code):
    return [Error(code, place, bit) for place in range(SIZES[code]) for bit in (*range(8), None)]


def every_error():
    return [(phase, error) for phase, codes in TRAFFIC.items() for code in codes for error in errors_in(code)]


class Cable(FarEnd):
    """Set `error`, which is None again once it has struck, unless it is `lasting`."""

    def __init__(self, uno):
        self.error, self.lasting, self.deaf = None, False, False
        self._uno, self._due = uno, len(uno.received)
        self.first_stop = None  # its place among the bytes that the board has received
        self._outgoing = b""
        self._places = {}  # by direction: the code of the message that is passing, and the place in it
        self._board = os.open(uno.port, os.O_RDWR | os.O_NOCTTY)
        termios = needs.module("termios")
        termios.tcflush(self._board, termios.TCIFLUSH)
        super().__init__(self._to_board)
        self._back = threading.Thread(target=self._to_host, daemon=True)
        self._back.start()

    def catch_up_with_board(self):
        """Returns the board's time, once it has acted on all that has passed."""
        self.catch_up()
        due = self._due
        wait_for(lambda: len(self._uno.received) >= due)
        self._uno.release()
        return self._uno.release()

    def unplug(self):
        if self._plugged:
            self._plugged = False
            self._back.join()
            self._plugged = True
            super().unplug()
            self.catch_up_with_board()  # so that the next cable counts only its own bytes
            os.close(self._board)

    def _to_board(self, byte):
        if byte == Code.STOP and self.first_stop is None:
            self.first_stop = self._due + len(self._outgoing)
        self._outgoing += self._passed("out", byte)

    def _after_reading(self):
        self._due += os.write(self._board, self._outgoing)  # in one piece, as the host wrote it
        self._outgoing = b""

    def _to_host(self):
        while self._plugged:
            if select.select([self._board], [], [], 0.02)[0]:
                data = b"".join(self._passed("back", byte) for byte in os.read(self._board, 4096))
                self.send_back(b"" if self.deaf else data)

    def _passed(self, direction, byte):
        code, place = self._places.get(direction, (None, 0))
        self._places[direction] = where = (byte, 0) if byte & 0x80 else (code, place + 1)
        if (error := self.error) is None or error[:2] != where:
            return bytes([byte])
        self.error = error if self.lasting else None
        return b"" if error.bit is None else bytes([byte ^ 1 << error.bit])


class Stop(NamedTuple):
    """Times are seconds of the board's clock, from the call of `disarm`."""

    confirmed: bool
    high_at_return: bool
    low_after: float  # infinite if the lines did not stay low
    after_arrival: float  # the same from the first STOP reaching the board, so without this cable's own delay
    fault: str | None


def stop_through(uno, phase, error, *, timeout):
    """Open, start an endless train and disarm, with one error on the way. None if opening was refused."""
    with Cable(uno) as cable:
        cable.error = error if phase == "opening" else None
        output = None
        with contextlib.suppress(OSError):
            output = open_output(cable.port, timeout=timeout)
        assert cable.error is None
        if output is None:
            cable.catch_up_with_board()
            assert phase == "opening" and not uno.levels
            return None
        cable.error = error if phase == "playing" else None
        with rt.ClosedLoop(
            ScriptedSource(), rules=[rt.OnSpike(pulse=ENDLESS)], output=output, deadline=60
        ) as loop:
            loop.on_frame(frame(1))
            wait_for(lambda: (uno.levels and cable.error is None) or loop.fault)
            called = uno.release()
            cable.error = error if phase == "stopping" else None
            confirmed = loop.disarm()
            returned, high = uno.release(), bool(uno.levels)
            wait_for(lambda: (cable.error is None or loop.fault) and uno.release() > returned + 0.02)
            cable.catch_up_with_board()
            low = float("inf") if uno.levels else uno.pins[-1][0] if uno.pins else called
            arrived = uno.received[cable.first_stop][0] if low > called else low
            return Stop(confirmed, high, max(low - called, 0), max(low - arrived, 0), loop.fault)
