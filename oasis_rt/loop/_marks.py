"""Marks from outside wait here until each plane has had the frame that they fall in."""

import math
import threading
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from oasis_rt.events import FrameReport, Mark
from oasis_rt.loop._plane import Plane
from oasis_rt.loop.reporting.reporter import Reporter

_MOST_WAITING = 10_000  # for a plane that gets no frames; older ones go to its next frame at once


class _Waiting(NamedTuple):
    name: str
    value: float
    moment: float  # on the clock of `FrameReport.received`


class Marks:
    """Any thread may call any method, and none waits for a frame."""

    def __init__(self, planes: Mapping[int, Plane], reporter: Reporter) -> None:
        self._planes, self._reporter = planes, reporter
        self._lock = threading.RLock()
        self._waiting: dict[int, deque[_Waiting]] = {number: deque() for number in planes}
        self._next_frame = dict.fromkeys(planes, 0)

    def add(self, name: str, value: float, moment: float) -> None:
        overflow = []
        with self._lock:
            for plane, waiting in self._waiting.items():
                waiting.append(_Waiting(name, value, moment))
                if len(waiting) > _MOST_WAITING:
                    overflow.append(self._placed(waiting.popleft(), plane, self._next_frame[plane]))
        self._report(overflow)

    def frame(self, report: FrameReport) -> None:
        """Place those that came before the end of this frame's exposure: on it, or in the gap before it."""
        plane, waiting = report.plane, self._waiting[report.plane]
        earliest, self._next_frame[plane] = min(self._next_frame[plane], report.index), report.index + 1
        if not waiting:
            return
        exposed, period, placed = report.received - report.age, self._planes[plane].period, []
        with self._lock:
            while waiting and waiting[0].moment <= exposed:
                frames_ago = math.floor((exposed - waiting[0].moment) / period)
                placed.append(
                    self._placed(waiting.popleft(), plane, max(report.index - frames_ago, earliest))
                )
        self._report(placed)

    def close(self) -> None:
        """Those that no frame has followed go to the one that would have come next."""
        with self._lock:
            placed = [
                self._placed(waiting.popleft(), plane, self._next_frame[plane])
                for plane, waiting in self._waiting.items()
                for _ in range(len(waiting))
            ]
        self._report(placed)

    def _placed(self, mark: _Waiting, plane: int, frame: int) -> Mark:
        time = frame / self._planes[plane].frame_rate
        return Mark(
            name=mark.name, plane=plane, frame=frame, time=time, received=mark.moment, value=mark.value
        )

    def _report(self, marks: list[Mark]) -> None:
        for mark in marks:
            self._reporter.mark(mark)
