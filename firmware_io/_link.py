"""Serial ports whose writes cannot hold up a frame, and cannot wait in the system's queue unnoticed."""

import errno
import math
import os
import socket
import time
from collections.abc import Callable
from typing import TypeVar

import serial
from serial.urlhandler import protocol_socket

POLL = 0.001  # seconds between looks at the port while something is expected of it
# A busy queue is a stall only after this long and this many looks: USB takes a millisecond or two, and
# one look may land just after a write.
TRANSIT = 0.01
_LOOKS = 3
_WRITE_LIMIT = 0.02  # seconds after which a port that can only write synchronously gives the write up

T = TypeVar("T")


class Link:
    """A port, through pyserial alone: Windows ports and URLs. Every method may raise on a broken port.

    pyserial's asynchronous write on Windows reuses its buffers and cannot tell whether the bytes left,
    so this one waits for the driver, which cancels the write after `_WRITE_LIMIT`.
    """

    def __init__(self, port: serial.Serial) -> None:
        self.name = str(port.port)
        self.handle: int | None = None  # the system's, if native code may write to it
        self._port = port
        self._expiry = math.inf  # of the most urgent write since the queue was last seen empty
        self._busy_since = 0.0
        self._busy_looks = 0

    def write(self, data: bytes, expiry: float) -> None:
        """Hand all of `data` to the system, or raise. It must have left the queue by `expiry`."""
        self.run(lambda: self.put(data), expiry)

    def run(self, writing: Callable[[], T], expiry: float) -> T:
        """As `write`, for a function that writes through `put` or `handle`."""
        result = writing()
        self._expiry = min(self._expiry, expiry)
        return result

    def put(self, data: bytes) -> None:
        try:
            written = self._write(data)
        except (BlockingIOError, serial.SerialTimeoutException):
            written = 0
        if written != len(data):
            raise TimeoutError("the port has stalled and takes no more bytes")

    def _write(self, data: bytes) -> int | None:
        return self._port.write(data)

    def read(self) -> bytes:
        return self._port.read(4096)

    def is_drained(self) -> bool:
        """Whether all that was written has left the system's queue. Raises once some of it is overdue."""
        expiry, self._expiry = self._expiry, math.inf
        now = time.perf_counter()
        drained = False
        try:
            drained = expiry == math.inf or not getattr(self._port, "out_waiting", 0)
        finally:
            if not drained:
                self._expiry = min(self._expiry, expiry)
        if drained:
            self._busy_looks = 0
            return True
        if not self._busy_looks:
            self._busy_since = now
        self._busy_looks += 1
        if self._busy_looks >= _LOOKS and now > max(expiry, self._busy_since + TRANSIT):
            raise TimeoutError("the port has stalled with bytes in its queue")
        return False

    def discard(self) -> None:
        """Take back whatever has not left yet."""
        self._port.reset_output_buffer()

    def close(self) -> None:
        self._port.close()


class _PosixLink(Link):
    """Writes to the non-blocking descriptor: pyserial's own write waits or spins on a full port."""

    def _write(self, data: bytes) -> int:
        return os.write(self._port.fileno(), data)


class _SocketLink(Link):
    """A socket:// URL. pyserial would let a byte wait for the last one's acknowledgement, 40 ms or more."""

    def __init__(self, port: serial.Serial) -> None:
        super().__init__(port)
        self._socket: socket.socket = port._socket  # type: ignore[attr-defined]
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _write(self, data: bytes) -> int:
        return self._socket.send(data)  # it does not block


def unopened_port(name: str, baud_rate: int) -> serial.Serial:
    return serial.serial_for_url(
        name, baudrate=baud_rate, timeout=0, write_timeout=_WRITE_LIMIT, exclusive=True, do_not_open=True
    )


def open_port(port: serial.Serial) -> None:
    try:
        port.open()
    except (OSError, NotImplementedError) as error:
        denied = os.name == "nt" and "PermissionError" in str(error)  # there pyserial keeps only the text
        if denied or getattr(error, "errno", None) in (errno.EAGAIN, errno.EBUSY):
            raise OSError(f"cannot use {port.port}: it is open, in this program or another") from error
        reason = getattr(error, "strerror", None) or error
        raise OSError(f"cannot use {port.port}: {reason}. `oasis-rt ttl-test` lists the ports") from error


def handle_of(port: serial.Serial) -> int | None:
    """The descriptor or the Windows handle of an open port. A URL has neither."""
    if type(port) is not serial.Serial:
        return None
    return port.fileno() if os.name == "posix" else getattr(port, "_port_handle", None)


def open_link(name: str, baud_rate: int) -> Link:
    port = unopened_port(name, baud_rate)
    open_port(port)
    if isinstance(port, protocol_socket.Serial):
        return _SocketLink(port)
    handle = handle_of(port)
    link = _PosixLink(port) if os.name == "posix" and handle is not None else Link(port)
    link.handle = handle
    return link
