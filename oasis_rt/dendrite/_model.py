"""What stays the same from frame to frame: the basis, the indicator and the prior."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from oasis_rt import _checks
from oasis_rt.dendrite._problem import Floats
from oasis_rt.dendrite.tree import Tree


@dataclass(frozen=True, kw_only=True)
class Stimuli:
    """How a known stimulus lowers the penalty."""

    frame_rate: float
    duration: float  # seconds
    factor: float

    @property
    def n_frames(self) -> int:
        return 1 + round(self.duration * self.frame_rate)

    def relief(self, times: ArrayLike | None, n_frames: int) -> Floats:
        """The factor on each frame's penalty."""
        seconds = np.ravel(np.asarray(() if times is None else times, np.float64))
        starts = np.round(seconds * self.frame_rate)
        if (outside := seconds[~((starts >= 0) & (starts < n_frames))]).size:
            raise ValueError(
                f"The stimulus at {outside[0]:g} s lies outside the recording, "
                f"which runs from 0 to {(n_frames - 1) / self.frame_rate:g} s"
            )
        relief = np.ones(n_frames)
        for start in starts.astype(int):
            relief[start : start + self.n_frames] = self.factor
        return relief


def checked_stimuli(frame_rate: float, duration: float, factor: float) -> Stimuli:
    if _checks.positive("stimulus_factor", factor) > 1:
        raise ValueError(f"stimulus_factor lowers the penalty, so it must be at most 1, not {factor}")
    duration = _checks.non_negative("stimulus_duration", duration)
    return Stimuli(frame_rate=frame_rate, duration=duration, factor=factor)


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    tree: Tree
    frame_rate: float
    basis: sparse.csr_array  # (nodes, bumps)
    event_shapes: sparse.csr_array  # (bumps, shapes)
    shapes: sparse.csr_array  # their product
    g: float
    noise: float
    baseline: Floats  # of each node
    penalty: Floats  # of each shape, in noise units
    discounts: Floats  # the factors that `penalty` already includes
    stimuli: Stimuli
