"""What is amiss with a plane's imaging, and what to do about it.

The summary and the monitor judge frames as they come, and the report those of the record, by this code.
"""

import math
from collections import deque
from collections.abc import Iterator

DRIFT = 0.5  # of |focus|
DRIFT_WINDOW = 10.0  # seconds; a lick moves the focus too, but for far less than half of this
FEW_CELLS = 5  # fewer than this
SEARCH_TIME = 30.0  # seconds in which a live field shows more cells than that

_REFUSALS = {
    "unregistered": (
        "could not be aligned with the others",
        "Check that the preparation is held firmly, and that the field, zoom and focus have not changed.",
    ),
    "disturbed": (
        "looked disturbed by light or noise from outside the tissue",
        "Look for stray light, a closed shutter or electrical interference.",
    ),
}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def of_plane(plane: int, n_planes: int, text: str) -> str:
    return f"Plane {plane}: {text}" if n_planes > 1 else text


class FrameWatch:
    """Follows one plane's frames in constant memory. `concerns` may be read from any thread."""

    def __init__(self, frame_rate: float) -> None:
        self.refused = dict.fromkeys(_REFUSALS, 0)  # frames, by their status
        self._frame_rate = frame_rate
        self._n_seen = 0
        self._first_refused: dict[str, int] = {}
        # The median of |focus| exceeds DRIFT just when most of the window's values do.
        self._window = max(round(DRIFT_WINDOW * frame_rate), 3)
        self._far = deque([False] * self._window, self._window)
        self._n_far = 0
        self._first_drifted: int | None = None

    @property
    def seconds_seen(self) -> float:
        return self._n_seen / self._frame_rate

    def add(self, index: int, status: str, focus: float) -> None:
        self._n_seen += status != "skipped"
        if status in _REFUSALS:
            self._first_refused.setdefault(status, index)
            self.refused[status] += 1
        if not math.isnan(focus):
            far = bool(abs(focus) > DRIFT)
            self._n_far += far - self._far[0]
            self._far.append(far)
            if self._first_drifted is None and self._is_drifted:
                self._first_drifted = index

    def concerns(self) -> Iterator[str]:
        for status, (reason, advice) in _REFUSALS.items():
            if count := self.refused[status]:
                share = f"{count / self._n_seen:.0%}" if 100 * count >= self._n_seen else "under 1%"
                yield (
                    f"{counted(count, 'frame')} ({share}) {reason}, and fired nothing; the first came at "
                    f"{self._time(self._first_refused[status])}. {advice}"
                )
        if self._first_drifted is not None:
            advice = "Refocus, and check" if self._is_drifted else "The focus has since come back. Check"
            yield (
                f"The focus drifted, as first seen at {self._time(self._first_drifted)}. Cells may have "
                f"faded, or others taken their place. {advice} the immersion fluid and that the preparation "
                "is held firmly."
            )

    @property
    def _is_drifted(self) -> bool:
        return 2 * self._n_far > self._window

    def _time(self, index: int) -> str:
        return f"{index / self._frame_rate:.1f} s (frame {index:,})"


def about_cells(count: int, *, given: bool) -> Iterator[str]:
    """Someone who has `given` the cells to start from may well want only a few."""
    if count == 0 or (count < FEW_CELLS and not given):
        found = f"Only {counted(count, 'cell')}" if count else "No cells"
        yield (
            f"{found} {'was' if count == 1 else 'were'} found. A cell is found only once it has been active: "
            "check the cell diameter, the channel, the focus and the light level, or use more frames."
        )
