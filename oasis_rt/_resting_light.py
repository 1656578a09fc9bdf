"""Follows each cell's resting light, a few cells at a time. It is what turns noise units into dF/F."""

import math

import numpy as np
from numpy.typing import NDArray

from oasis_rt._stages import Stages
from oasis_rt.cells.profile import Profile
from oasis_rt.result import RestingLight

STEP_S, STEP_FRAMES = 0.5, 8  # between two updates, each of which a record stores; whichever is longer
LONGEST_ROUND_S = 20.0  # in which every cell has its turn; a young baseline is read more often


class RestingLights:
    """A cell's light is the mean of its pixels, weighted by its footprint."""

    def __init__(self, stages: Stages, *, frame_rate: float, sign: int) -> None:
        self.period = max(STEP_FRAMES, round(STEP_S * frame_rate))  # frames
        self._stages, self._sign = stages, sign
        self._most_steps = LONGEST_ROUND_S * frame_rate / self.period
        self._levels, self._units = np.full((2, stages.population.footprints.capacity), np.nan)  # by slot
        self._measured: dict[int, Profile] = {}  # by slot: the footprint that was last used
        self._n_steps = self._next = 0

    def of(self, slots: NDArray[np.intp], dark_level: float) -> RestingLight:
        units = self._units[slots] * self._stages.seudo.noise
        return RestingLight(levels=self._levels[slots], units=units, dark_level=dark_level)

    def step(self, slots: NDArray[np.intp]) -> None:
        """Measure the cells whose footprints have changed, and those whose turn it is."""
        self._n_steps += 1
        count = math.ceil(slots.size / min(max(self._n_steps / 4, 1), self._most_steps))
        due = slots.take(np.arange(self._next, self._next + count), mode="wrap").tolist()
        self._next = (self._next + count) % max(slots.size, 1)
        sources, measured = self._stages.population.sources, self._measured
        changed = (s for s in slots.tolist() if s in sources and sources[s].profile is not measured.get(s))
        self.measure([slot for slot in {*due, *changed} if slot in sources])

    def measure(self, slots: list[int]) -> None:
        sources, activity = self._stages.population.sources, self._stages.activity
        baseline, precision = activity.baseline, activity.precision
        for slot in slots:
            profile = self._measured[slot] = sources[slot].profile
            weights, window = profile.values, profile.window.slices
            light, area = float(np.vdot(weights, baseline[window])), float(weights.sum())
            seen_area = area
            if math.isnan(light):
                seen = np.isfinite(baseline[window])
                light, seen_area = float(weights[seen] @ baseline[window][seen]), float(weights[seen].sum())
            whitened = weights * precision[window]
            self._levels[slot] = self._sign * light / seen_area if seen_area else math.nan
            # An amplitude of 1 is `weights` over the norm of `whitened`, and `weights` has unit norm.
            self._units[slot] = self._sign / (area * math.sqrt(np.vdot(whitened, whitened)))
