"""What all TTL outputs share: the rules for sending and stopping, faults, the service thread and closing."""

import contextlib
import logging
import math
import queue
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Self

from oasis_rt import _console, _signals
from oasis_rt._checks import whole
from oasis_rt.firmware_io._handshake import withdraw
from oasis_rt.firmware_io._link import POLL, Link, open_link
from oasis_rt.protocols import Delivery
from oasis_rt.pulse import MeasuredPulse, Pulse, may_be_high

log = logging.getLogger("oasis_rt.firmware_io")

LISTEN = 0.0005  # seconds between looks at the port while an answer is on its way
REPEAT = 0.005  # between copies of a stop
_IDLE = 0.05  # between looks while nothing is expected
_COARSE_TIMER = 0.016  # on Windows only time.sleep wakes more precisely than this
_RETRY, _OFFER_AGAIN = 0.01, 0.05  # after a reset that the port refused, and after one that it took
_LAST_CHANCE = 0.2  # seconds after a fault for which a caller waits for the reset
_KEPT_PULSES = 4096


def mask_of(lines: Iterable[int]) -> int:
    return sum(1 << line for line in lines)


def in_ticks(pulse: Pulse, tick: float, *, least: int, most: int) -> tuple[int, int]:
    """The width and the gap on a device's clock. A single pulse is given the shortest gap."""
    width = round(pulse.width / tick)
    gap = round(pulse.period / tick) - width if pulse.count > 1 else least
    if not (least <= width <= most and least <= gap <= most):
        raise ValueError(
            f"this device needs widths and gaps between {least * tick:g} and {most * tick:g} s, "
            f"so it cannot play {pulse}"
        )
    return width, gap


