"""The running state of each kind of rule. Times here are counted in frames."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from oasis_rt.loop.rules.following import NamedCells
from oasis_rt.pulse import Pulse
from oasis_rt.result import FrameResult

ROUNDING = 1e-6  # so that 0.1 s at 30 Hz is three frames, whichever way the product is rounded


class Hit(NamedTuple):
    cells: tuple[int, ...]
    pulse: Pulse | None = None  # None: the rule's own


class Condition(ABC):
    named: NamedCells | None

    def __init__(self, cells: Sequence[int] | None) -> None:
        self.named = None if cells is None else NamedCells(cells)

    @abstractmethod
    def test(self, result: FrameResult, tick: int, decoded: Mapping[str, float]) -> Hit | None:
        """Called for each analysed frame, during the refractory time too. `tick` is its frame time."""

    def _watched_ids(self, result: FrameResult) -> tuple[int, ...]:
        return () if self.named is None else _distinct(result.cell_ids[self.named.rows])


def _distinct(ids: NDArray[np.int64]) -> tuple[int, ...]:
    return tuple(sorted(set(ids.tolist())))


class Spike(Condition):
    def test(self, result: FrameResult, tick: int, decoded: Mapping[str, float]) -> Hit | None:
        rows = slice(None) if self.named is None else self.named.rows
        fired = result.fired[rows]
        return Hit(_distinct(result.cell_ids[rows][fired])) if np.count_nonzero(fired) else None


class Coinciding(Spike):
    def __init__(self, cells: Sequence[int] | None, at_least: int, window: float) -> None:
        super().__init__(cells)
        self._at_least, self._window = at_least, window + ROUNDING
        self._last_spikes: dict[int, int] = {}  # tick, by cell id

    def test(self, result: FrameResult, tick: int, decoded: Mapping[str, float]) -> Hit | None:
        if (spiking := super().test(result, tick, decoded)) is None:
            return None
        recent = {cell: then for cell, then in self._last_spikes.items() if tick - then <= self._window}
        self._last_spikes = recent | dict.fromkeys(spiking.cells, tick)
        if len(self._last_spikes) < self._at_least:
            return None
        cells, count = self._count(result)
        if count < self._at_least:
            return None
        self._last_spikes = {}
        return Hit(tuple(sorted(cells)))

    def _count(self, result: FrameResult) -> tuple[set[int], int]:
        """Only ids that still exist count, so merged cells count once. So do the parts of a split cell."""
        if self.named is None:
            cells = self._last_spikes.keys() & result.cell_ids.tolist()
            return cells, len(cells)
        parts = zip(result.cell_ids[self.named.rows].tolist(), self.named.owners.tolist(), strict=True)
        active = [(cell, owner) for cell, owner in parts if cell in self._last_spikes]
        cells = {cell for cell, _ in active}
        return cells, min(len(cells), len({owner for _, owner in active}))


class Level:
    """One number per frame. It is NaN, and so fires nothing, while none of its cells has a value."""

    def __init__(
        self,
        cells: Sequence[int] | None,
        weights: Sequence[float] | None,
        decoded: str | None,
        signal: str,
        smoothing: float,
    ) -> None:
        self.named = None if cells is None else NamedCells(cells)
        self._weights = None if weights is None else np.array(weights)
        self._decoded, self._signal = decoded or "", signal
        self._memory = math.exp(-1 / smoothing) if smoothing else 0.0
        self._smooth: float | None = None

    def step(self, result: FrameResult, decoded: Mapping[str, float]) -> float:
        level = self._measure(result, decoded)
        if math.isfinite(level):
            previous = level if self._smooth is None else self._smooth
            self._smooth = level + self._memory * (previous - level)
            return self._smooth
        return math.nan

    def _measure(self, result: FrameResult, decoded: Mapping[str, float]) -> float:
        if self.named is None:
            return decoded[self._decoded]
        values = self.named.mean(getattr(result, self._signal))
        known = np.isfinite(values)
        values = values[known]
        if not values.size:
            return math.nan
        return float(values.sum() / values.size if self._weights is None else values @ self._weights[known])


class Beyond(Condition):
    """True while the level is above the bound (`sign` 1) or below it (-1)."""

    def __init__(self, level: Level, sign: int, bound: float) -> None:
        self.named, self._level, self._sign, self._bound = level.named, level, sign, bound

    def test(self, result: FrameResult, tick: int, decoded: Mapping[str, float]) -> Hit | None:
        beyond = self._sign * (self._level.step(result, decoded) - self._bound) > 0
        return Hit(self._watched_ids(result)) if beyond else None


class Crossing(Beyond):
    """True once per excursion. Frames that were not analysed neither count towards the hold nor end it."""

    def __init__(self, level: Level, sign: int, threshold: float, reset: float, hold: float) -> None:
        super().__init__(level, sign, threshold)
        self._reset, self._frames_needed = reset, math.ceil(hold - ROUNDING) + 1
        self._frames_beyond, self._spent = 0, False

    def test(self, result: FrameResult, tick: int, decoded: Mapping[str, float]) -> Hit | None:
        level = self._level.step(result, decoded)
        self._frames_beyond = self._frames_beyond + 1 if self._sign * (level - self._bound) > 0 else 0
        if self._sign * (level - self._reset) <= 0:
            self._spent = False
        if self._spent or self._frames_beyond < self._frames_needed:
            return None
        self._spent = True
        return Hit(self._watched_ids(result))


class Calling(Condition):
    def __init__(self, function: Callable[[FrameResult], object], cells: Sequence[int] | None) -> None:
        super().__init__(cells)
        self._function = function
        self._ids = np.array(cells or (), np.int64)
        self._ids.flags.writeable = False

    def test(self, result: FrameResult, tick: int, decoded: Mapping[str, float]) -> Hit | None:
        answer = self._function(result if self.named is None else self._narrow(result, self.named))
        if isinstance(answer, Pulse):
            return Hit(self._watched_ids(result), answer)
        if answer is not None and not isinstance(answer, bool | np.bool_):
            raise TypeError(f"it must return True, False or a Pulse, not {type(answer).__name__}")
        return Hit(self._watched_ids(result)) if answer else None

    def _narrow(self, result: FrameResult, named: NamedCells) -> FrameResult:
        return dataclasses.replace(
            result,
            cell_ids=self._ids,
            fluorescence=named.mean(result.fluorescence),
            spikes=named.mean(result.spikes),
            deconvolved=named.mean(result.deconvolved),
            fired=named.mean(result.fired) > 0,
        )
