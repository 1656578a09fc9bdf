"""RTS (line 0) and DTR (line 1) of any serial port as trigger lines."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import serial

from oasis_rt.firmware_io._levels import LevelOutput
from oasis_rt.firmware_io._link import Link, handle_of, open_port, unopened_port
from oasis_rt.firmware_io._timer import Timer

_SWITCH_LIMIT = 0.05  # seconds; a change is a USB control transfer, which takes about 1 ms
_BOTH_LOW = bytes([0, 2])

T = TypeVar("T")


class _ModemLink(Link):
    """Takes each byte for 2 * line + level, and puts that on the modem lines.

    A change can hang for seconds in the driver of a stalled adapter, so it is made by a thread of its own.
    """

    def __init__(self, port: serial.Serial, *, inverted: bool) -> None:
        super().__init__(port)
        self._inverted = inverted
        self._requests: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = queue.SimpleQueue()
        port.rts = port.dtr = inverted  # or pyserial would assert both as it opens
        open_port(port)
        try:
            self.put(_BOTH_LOW)
        except OSError as error:
            port.close()
            raise OSError(f"{self.name} has no RTS and DTR lines: {error}") from error
        self.handle = handle_of(port)
        self._thread = threading.Thread(target=self._work, name="oasis-rt RTS and DTR", daemon=True)
        self._thread.start()

    def put(self, data: bytes) -> None:
        for byte in data:
            setattr(self._port, "dtr" if byte >> 1 else "rts", bool(byte & 1) != self._inverted)

    def run(self, writing: Callable[[], T], expiry: float) -> T:
        done: Future[T] = Future()
        self._requests.put((writing, done))
        try:
            return done.result(_SWITCH_LIMIT)
        except TimeoutError:
            done.cancel()
            raise TimeoutError("the port has stalled and its lines do not switch") from None

    def discard(self) -> None:
        """Drop the lines as soon as a change that hangs is over, even if nobody waits that long."""
        self._requests.put((lambda: self.put(_BOTH_LOW), Future()))

    def close(self) -> None:
        self._requests.put(None)
        self._thread.join()
        super().close()

    def _work(self) -> None:
        while request := self._requests.get():
            writing, done = request
            if done.set_running_or_notify_cancel():
                try:
                    done.set_result(writing())
                except Exception as error:
                    done.set_exception(error)


class ModemLines(LevelOutput):
    """High is asserted, as on an RS-232 port."""

    n_lines = 2
    _COMMANDS = tuple(bytes([index]) for index in range(4))
    _STOP = _RESET = _BOTH_LOW
    _INVERTED = False

    def _connect(self, port: str, baud_rate: int) -> Link:
        return _ModemLink(unopened_port(port, baud_rate), inverted=self._INVERTED)

    def _new_timer(self) -> Timer:
        put, handle = self._link.put, self._link.handle
        return Timer(self._COMMANDS, put, by_line=True, port=handle, modem=True, inverted=self._INVERTED)


class InvertedModemLines(ModemLines):
    """High is not asserted, as on the active-low pins of a TTL-level USB adapter."""

    _INVERTED = True
