"""What joins the host to a `FarEnd`: a pty, or a loopback socket where there are no ptys.

`port` is the name that the host opens. Call `read` only once `wait` is true.
"""

import contextlib
import os
import select
import socket
import struct
import time
from unittest import mock

import serial

from support import needs

if hasattr(os, "openpty"):
    import termios
    import tty


class Pty:
    def __init__(self):
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        self.port = os.ttyname(self._slave)

    def wait(self, seconds):
        return select.select([self._master], [], [], seconds)[0]

    def read(self):
        return os.read(self._master, 4096)

    def write(self, data):
        with contextlib.suppress(BlockingIOError):  # the host has stopped reading
            os.write(self._master, data)

    def stall(self):
        termios.tcflow(self._slave, termios.TCOOFF)

    def resume(self):
        termios.tcflow(self._slave, termios.TCOON)

    def close(self):
        os.close(self._master)
        os.close(self._slave)


class Socket:
    """It serves one host at a time, and can stall only for a host in this process."""

    def __init__(self):
        self._listener, self._link = socket.create_server(("127.0.0.1", 0)), None
        self._address = self._listener.getsockname()
        self.port = "socket://{}:{}".format(*self._address)
        self._stalled = contextlib.ExitStack()

    def wait(self, seconds):
        with contextlib.suppress(OSError, ValueError):  # another thread has just read the link's end
            return select.select([self._link or self._listener], [], [], seconds)[0]

    def read(self):
        if self._link is None:
            self._link, _ = self._listener.accept()
            self._link.setblocking(False)
            self._link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return b""
        with contextlib.suppress(ConnectionError):
            if data := self._link.recv(4096):
                return data
        self._hang_up()
        return b""

    def write(self, data):
        with contextlib.suppress(OSError):
            if self._link is not None:
                self._link.send(data)

    def stall(self):
        send = socket.socket.send

        def send_unless_to_us(sender, *arguments):
            if sender.getpeername() == self._address:
                raise BlockingIOError
            return send(sender, *arguments)

        self._stalled.enter_context(mock.patch.object(socket.socket, "send", send_unless_to_us))

    def resume(self):
        self._stalled.close()

    def close(self):
        self.resume()
        self._listener.close()
        if self._link is not None:
            at_once = struct.pack("HH" if os.name == "nt" else "ii", 1, 0)  # so that the next write fails
            self._link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, at_once)
            self._hang_up()

    def _hang_up(self):
        link, self._link = self._link, None
        link.close()


class NullModem:
    """OASIS_RT_NULL_MODEM names two ports that a cable joins, as "COM10 COM11"."""

    def __init__(self):
        names = os.environ.get("OASIS_RT_NULL_MODEM") or needs.missing("needs OASIS_RT_NULL_MODEM")
        self.port, other = names.split()
        self._end = serial.Serial(other, 115_200, timeout=0)
        self._end.reset_input_buffer()
        self.write, self.close = self._end.write, self._end.close

    def wait(self, seconds):
        time.sleep(min(seconds, 0.001))
        return self._end.in_waiting

    def read(self):
        return self._end.read(4096)


USUAL = Pty if hasattr(os, "openpty") else Socket
NATIVE = Pty if hasattr(os, "openpty") else NullModem  # a port of the system's own, and no URL
