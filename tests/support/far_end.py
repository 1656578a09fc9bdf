"""The device's end of a serial port, which notes when each byte arrives.

with FarEnd() as far, open_output(far.port, device="byte") as output:
    ...
    far.wait_for(lambda: far.rises(line=0))
"""

import itertools
import threading
import time

from support import wires


def wait_for(condition, timeout=30.0):
    """Return the first true value of `condition()`."""
    give_up = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < give_up, f"still waiting after {timeout} s"
        time.sleep(0.002)
    return value


class FarEnd:
    """`arrivals` is a list of (time.perf_counter(), byte). `answer(byte)` may return bytes to send back.

    The times are taken by a Python thread, so they include its wait for the GIL.
    """

    wait_for = staticmethod(wait_for)

    def __init__(self, answer=None, *, wire=wires.USUAL):
        self.answer = answer
        self.arrivals = []
        self._wire = wire()
        self.port = self._wire.port
        self._plugged, self.held = True, False  # while `held`, the bytes leave the host and go no further
        self._reading = threading.Lock()
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._thread.start()

    @property
    def data(self):
        return bytes(byte for _, byte in self.arrivals)

    @property
    def levels(self):
        """The bytes without their repeats: each value that the lines of a "byte" device have taken."""
        return bytes(byte for byte, _ in itertools.groupby(self.data))

    def rises(self, line=0):
        """The times at which `line` of a "byte" device went high."""
        levels = [(moment, byte >> line & 1) for moment, byte in self.arrivals]
        before = [0, *(level for _, level in levels)]
        return [moment for (moment, level), was in zip(levels, before, strict=False) if level > was]

    def stall(self):
        """Take no more bytes, as a port does whose queue is full."""
        self._wire.stall()

    def resume(self):
        self._wire.resume()

    def unplug(self):
        """Read what has been sent, then vanish."""
        if self._plugged:
            self._plugged = False
            self._thread.join()
            self.catch_up()
            self._wire.close()
            self._wire = None

    def catch_up(self):
        """Take in all that the host has written so far."""
        with self._reading:
            while self._wire is not None and not self.held and self._wire.wait(0):
                data, now = self._wire.read(), time.perf_counter()
                for byte in data:
                    self.arrivals.append((now, byte))
                    if self.answer and (reply := self.answer(byte)):
                        self.send_back(reply)
                self._after_reading()

    def _after_reading(self): ...

    def send_back(self, data):
        self._wire.write(data)

    def _listen(self):
        while self._plugged:
            (time.sleep if self.held else self._wire.wait)(0.02)
            self.catch_up()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.unplug()
