"""The convex problem behind the estimate, in units of the noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from oasis_rt.dendrite._kernels import Operator, Sweeper

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Sampling:
    """When and where measurements were taken, in order of frame, and how each shape of event shows there."""

    shapes: sparse.csr_array  # (nodes, shapes)
    frames: Indices
    nodes: Indices
    n_frames: int

    def operator(self, g: float) -> Operator:
        starts = np.searchsorted(self.frames, np.arange(self.n_frames + 1)).astype(np.int64)
        return Operator(self.shapes, starts, self.nodes, g)

    def sweeper(self) -> Sweeper:
        return Sweeper(self.shapes[self.nodes].tocsc(), self.frames, self.n_frames)

    def no_events(self) -> Floats:
        return np.zeros((self.n_frames, self.shapes.shape[1]))

    def visibility(self, g: float) -> Floats:
        """How many standard deviations of noise a unit event of each shape stands out by, over its decay."""
        return np.sqrt(self._information / (1 - g * g))

    @cached_property
    def _information(self) -> Floats:
        """Each shape's squared heights, summed over the sites of an average frame.

        Sites count by their height rather than its square, and never for less than evenly spread sites
        would. Otherwise a shape that is seen only at its edge would be cheap, and could grow huge.
        """
        area = self.shapes.sum(axis=0)
        visits = np.bincount(self.nodes, minlength=self.shapes.shape[0])
        seen = np.maximum(self.shapes.T @ visits, area * visits.mean()) / self.n_frames
        return seen * self.shapes.power(2).sum(axis=0) / area


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `|values - A @ events|**2 / 2 + sum(penalty * events)` over `events >= 0`."""

    sampling: Sampling
    values: Floats
    g: float
    penalty: Floats  # (frames, shapes)

    @cached_property
    def operator(self) -> Operator:
        return self.sampling.operator(self.g)

    def residual(self, events: Floats) -> Floats:
        return self.values - self.operator.predict(events)

    def objective(self, events: Floats) -> float:
        return float(np.square(self.residual(events)).sum() / 2 + (self.penalty * events).sum())

    def gradient(self, events: Floats) -> Floats:
        return self.penalty - self.operator.correlate(self.residual(events))

    def improve(self, events: Floats, sweeper: Sweeper, sweeps: int) -> Floats:
        """Move `events` towards the minimum, in place, and return the residual."""
        residual = self.residual(events)
        sweeper.sweep(self.g, self.penalty, events, residual, sweeps)
        return residual


def decayed(events: Floats, g: float) -> Floats:
    """The levels `w[t] = g * w[t-1] + events[t]`."""
    levels = events.copy()
    for frame in range(1, len(levels)):
        levels[frame] += g * levels[frame - 1]
    return levels
