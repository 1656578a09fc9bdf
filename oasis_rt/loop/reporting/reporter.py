"""Passing a loop's events to its observers and to the log, one at a time."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable

from oasis_rt import _console
from oasis_rt.events import FrameReport, Mark, Notice, NoticeKind, Observer, RunStart
from oasis_rt.loop.reporting.summary import Tally
from oasis_rt.pulse import MeasuredPulse

log = logging.getLogger("oasis_rt.loop")

_LEVELS = {"fault": logging.ERROR, "warning": logging.WARNING}
_KEPT = 1000  # notices, and topics that have been warned of
_WAITING = 100_000  # notices, pulses and marks that an observer which hangs has kept from the others


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


class Reporter:
    """Only `frame` and `close` wait for an observer. Other events are left for whoever is calling it."""

    def __init__(self, tally: Tally, clock: Callable[[], float]) -> None:
        self.tally = tally
        self.started, self.origin = time.time(), clock()
        self.notices: deque[Notice] = deque(maxlen=_KEPT)
        self._clock = clock
        self._lock = threading.RLock()  # held while observers are called
        self._books = threading.RLock()  # and for the rest, briefly
        self._waiting: deque[tuple[str, Notice | MeasuredPulse | Mark]] = deque(maxlen=_WAITING)
        self._attached: list[Observer] = []
        self._listening: tuple[Observer, ...] = ()
        self._warned: dict[object, None] = {}  # a set that remembers its order

    def attach(self, observer: Observer, run: RunStart) -> None:
        observer.start(run)  # may be slow, so frames must not wait for it
        with self._lock:
            self._attached.append(observer)
            self._listening += (observer,)
        self._deliver()

    def frame(self, report: FrameReport) -> None:
        with self._lock:
            self._deliver()
            self.tally.add(report)
            self._tell("frame", report)
            for observer in self._listening:
                self._check(observer)
        self._deliver()

    def pulse(self, pulse: MeasuredPulse) -> None:
        with self._books:
            self.tally.add_pulse(pulse)
            self._waiting.append(("pulse_measured", pulse))
        self._deliver()

    def mark(self, mark: Mark) -> None:
        self._waiting.append(("marked", mark))
        self._deliver()

    def notice(self, kind: NoticeKind, message: str, error: BaseException | None = None) -> None:
        with self._books:
            received = self._clock() - self.origin
            notice = Notice(kind=kind, message=message, received=received, frames=self.tally.frames)
            self.notices.append(notice)
            self._waiting.append(("notice", notice))
            _console.log(log, _LEVELS.get(kind, logging.INFO), message)
        if error is not None:
            _console.log(log, logging.DEBUG, "Raised here:", error)
        self._deliver()

    def warn(self, message: str, *, topic: object = None) -> None:
        """Warn once for each text, and once for each `topic`."""
        with self._books:
            if message in self._warned or topic in self._warned:
                return
            self._warned |= dict.fromkeys([message, topic or message])
            while len(self._warned) > _KEPT:
                del self._warned[next(iter(self._warned))]
        self.notice("warning", message)

    def close(self) -> None:
        with self._lock:
            self._deliver()
            attached, self._attached, self._listening = self._attached, [], ()
        for observer in attached:
            self._check(observer)
            try:
                observer.close()
            except Exception as error:
                self.warn(f"{type(observer).__name__} could not finish ({describe(error)}).")
            self._check(observer)

    def _deliver(self) -> None:
        while self._waiting and self._lock.acquire(blocking=False):
            try:
                while self._waiting:
                    self._tell(*self._waiting.popleft())
            finally:
                self._lock.release()

    def _tell(self, method: str, event: FrameReport | Notice | MeasuredPulse | Mark) -> None:
        for observer in self._listening:
            try:
                if method in ("frame", "notice") or hasattr(observer, method):
                    getattr(observer, method)(event)
            except Exception as error:
                self._listening = tuple(other for other in self._listening if other is not observer)
                self.warn(f"{type(observer).__name__} has stopped following the loop ({describe(error)}).")

    def _check(self, observer: Observer) -> None:
        if fault := getattr(observer, "fault", None):
            self.warn(str(fault))
