"""Frame rates, lost frames and pixel sizes, from what headers and timestamps say."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

SECONDS = {
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("us", "\u00b5s", "microsecond"), 1e-6),
    **dict.fromkeys(("min", "minute"), 60.0),
    "ns": 1e-9,
    "h": 3600.0,
}
MICROMETRES = {
    **dict.fromkeys(("um", "\u00b5m", "\u03bcm", "micron", "microns", "micrometer", "micrometers"), 1.0),
    **dict.fromkeys(("nm", "nanometer"), 1e-3),
    **dict.fromkeys(("mm", "millimeter", "millimeters"), 1e3),
    **dict.fromkeys(("m", "meter", "meters"), 1e6),
}
RATE_NAMES = ("frame_rate", "frameRate", "imaging_rate", "rate", "fps", "fr", "fs", "Fs")
TIMED_FRAMES = 200  # enough for a rate, where each timestamp takes a read
_CATCH_UP = 8  # frames within which a late timestamp is followed by a punctual one


class Clock(NamedTuple):
    rate: float | None = None
    numbers: NDArray[np.int64] | None = None  # of the frames, skipping the lost


def _positive(value: Any) -> float | None:
    try:
        return float(value) if 0 < float(value) < math.inf else None
    except (TypeError, ValueError):
        return None


def plausible_rate(value: Any, *, period: bool = False) -> float | None:
    """A header's rate (or period in seconds) in hertz, or None if it is missing or makes no sense."""
    number = _positive(value)
    return _positive(1 / number) if number and period else number


def plausible_size(between_rows: Any, between_columns: Any) -> tuple[float, float] | None:
    height, width = _positive(between_rows), _positive(between_columns)
    return (height, width) if height and width else None


def stated_rate(*attributes: Mapping[str, Any]) -> float | None:
    stated = (each[name] for each in attributes for name in RATE_NAMES if name in each)
    return next((plausible_rate(np.squeeze(value)) for value in stated), None)


def clock_of(seconds: ArrayLike) -> Clock:
    """The rate of frames with these times, and their numbers.

    A computer may stamp a frame late, but never early. So frames are lost only where the next ones stay late.
    """
    times = np.asarray(seconds, np.float64)
    if times.size < 2 or not np.all(np.diff(times) >= 0):
        return Clock()
    lag = min(max(times.size // _CATCH_UP, 1), _CATCH_UP)
    period = np.median(times[lag:] - times[:-lag]) / lag
    if not 0 < period < math.inf:
        return Clock()
    for _ in range(2):  # the first count sharpens the period
        delay = (times - times[0]) / period - np.arange(times.size)
        ahead = np.lib.stride_tricks.sliding_window_view(np.pad(delay, (0, lag - 1), "edge"), lag)
        lost = np.maximum(np.rint(np.diff(ahead.min(axis=1))), 0).astype(np.int64)
        short = lost < _CATCH_UP  # a pause need not last a whole number of frames
        period = np.diff(times)[short].sum() / (1 + lost[short]).sum() or period
    return Clock(float(1 / period), np.concatenate([[0], np.cumsum(1 + lost)]))