class Output(ABC):
    """TTL lines on a serial port. Made by `open_output`.

    A trigger or a stop is written by the thread that asks for it. All that follows (replies, repeats of a
    stop, keep-alives, recovery from a fault, closing the port) is the work of one service thread.
    """

    n_lines: int
    fault: str | None = None
    """What went wrong with the port or the device. Once set it stays, and nothing more is sent."""
    skipped_pulses = 0
    """Pulses of host-timed trains that were left out because the host was a whole period late."""

    _BAUD_RATE = 115_200
    _RESET: bytes  # drops all lines, even if the device has received part of a command

    def __init__(self, port: str, *, baud_rate: int | None, timeout: float) -> None:
        self._port, self._baud_rate, self._timeout = port, baud_rate or self._BAUD_RATE, timeout
        self._lock = threading.RLock()  # re-entrant, as a signal handler may interrupt its holder
        self._wake: queue.SimpleQueue[None] = queue.SimpleQueue()  # put() is safe in a signal handler
        self._cancellations = 0
        self._round_trip: float | None = None
        self._measured: deque[MeasuredPulse] = deque(maxlen=_KEPT_PULSES)
        self._failed_at = math.inf
        self._unsettled = 0  # a mask of the lines that have been triggered, and not known to be low since
        self._doubted = 0  # those of them that have been told to stop
        self._stopping = False  # the last stop is not confirmed yet
        self._closed = self._released = self._is_set_aside = False
        self._thread: threading.Thread
        self._open()

    def check(self, line: int, pulse: Pulse) -> None:
        """Raise ValueError if the device cannot play `pulse` on `line`; otherwise get ready to play it."""
        self._validate(whole("the line", line), pulse)
        with self._lock, self._noting_faults():
            if not self._refusal() and not self._is_busy(line) and (commands := self._load(line, pulse)):
                self._write(commands)

    def send(self, pulses: Mapping[int, Pulse], *, deadline: float) -> Mapping[int, Delivery]:
        """Start a pulse or train on each line, unless `time.perf_counter()` has passed `deadline`.

        Returns, for each line, "sent", "late", "busy", "port fault" or "closed". It does not wait for
        the device, and raises only for a pulse that `check` refuses.
        """
        for line, pulse in pulses.items():
            self._validate(line, pulse)
        cancellations = self._cancellations
        if refusal := self._refusal():  # ahead of the lock, which may be held over a broken port
            return dict.fromkeys(pulses, refusal)
        with self._lock:
            now = time.perf_counter()
            if refusal := self._refusal():
                return dict.fromkeys(pulses, refusal)
            if not now <= deadline or cancellations != self._cancellations:
                return dict.fromkeys(pulses, "late")
            free = {line: pulse for line, pulse in pulses.items() if not self._is_busy(line)}
            outcome = self._trigger(free, now, deadline, cancellations) if free else "busy"
        return {line: outcome if line in free else "busy" for line in pulses}

    def all_low(self) -> None:
        """Cancel all trains and drop all lines. It does not wait, and is safe in a signal handler too."""
        self._cancellations += 1
        if self.fault is None:  # after a fault the service thread is already at it
            with self._lock, self._noting_faults():
                if not self._released and self.fault is None:
                    self._stopping, self._doubted = True, self._unsettled
                    self._stop()
            self._wake.put(None)

    @property
    def maybe_high(self) -> tuple[int, ...]:
        """The lines that should be low, after `all_low` or a fault, and are not known to be."""
        return self._lines_in(self._unsettled if self.fault else self._doubted)

    def wait_low(self) -> bool:
        """Wait until no line is in `maybe_high`. False if the device has not confirmed that in time."""
        for _ in range(round((self._timeout + 2 * _LAST_CHANCE) / POLL)):  # a stalled host uses up no time
            if not self.maybe_high or self._released or time.perf_counter() > self._failed_at + _LAST_CHANCE:
                break
            time.sleep(POLL)
        return not self.maybe_high

    def take_pulses(self) -> list[MeasuredPulse]:
        """The host-timed pulses that have ended since the last call; at most the newest 4096."""
        pulses = []
        with contextlib.suppress(IndexError):  # another thread has taken the last
            while self._measured:
                pulses.append(self._measured.popleft())
        return pulses

    def close(self) -> None:
        """Drop all lines, wait for the device to confirm it, and release the port. Also runs at exit."""
        self._is_set_aside = False
        if not self._closed:
            with self._lock:
                self._closed = True
                self.all_low()
            self._wake.put(None)
        self._thread.join(self._timeout + 3 * _LAST_CHANCE)
        if _signals.release(self) and self.maybe_high:
            _console.log(log, logging.ERROR, f"{self._port} is closed. {may_be_high(self.maybe_high)}.")

    def round_trip(self) -> float | None:
        """Measure the seconds that the device takes to answer; None if it is of a kind that never does."""
        with self._lock, self._noting_faults():
            self._round_trip = None
            if not self._refusal() and not self._ping():
                return None
        while not self._refusal():
            if self._round_trip is not None:
                return self._round_trip
            self._wake.put(None)
            time.sleep(POLL)
        raise OSError(self.fault or "the output is closed")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    # For a loop that fails to start: the port must be free, yet the program may try again with this output.

    def _set_aside(self) -> None:
        usable = not self._refusal()
        self.close()
        self._is_set_aside = usable and self.fault is None

    def _take_up(self) -> None:
        if self._is_set_aside:
            self._open()

    # What a driver provides. A method that writes raises for a fault. Between `_greet` and `_abandon`, all
    # but `_check_pulse` are called under the lock; after that, only by the service thread.

    def _connect(self, port: str, baud_rate: int) -> Link:
        return open_link(port, baud_rate)

    @abstractmethod
    def _greet(self) -> None:
        """Make sure that it is the right device, and leave its lines low. May wait."""

    @abstractmethod
    def _check_pulse(self, pulse: Pulse) -> None: ...

    def _load(self, line: int, pulse: Pulse) -> bytes:
        """The commands that store `pulse` on the device, if it needs any."""
        return b""

    @abstractmethod
    def _is_busy(self, line: int) -> bool: ...

    @abstractmethod
    def _start(self, pulses: Mapping[int, Pulse], now: float, expiry: float) -> bool:
        """Write the trigger. False if `expiry` came first."""

    @abstractmethod
    def _stop(self) -> None:
        """Write a stop. `_attend` then repeats it, and calls `_confirm_stop`."""

    @abstractmethod
    def _ping(self) -> bool:
        """Ask for an answer that will set `_round_trip`. False if the device has none to give."""

    def _make_edges(self) -> None:
        """Write the edges that are due, if the host times them."""
        return

    @abstractmethod
    def _attend(self, received: bytes, read_at: float, *, drained: bool) -> float:
        """Take in replies, clear lines from `_unsettled` and keep in touch. Returns when to come back."""

    def _abandon(self) -> None:
        """After a fault: from now on, write nothing but `_reset`."""
        return

    @abstractmethod
    def _reset(self) -> None:
        """Write `_RESET`, and what is needed to have it confirmed."""

    @abstractmethod
    def _confirms_reset(self, received: bytes, *, drained: bool) -> bool: ...

    def _release(self) -> None:
        self._link.close()

    # What a driver may use.

    def _expiry(self) -> float:
        return time.perf_counter() + self._timeout

    def _write(self, data: bytes, expiry: float | None = None) -> None:
        self._link.write(data, expiry or self._expiry())

    def _confirm_stop(self) -> None:
        self._stopping, self._doubted = False, 0

    def _confirm_all_low(self) -> None:
        self._unsettled = 0
        self._confirm_stop()

    def _lines_in(self, mask: int) -> tuple[int, ...]:
        return tuple(line for line in range(self.n_lines) if mask >> line & 1)

    # The rest.

    def _open(self) -> None:
        self._link = self._connect(self._port, self._baud_rate)
        try:
            self._greet()
        except BaseException:
            withdraw(self._link)
            raise
        self._closed = self._released = self._is_set_aside = False
        self._thread = threading.Thread(target=self._serve, name=f"oasis-rt TTL {self._port}", daemon=True)
        self._thread.start()
        _signals.guard_output(self)

    def _validate(self, line: int, pulse: Pulse) -> None:
        if not 0 <= line < self.n_lines:
            raise ValueError(f"this device has lines 0 to {self.n_lines - 1}, and no line {line}")
        self._check_pulse(pulse)

    def _refusal(self) -> Delivery | None:
        return "closed" if self._closed else "port fault" if self.fault else None

    def _trigger(
        self, pulses: Mapping[int, Pulse], now: float, deadline: float, cancellations: int
    ) -> Delivery:
        outcome: Delivery | None = None
        self._unsettled |= mask_of(pulses)
        try:
            outcome = "sent" if self._start(pulses, now, min(deadline, now + self._timeout)) else "late"
        except Exception as error:
            outcome = "port fault"
            self._fail(error)
        finally:
            if (
                outcome is None or cancellations != self._cancellations
            ):  # Ctrl-C or all_low came, and must win
                self.all_low()
            self._wake.put(None)
        return outcome

    @contextlib.contextmanager
    def _noting_faults(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # pyserial lets termios.error and queue.Full through
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        if self.fault is None:
            self._failed_at = time.perf_counter()
            self.fault = f"{self._link.name}: {str(error) or type(error).__name__}"
            self._wake.put(None)

    def _serve(self) -> None:
        with self._noting_faults():
            while (duty := self._serve_once()) is not None:
                self._sleep_until(duty)
        if self.fault:
            self._recover()
        while not self._closed:
            self._wake.get()
        with self._lock:
            self._released = True
        with contextlib.suppress(Exception):
            self._release()

    def _serve_once(self) -> float | None:
        """Returns the time of the next duty, or None after a fault or the last stop."""
        with (
            self._lock,
            self._noting_faults(),
        ):  # edges first: after a system call the GIL may be slow to return
            if not self._refusal():
                self._make_edges()
        read_at = time.perf_counter()
        received = self._link.read()
        drained = self._link.is_drained()
        with self._lock, self._noting_faults():  # the fault is set before another thread can send
            if not self.fault:
                duty = self._attend(received, read_at, drained=drained)
                if self._stopping or not self._closed:
                    return min(duty, read_at + (_IDLE if drained else POLL))
        return None

    def _sleep_until(self, moment: float) -> None:
        left = moment - time.perf_counter()
        if left > _COARSE_TIMER + POLL:
            with contextlib.suppress(queue.Empty):
                self._wake.get(timeout=left - _COARSE_TIMER)
        elif left > 0:
            time.sleep(min(left, POLL))
        while not self._wake.empty():
            self._wake.get()

    def _recover(self) -> None:
        """Take back queued triggers, then offer "all low" until the device confirms it, or is closed."""
        with self._lock:
            self._abandon()
            with contextlib.suppress(Exception):
                self._link.discard()
        offered_at, give_up = None, math.inf
        while (now := time.perf_counter()) < give_up:
            drained = False
            with contextlib.suppress(Exception):  # a port that cannot be read may still be written to
                drained = self._link.is_drained()
                if offered_at is not None and self._confirms_reset(self._link.read(), drained=drained):
                    return self._confirm_all_low()
            with contextlib.suppress(Exception):
                if offered_at is None or (drained and now > offered_at + _OFFER_AGAIN):
                    self._reset()
                    offered_at = now
            time.sleep(_RETRY)
            if self._closed:
                give_up = min(give_up, now + _LAST_CHANCE)
