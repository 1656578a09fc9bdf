"""What both Micro-Manager engines need: choosing the frames to analyse, and telling how old they are."""

import ctypes
import math
import statistics
import sys
import time
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np

from oasis_rt.loop.closed_loop import ClosedLoop

FAILURE = "The frame's metadata could not be read"

_RATE_FRAMES, _RATE_LAG = 30, 5  # a rate over several frames is blind to cameras that deliver in bursts
_FILETIME_OF_1970 = 116_444_736_000_000_000  # Windows counts tenths of a microsecond from 1601


def wall_clock() -> float:
    """As `time.time`, which on Windows moves in steps of 16 ms before Python 3.13."""
    if sys.platform == "win32":
        ticks = ctypes.c_int64()
        ctypes.windll.kernel32.GetSystemTimePreciseAsFileTime(ctypes.byref(ticks))
        return (ticks.value - _FILETIME_OF_1970) / 1e7
    return time.time()


def number(value: object) -> float | None:
    """Micro-Manager gives a number as text, as a number or not at all."""
    try:
        parsed = float(str(value))
    except ValueError:
        return None
    return parsed if math.isfinite(parsed) else None


def time_received(tags: Mapping[str, Any]) -> float | None:
    """The Unix time at which the core took a frame of a camera sequence. A snap has none."""
    now = time.time()
    try:  # the text is in local time, which is ambiguous for an hour each autumn
        ago = datetime.fromtimestamp(now) - datetime.fromisoformat(tags["TimeReceivedByCore"])
    except (KeyError, TypeError, ValueError):
        return None
    return now - ago.total_seconds()


class Selection:
    """A pipeline must see one channel of one field, so every axis but time and z is held at one value."""

    def __init__(self, loop: ClosedLoop, wanted: Mapping[str, object], channel_axis: str) -> None:
        self._warn, self._channel_axis = loop.warn, channel_axis
        self._wanted, self._first = dict(wanted), dict[str, object]()
        self._seen = self._taken = 0

    @property
    def share(self) -> float:
        return self._taken / max(self._seen, 1)

    def takes(self, place: Mapping[str, object], time_index: int | None) -> bool:
        self._seen += 1
        for axis, value in place.items():
            if axis not in self._wanted:
                if value != (first := self._first.setdefault(axis, value)):
                    option = "channel=" if axis == self._channel_axis else "axes="
                    self._warn(f"Only the frames with {axis} = {first!r} are analysed: choose with {option}.")
                    return False
            elif self._wanted[axis] not in (None, value):
                if time_index and not self._taken:
                    self._warn(f"Nothing has been analysed, because no frame so far has {self._wanted}.")
                return False
        self._taken += 1
        return True


class SnapClock:
    """Puts the elapsed time of snaps on the core's clock, as an acquisition may mix them with sequences."""

    def __init__(self) -> None:
        self._origin, self._elapsed = math.inf, -math.inf

    def unix_time(self, elapsed: float | None, now: float) -> float | None:
        if elapsed is None or elapsed == self._elapsed:
            return None
        if elapsed < self._elapsed:
            self._origin = math.inf
        self._origin, self._elapsed = min(self._origin, now - elapsed), elapsed
        return self._origin + elapsed


class RateMeter:
    """Measures the rate of time points once in an acquisition."""

    def __init__(self) -> None:
        self._points: list[tuple[int, float]] = []

    def add(self, index: int, timestamp: float) -> float | None:
        points = self._points
        if points and index < points[-1][0]:
            points.clear()
        if len(points) == _RATE_FRAMES or (points and index == points[-1][0]):
            return None
        points.append((index, timestamp))
        if len(points) < _RATE_FRAMES:
            return None
        spans = zip(points, points[_RATE_LAG:], strict=False)
        period = statistics.median((end - start) / (last - first) for (first, start), (last, end) in spans)
        return 1 / period if period > 0 else None


class Feed:
    def __init__(
        self,
        loop: ClosedLoop,
        *,
        channel_axis: str,
        channel: str | int | None,
        axes: Mapping[str, object] | None,
    ) -> None:
        if not isinstance(loop, ClosedLoop):
            raise TypeError(f"a hook needs a ClosedLoop, such as ClosedLoop(pipeline), not {loop!r}")
        if isinstance(channel, bool) or not isinstance(channel, str | int | None):
            raise TypeError(f"channel must be a name or a number, not {channel!r}")
        if not isinstance(axes, Mapping | None):
            raise TypeError(f"axes must be a dict from the name of an axis to its value, not {axes!r}")
        if {"time", "t", "z"} & set(axes or ()):
            raise ValueError(
                "axes= cannot choose times or planes; for one plane, use ClosedLoop({2: pipeline})"
            )
        wanted = {**(axes or {}), **({} if channel is None else {channel_axis: channel})}
        self._loop, self._selection = loop, Selection(loop, wanted, channel_axis)
        self._snaps, self._rate = SnapClock(), RateMeter()

    def start(self) -> None:
        self._snaps, self._rate = SnapClock(), RateMeter()
        self._loop.start_acquisition()

    def frame(
        self,
        image: Any,
        place: Mapping[str, object],
        *,
        time_index: int | None,
        plane: int,
        received: float | None,
        elapsed_ms: float | None,
        queued: int | None = None,
    ) -> None:
        """`place` holds the other axes. `queued` counts the frames behind this one, of whatever channel."""
        loop, now = self._loop, wall_clock()
        if loop.closed or not self._selection.takes(place, time_index):
            return
        timestamp = received
        if timestamp is None:
            timestamp = self._snaps.unix_time(None if elapsed_ms is None else elapsed_ms / 1000, now)
        pixels = np.asarray(image).view()
        pixels.flags.writeable = False  # the engine is yet to save them
        loop.on_frame(
            pixels,
            plane=plane,
            frame_number=time_index,
            timestamp=timestamp,
            age=None if received is None else now - received,
            backlog=None if queued is None or received else int(queued * self._selection.share),
        )
        if time_index is None:
            return
        if timestamp is not None:
            if rate := self._rate.add(time_index, timestamp):
                loop.check_frame_rate(rate)
        elif time_index and queued is None:
            loop.warn("The frames carry no times, so a backlog cannot be seen and a trigger may come late.")
