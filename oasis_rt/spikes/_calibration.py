"""Complete the table of parameters for a block of traces with whatever the caller left open."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from oasis_rt.spikes import _batch, estimates, kinetics
from oasis_rt.spikes._batch import BASELINE, FLAGS, G1, G2, LAM, NOISE, THRESHOLD
from oasis_rt.spikes.estimates import Floats

THRESHOLD_SD = 2.0  # the evidence that a spike needs at the default penalty
SPIKE_COST = 5.0  # of each spike, in the information criterion that chooses the rise time
TYPICAL_DECAY_S = 0.5
DECAY_LIMITS_S = (0.03, 20.0)
SHORTEST_DECAY_FRAMES = 0.25


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """What is to be estimated, and how."""

    frame_rate: float | None
    find_g: bool
    optimize_g: bool
    order: int | None
    find_noise: bool
    find_lam: bool
    n_knots: int  # of the baseline; 0 if it is given

    def run(
        self, y: Floats, weights: Floats | None, table: Floats, scratch: tuple[Floats, Floats]
    ) -> tuple[Floats, Floats | None]:
        """Fill in `table`. Returns `y` without its drift, and the drift's knots."""
        usable = np.isfinite(y) if weights is None else np.isfinite(y) & (weights > 0)
        samples = usable.sum(axis=1)
        _flag(table, samples == 0, _batch.NO_SAMPLES)
        _flag(table, (samples > 0) & (samples < estimates.MIN_SAMPLES), _batch.TOO_SHORT)
        knots = None
        with np.errstate(all="ignore"):  # rows that fail turn to NaN, and are flagged
            clean = y if usable.all() else np.where(usable, y, np.nan)
            if self.n_knots:
                knots = estimates.resting_level(clean, self.n_knots)
                drift = estimates.through_knots(knots, y.shape[1])
                y, clean = y - drift, clean - drift
                table[:, BASELINE] = 0
            if self.find_noise:
                table[:, NOISE] = estimates.spectral_noise(clean, weights)
            if self.find_g or self.optimize_g or self.find_lam or self.n_knots:
                self._first_guess(estimates.autocovariance(clean), samples, table)
                self._refine(y, weights, table, scratch)
        return y, knots

    def _frames(self, seconds: float) -> float:
        return seconds * (self.frame_rate or 30.0)

    def _first_guess(self, covariance: Floats, samples: NDArray[np.intp], table: Floats) -> None:
        correlated = estimates.is_correlated(covariance, samples)
        # Where the trace may be all noise, ask for evidence that noise gives less than once in it.
        table[:, THRESHOLD] = np.where(correlated, THRESHOLD_SD, np.sqrt(2 * np.log(samples)))
        if self.find_g or self.optimize_g:
            _flag(table, ~correlated, _batch.UNCORRELATED)
        if not self.find_g:
            return
        table[:, G1], table[:, G2] = math.exp(-1 / self._frames(TYPICAL_DECAY_S)), 0
        if self.optimize_g:
            return
        g1 = estimates.yule_walker(covariance, 1)[:, 0]
        limits = np.exp(-1 / np.array(self._decay_limits()))
        table[correlated, G1] = np.clip(g1, *limits)[correlated]
        first_order = correlated
        if self.order == 2:
            g = estimates.yule_walker(covariance, 2)
            valid = correlated & np.array([kinetics.fault_of(*row) is None for row in g.tolist()])
            table[valid, G1 : G2 + 1] = g[valid]
            first_order = correlated & ~valid
            _flag(table, first_order, _batch.NO_SECOND_ORDER)
        _flag(table, first_order & (table[:, G1] != g1), _batch.DECAY_AT_LIMIT)

    def _decay_limits(self) -> tuple[float, float]:
        if self.frame_rate is None:
            return SHORTEST_DECAY_FRAMES, 2000.0
        shortest, longest = map(self._frames, DECAY_LIMITS_S)
        return max(shortest, SHORTEST_DECAY_FRAMES), max(longest, 2.0)

    def _refine(
        self, y: Floats, weights: Floats | None, table: Floats, scratch: tuple[Floats, Floats]
    ) -> None:
        lam = table[:, LAM].copy()
        shortest, longest = self._decay_limits()
        _batch.calibrate(
            y,
            weights,
            table,
            *scratch,
            self.n_knots > 0,
            {
                "first_order": self.optimize_g and self.order != 2,
                "second_order": self.optimize_g and self.order != 1,
                "shortest_decay": shortest,
                "longest_decay": longest,
                "spike_cost": SPIKE_COST,
            },
        )
        if not self.find_lam:
            table[:, LAM] = lam


def _flag(table: Floats, rows: NDArray[np.bool_], flag: int) -> None:
    table[rows, FLAGS] = table[rows, FLAGS].astype(int) | flag
