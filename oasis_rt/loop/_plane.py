"""One imaging plane: its pipeline, its frame clock, and the rules and decoders that watch its cells."""

import dataclasses
import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt.loop._timeline import Timeline
from oasis_rt.loop.rules import Rule
from oasis_rt.loop.rules.conditions import ROUNDING
from oasis_rt.loop.rules.decoder import Decoder
from oasis_rt.loop.rules.following import NamedCells
from oasis_rt.loop.rules.running import RunningRule
from oasis_rt.pipeline import Pipeline
from oasis_rt.protocols import Source, lag_of
from oasis_rt.result import CellChange, FrameResult, unseen_result

_LONGEST_RISE = 0.5  # seconds
_OUR_PROCESS = Pipeline.process


class Plane:
    """`tick` is the frame time of the newest frame, counted in frames, with every gap and pause in full."""

    def __init__(
        self,
        number: int,
        source: Source,
        rules: Mapping[str, Rule],
        decoders: Sequence[Decoder],
        warn: Callable[[str], None],
    ) -> None:
        self.number, self.source, self.frame_rate = number, source, float(source.frame_rate)
        self.period = 1 / self.frame_rate  # the microscope's, once that is known to differ
        self.tick = -1
        self.timeline = Timeline(self.frame_rate)
        self.rules = [
            RunningRule(name, rule, self.frame_rate) for name, rule in rules.items() if rule.plane == number
        ]
        self.decodings = [decoder._start() for decoder in decoders if decoder.plane == number]
        self.decoded_names = tuple(name for decoding in self.decodings for name in decoding.names)
        self._named: list[tuple[str, NamedCells]] = [
            *((f"Rule {r.name!r}", r.condition.named) for r in self.rules if r.condition.named is not None),
            *((f"The decoder of {d.names[0]!r}", d.named) for d in self.decodings),
        ]
        self._warn = warn
        self._last_lit = -1
        self._last_seen: tuple[int, FrameResult] | None = None  # the newest frame that the rules saw
        self._last: FrameResult | None = None
        self._ids: NDArray[np.int64] | None = None  # those in which the named cells were last looked up
        self._unreported: list[CellChange] = []
        self._lag = lag_of(source) or 0
        self._gap: list[FrameResult] = []
        self._old_estimates: deque[int] = deque(maxlen=self._lag + 1)  # the ticks at which they come out

    @property
    def pipeline(self) -> Pipeline | None:
        """The source, if its `process` is just our two halves: nobody has overridden or wrapped it."""
        process: Any = self.source.process
        return process.__self__ if getattr(process, "__func__", None) is _OUR_PROCESS else None

    @property
    def lit(self) -> bool:
        return self.tick <= self._last_lit

    def light(self, seconds: float) -> None:
        """Blank the frames that are exposed within `seconds` of the end of the newest one."""
        self._last_lit = max(self._last_lit, self.tick + math.ceil(seconds / self.period - ROUNDING))

    def is_warm(self, result: FrameResult) -> bool:
        return result.index >= getattr(self.source, "warm_up_frames", 0)

    def without_old_spikes(self, result: FrameResult, deadline: float) -> FrameResult:
        """A rise across a gap may be as old as the gap, or the rest of a rise that fired just before it."""
        result = self._without_old_estimates(result, deadline)
        last_seen, self._last_seen = self._last_seen, (self.tick, result)
        if last_seen is None or not (unseen := self.tick - last_seen[0] - 1):
            return result
        if unseen > deadline * self.frame_rate + ROUNDING:
            new = np.zeros_like(result.fired)
        elif unseen >= _LONGEST_RISE * self.frame_rate:
            return result
        else:
            before = last_seen[1]
            new = ~np.isin(result.cell_ids, before.cell_ids[before.fired])
        return dataclasses.replace(result, spikes=np.where(new, result.spikes, 0.0), fired=result.fired & new)

    def _without_old_estimates(self, result: FrameResult, deadline: float) -> FrameResult:
        """OASIS gives the rise across a gap to the frame after it, `lag` frames later."""
        if self._last_seen and self.tick - self._last_seen[0] - 1 > deadline * self.frame_rate + ROUNDING:
            self._old_estimates.append(self.tick + self._lag)
        if self.tick not in self._old_estimates:
            return result
        return dataclasses.replace(result, deconvolved=0 * result.deconvolved)

    def pass_time(self, frames: int) -> None:
        """Account for frames that never reached the loop."""
        if frames > 0:
            self.tick += frames
            singly = min(frames, self._lag - len(self._gap))  # these decide the last frames before the gap
            self._gap += [self._skip(1) for _ in range(singly)]
            if frames > singly:
                self._skip(frames - singly)

    def _skip(self, count: int) -> FrameResult:
        result = self.take(self.source.skip(count))
        self._unreported = list(result.changes)
        return result

    def take_gap(self) -> tuple[FrameResult, ...]:
        gap, self._gap = tuple(self._gap), []
        return gap

    def take(self, result: FrameResult) -> FrameResult:
        """Follow a result's changes. Return it with those of any gap before it, which has no report."""
        self._last = result
        if self._named and (result.changes or self._has_other_ids(result)):
            self._follow(result)
        if self._unreported:
            result = dataclasses.replace(result, changes=(*self._unreported, *result.changes))
            self._unreported = []
        return result

    def _has_other_ids(self, result: FrameResult) -> bool:
        if self._ids is None:  # a source may not know its cells before it has seen a frame
            return result.status != "skipped"
        return result.cell_ids is not self._ids and not np.array_equal(result.cell_ids, self._ids)

    def _follow(self, result: FrameResult) -> None:
        self._ids = result.cell_ids
        row_of = dict(zip(result.cell_ids.tolist(), range(len(result.cell_ids)), strict=True))
        for owner, named in self._named:
            if missing := named.follow(result.changes, row_of):
                ids = ", ".join(map(str, missing))
                cells = f"cell {ids}, which does" if len(missing) == 1 else f"cells {ids}, which do"
                self._warn(f"{owner} names {cells} not exist at frame {result.index}.")

    def skip_after_failure(self) -> FrameResult:
        """A result for a frame whose analysis raised, even if the source can no longer give one."""
        try:
            return self.take(self.source.skip())
        except Exception:
            return self.take(self.unseen(1))

    def unseen(self, offset: int) -> FrameResult:
        """A result for the frame that lies `offset` from the newest, made without the source."""
        if self._last is None:
            return unseen_result(0, np.empty(0, np.int64))
        return unseen_result(max(self._last.index + offset, 0), self._last.cell_ids)
