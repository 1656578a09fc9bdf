"""Where a frame belongs among those before it: next, after a pause, in the past, or in a new acquisition."""

import statistics
from collections import deque
from typing import Literal

from oasis_rt.loop.backlog import Streak

_LONGEST_GAP = 86_400.0  # seconds; a longer jump in frame numbers or timestamps is a new count, and not time
_SHORTEST_PAUSE = 0.5  # seconds; less may be jitter in the timestamps


class Timeline:
    """One plane's frame numbers and times, within one acquisition."""

    def __init__(self, frame_rate: float) -> None:
        self.number: int | None = None  # of the newest frame
        self._frame_rate = frame_rate
        self._first = 0
        self._timestamp: float | None = None  # the newest
        self._moments: dict[str, float] = {}  # of the last frame, by clock
        self._intervals = deque([1 / frame_rate] * 5, maxlen=5)
        self._behind = Streak()

    def judge(
        self, number: int | None, timestamp: float | None, now: float, *, live: bool
    ) -> Literal["next", "old", "restart"]:
        """A number that falls is an old frame, unless something shows that the count has begun again."""
        if number is None or self.number is None:
            return "next"
        if number >= self.number:
            self._behind.end()
            return "next" if number - self.number < _LONGEST_GAP * self._frame_rate else "restart"
        is_newer = timestamp is not None and self._timestamp is not None and timestamp > self._timestamp
        starts_over = number == self._first or number < self._first - self._frame_rate
        return "restart" if is_newer or starts_over or self._behind.lasts(now, live=live) else "old"

    def advance(self, number: int | None, timestamp: float | None) -> int:
        """Take in the next frame. Returns how many never arrived before it."""
        last, self.number = self.number, number
        if timestamp is not None:
            self._timestamp = timestamp
        if number is None or last is None:
            self._first = number or 0
            return 0
        return max(number - last - 1, 0)

    def pause_before(self, clock: str, moment: float, frames: int) -> float:
        """The seconds since the last frame, on this `clock`, that the `frames` since then do not explain."""
        last = self._moments.get(clock, moment)
        self._moments = {clock: max(moment, last) if clock == "host" else moment}
        if not 0 < (elapsed := moment - last) < _LONGEST_GAP:
            return 0.0
        is_pause = elapsed > _SHORTEST_PAUSE and self._is_pause(elapsed, frames)
        self._intervals.append(elapsed / frames)  # so that a slow microscope is not a pause after every frame
        return elapsed - frames / self._frame_rate if is_pause else 0.0

    def _is_pause(self, elapsed: float, frames: int) -> bool:
        usual = max(statistics.median(self._intervals), 1 / self._frame_rate)
        return elapsed - frames * usual > max(_SHORTEST_PAUSE, 2 * usual)

    def allow_for(self, pause: float) -> None:
        """Another plane has found this pause, and it has been counted."""
        self._moments = {clock: moment + pause for clock, moment in self._moments.items()}

    def since(self, timestamp: float | None) -> float:
        """Seconds from the newest timestamp to this one, or 0 if that is not known."""
        elapsed = 0.0 if timestamp is None or self._timestamp is None else timestamp - self._timestamp
        return elapsed if 0 < elapsed < _LONGEST_GAP else 0.0
