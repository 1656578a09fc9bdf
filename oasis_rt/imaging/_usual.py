"""What is usual for one statistic of a frame. It is steady on most movies, but not on all."""

DISTURBANCE = 2.2  # times the usual, beyond which a frame is out of the ordinary
VARIATIONS = 8.0  # ... if it is also this many mean departures above it


class Usual:
    def __init__(self) -> None:
        self._level = self._variation = 0.0

    @property
    def limit(self) -> float:
        return max(DISTURBANCE * self._level, self._level + VARIATIONS * self._variation)

    def ratio(self, now: float) -> float:
        return now / self._level if self._level else 1.0

    def is_far_above(self, now: float) -> bool:
        return now * self.limit <= self._level**2

    def has_leapt(self, now: float) -> bool:
        """A coarser test for the warm-up, in which roughness climbs towards that of unit noise, 0.8."""
        return self._level > 0 and now > max(2.0, 2.5 * self._level)

    def learn(self, now: float, *, fast: float, slow: float) -> None:
        departure = now - self._level if self._level else 0.0
        self._level = now - (1 - fast) * departure
        self._variation += slow * (abs(departure) - self._variation)
