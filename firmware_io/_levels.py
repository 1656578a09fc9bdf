"""Devices that only set levels, so that the host times every edge."""

import contextlib
import math
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from oasis_rt.firmware_io._handshake import insist
from oasis_rt.firmware_io._output import mask_of
from oasis_rt.firmware_io._probe import ProbedOutput
from oasis_rt.firmware_io._timer import Timer
from oasis_rt.pulse import MeasuredPulse, Pulse


@dataclass(slots=True)
class Train:
    """The edges of one pulse or train, kept by a host that may wake late.

    A late pulse keeps its width and at least half of the gap before it. One that is a whole period late
    is left out, so that a train never drifts from the time of its trigger.
    """

    pulse: Pulse
    start: float
    next_edge: float  # infinite once the train is over
    high: bool = True
    index: int = 0  # of the pulse that is high, or comes next

    def advance(self, now: float) -> int:
        """Make the edge that is due. Returns the number of pulses left out."""
        width, count, period = self.pulse.width, self.pulse.count, self.pulse.period
        if self.high:
            self.high, self.index = False, self.index + 1
            rise = max(self.start + self.index * period, now + (period - width) / 2)
            self.next_edge = rise if self.index < count else math.inf
            return 0
        expected = self.index
        self.index = min(max(expected, int((now - self.start) / period)), count)
        self.high = self.index < count
        self.next_edge = now + width if self.high else math.inf
        return self.index - expected


class LevelOutput(ProbedOutput):
    """Pulses end in native code, but each starts from Python: a program that hangs sends no more of them."""

    n_lines = 8
    _NAME: str
    _COMMANDS: Sequence[bytes]  # as `Timer` takes them
    _BY_LINE = False
    _HUSH_AFTER = 0.0

    def _greet(self) -> None:
        super()._greet()
        self._trains: dict[int, Train] = {}  # replaced, never changed: a signal may come mid-iteration
        if self._QUESTION:
            question, timeout = self._RESET + self._QUESTION, self._timeout
            heard = insist(self._link, question, of=self._NAME, timeout=timeout, hush_after=self._HUSH_AFTER)
            next(received for received in heard if self._ANSWER in received)
        self._link.write(self._RESET, self._expiry())
        self._timer = self._new_timer()
        starting = threading.Lock()
        self._timing = threading.Thread(
            target=self._timer.run, args=(starting,), name="oasis-rt pulse ends", daemon=True
        )
        if self._link.handle is not None:
            starting.acquire()
            self._timing.start()
            starting.acquire()

    def _new_timer(self) -> Timer:
        return Timer(self._COMMANDS, self._link.put, by_line=self._BY_LINE, port=self._link.handle)

    def _check_pulse(self, pulse: Pulse) -> None:
        """The host can time any pulse."""

    def _is_busy(self, line: int) -> bool:
        return line in self._trains

    def _start(self, pulses: Mapping[int, Pulse], now: float, expiry: float) -> bool:
        if in_time := self._switch({line: pulse.width for line, pulse in pulses.items()}, expiry, expiry):
            self._note_start(mask_of(pulses))
            self._trains = self._trains | {line: Train(p, now, now + p.width) for line, p in pulses.items()}
        return in_time

    def _stop(self) -> None:
        self._trains = {}
        super()._stop()

    def _ask(self) -> None:
        if self._QUESTION and not self._trains and not self._stopping:
            self._write_stop(self._STOP)  # so that a line that a spoilt byte has left high does not stay so
        super()._ask()

    def _make_edges(self) -> None:
        now = time.perf_counter()
        if any(train.high and train.next_edge <= now for train in self._trains.values()):
            self._switch({}, math.inf, self._expiry())
        now = time.perf_counter()
        due = {line: t for line, t in self._trains.items() if not t.high and t.next_edge <= now}
        self.skipped_pulses += sum(train.advance(now) for train in due.values())
        if rising := {line: train for line, train in due.items() if train.high}:
            not_after = now + min(train.pulse.period for train in rising.values())
            if not self._switch({line: train.pulse.width for line, train in rising.items()}, not_after, now):
                self.skipped_pulses += len(rising)
                for train in rising.values():
                    train.advance(now)
        self._trains = {line: train for line, train in self._trains.items() if train.next_edge < math.inf}

    def _attend(self, received: bytes, read_at: float, *, drained: bool) -> float:
        duty = super()._attend(received, read_at, drained=drained)
        return min([duty, *(train.next_edge for train in self._trains.values())])

    def _switch(self, widths: Mapping[int, float], not_after: float, expiry: float) -> bool:
        in_time = self._link.run(lambda: self._timer.switch(widths, not_after), expiry)
        self._take_ended()
        return in_time

    def _write(self, data: bytes, expiry: float | None = None) -> None:
        self._link.run(lambda: self._timer.write(data, lowers=False), expiry or self._expiry())

    def _write_stop(self, command: bytes) -> None:
        self._link.run(lambda: self._timer.write(command, lowers=True), self._expiry())
        self._take_ended()

    def _take_ended(self) -> None:
        with contextlib.suppress(IndexError):
            while True:
                line, rose, asked, fell = self._timer.ended.popleft()
                self._measured.append(MeasuredPulse(line=line, rose=rose, asked=asked, width=fell - rose))
                if (train := self._trains.get(line)) and train.high:
                    train.advance(fell)

    def _abandon(self) -> None:
        super()._abandon()
        self._trains = {}
        self._timer.halt()

    def _release(self) -> None:
        self._timer.halt()
        if self._timing.is_alive():
            self._timing.join()  # it must not write to a descriptor that has been given to another file
        self._take_ended()
        for line, rose, asked in self._timer.unfinished():
            self._measured.append(MeasuredPulse(line=line, rose=rose, asked=asked, width=math.nan))
        super()._release()


class ByteBox(LevelOutput):
    """Each byte sets all eight lines: the Brain Products TriggerBox, and many home-made boxes."""

    _COMMANDS = tuple(bytes([levels]) for levels in range(256))
    _STOP = _RESET = b"\0"


class MicroManagerArduino(LevelOutput):
    n_lines = 6
    _NAME = "the Micro-Manager Arduino firmware"
    _BAUD_RATE = 57_600
    _QUESTION, _ANSWER = bytes([30]), b"MM-Ard"
    _COMMANDS = tuple(bytes([1, levels]) for levels in range(64))
    _STOP = _RESET = bytes([0, 1, 0])  # the first 0 is ignored, or is the pattern of a command cut short


class DlpIo8(LevelOutput):
    _NAME = "a DLP-IO8"
    _QUESTION, _ANSWER = b"'", b"Q"
    _COMMANDS, _BY_LINE = tuple(bytes([key]) for key in b"Q1W2E3R4T5Y6U7I8"), True
    _STOP = _RESET = b"QWERTYUI"


class BlackBoxToolKit(LevelOutput):
    _NAME = "a Black Box ToolKit USB TTL module"
    _QUESTION, _ANSWER = b"##", b"XX"
    _COMMANDS = tuple(b"%02X" % levels for levels in range(256))
    _STOP = b"00"
    _RESET = b"RR"  # not "00", whose first digit could complete a value that was cut short
    _HUSH_AFTER = 0.05  # what a real one makes of zeros is not known, so it gets the time to answer first
