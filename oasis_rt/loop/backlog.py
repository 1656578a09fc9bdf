"""How old a frame is when it reaches the loop, and when to drop frames in order to catch up."""

import math
import statistics
from collections import deque

CLOCK_DRIFT = 2e-4  # seconds per second by which the microscope's clock may run slow; crystals do better
_NEW_COUNT_FRAMES, _NEW_COUNT_SECONDS = 3, 0.5


class Streak:
    """Frames in a row that lie before the newest. Stragglers come singly or in a burst; a new count lasts."""

    def __init__(self) -> None:
        self.end()

    def end(self) -> None:
        self._frames, self._since = 0, math.inf

    def lasts(self, now: float, *, live: bool = True) -> bool:
        """Count one more. Wall time says nothing of a replay."""
        self._frames, self._since = self._frames + 1, min(self._since, now)
        return self._frames >= _NEW_COUNT_FRAMES and (not live or now - self._since >= _NEW_COUNT_SECONDS)


class DeliveryDelay:
    """Ages from timestamps on a foreign clock: a frame's delay beyond that of the promptest so far."""

    def __init__(self) -> None:
        self._offset, self._drift = math.inf, 0.0
        self._first, self._newest = math.inf, -math.inf
        self._behind = Streak()

    def age(self, timestamp: float, now: float, *, awaited: bool) -> float:
        """`awaited` says that the loop was idle. Only then can a growing delay be drift, and not a queue."""
        elapsed = timestamp - self._newest
        starts_over = timestamp <= self._first < self._newest - 1
        if elapsed < 0 and not starts_over and not self._behind.lasts(now):
            return now - timestamp - self._offset
        self._behind.end()
        self._first, self._newest = min(self._first, timestamp), timestamp
        if 0 < elapsed < math.inf:
            self._drift += CLOCK_DRIFT * elapsed
        else:  # a clock that stands still or has been set back says nothing about this frame
            self._offset = math.inf
        if awaited:
            self._offset, self._drift = self._offset + self._drift, 0.0
        self._offset = min(self._offset, now - timestamp)
        return now - timestamp - self._offset


class CatchUp:
    """Stale frames are still analysed if the queue empties within one deadline that way.

    That keeps the traces whole after a short stall. Otherwise frames are dropped, and to well below
    the deadline: at its edge, every frame would be analysed and every trigger would be late.
    """

    def __init__(self, deadline: float) -> None:
        self._deadline = deadline
        self._costs: deque[float] = deque(maxlen=9)
        self._last_dropped_age: float | None = None

    def analysed(self, seconds: float) -> None:
        self._costs.append(seconds)

    def should_drop(self, age: float, period: float) -> bool:
        """`period` is the time from one frame that the loop must analyse to the next, over all planes."""
        drop = age > self._deadline / 4 and self._dropping_helps(age, period)
        self._last_dropped_age = age if drop else None
        return drop

    def _dropping_helps(self, age: float, period: float) -> bool:
        if self._last_dropped_age is not None:
            return age < self._last_dropped_age  # or else the delay is not a queue
        cost = statistics.median(self._costs) if self._costs else 0.0
        return age + cost > self._deadline and age * cost > self._deadline * (period - cost)
