"""Statistics of trials, in which NaN is a missing value.

Calcium is far from Gaussian, and cells are many and correlated. So a p-value comes from drawing the trials'
labels anew, and compares each cell with the most extreme of all cells in each draw.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import special

Floats = NDArray[np.float64]

DRAWS, DRAWS_AT_ONCE = 2000, 100
QUANTILE = 0.975  # of the ends of a confidence interval


class Moments:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.count, self.sum, self._squares = np.zeros((3, *shape))

    @classmethod
    def of(cls, trials: Floats) -> "Moments":
        moments = cls(trials.shape[1:])
        for trial in trials:
            moments.add(trial)
        return moments

    def add(self, trial: Floats) -> None:
        seen = np.isfinite(trial)
        values = np.where(seen, trial, 0)
        self.count += seen
        self.sum += values
        self._squares += values * values

    @property
    def mean(self) -> Floats:
        return _ratio(self.sum, self.count)

    @property
    def variance_of_mean(self) -> Floats:
        return _ratio(np.maximum(self._squares - self.sum * self.mean, 0), self.count * (self.count - 1))

    @property
    def margin(self) -> Floats:
        """Half of the confidence interval of the mean."""
        counts, inverse = np.unique(self.count, return_inverse=True)
        factors = special.stdtrit(np.maximum(counts - 1, 1), QUANTILE)
        return factors[inverse].reshape(self.count.shape) * np.sqrt(self.variance_of_mean)


def mean_seen(values: Floats) -> Floats:
    """Along the last axis."""
    seen = np.isfinite(values)
    return _ratio(values.sum(axis=-1, where=seen), seen.sum(axis=-1))


def pooled(first: Moments, second: Moments) -> Floats:
    """The mean of both groups, where both have a value."""
    return _ratio(first.sum + second.sum, (first.count + second.count) * (first.count * second.count > 0))


def against_zero(scores: Floats) -> tuple[Floats, Floats, Floats]:
    """Each column's mean, its margin and its p-value, from drawing the signs of the rows."""
    moments = Moments.of(scores)
    p = _p_values(scores, np.ones(len(scores)), lambda rng, signs: rng.choice([-1.0, 1.0], signs.shape))
    return moments.mean, moments.margin, np.where(moments.count > 1, p, np.nan)


def between_groups(scores: Floats, is_first: NDArray[np.bool_]) -> tuple[Floats, Floats, Floats]:
    """Each column's difference of means, Welch's margin for it, and its p-value from shuffling the rows."""
    groups = Moments.of(scores[is_first]), Moments.of(scores[~is_first])
    variance = groups[0].variance_of_mean + groups[1].variance_of_mean
    spread = np.sum([_ratio(each.variance_of_mean**2, each.count - 1) for each in groups], axis=0)
    margin = special.stdtrit(_ratio(variance**2, spread), QUANTILE) * np.sqrt(variance)
    p = _p_values(
        scores - pooled(*groups), is_first.astype(float), lambda rng, labels: rng.permuted(labels, axis=1)
    )
    return groups[0].mean - groups[1].mean, margin, np.where(np.isfinite(variance), p, np.nan)


def _p_values(
    scores: Floats, labels: Floats, draw: Callable[[np.random.Generator, Floats], Floats]
) -> Floats:
    """The statistic is the labels' product with a column, which has the same spread for all once scaled."""
    scores = np.nan_to_num(_ratio(scores, np.sqrt(np.nansum(scores**2, axis=0))))
    rng, many = np.random.default_rng(0), np.tile(labels, (DRAWS_AT_ONCE, 1))
    extremes = np.concatenate(
        [np.abs(draw(rng, many) @ scores).max(axis=1, initial=0) for _ in range(DRAWS // DRAWS_AT_ONCE)]
    )
    as_extreme = extremes >= np.abs(labels @ scores)[:, None] - 1e-9
    return (1 + as_extreme.sum(axis=1)) / (1 + DRAWS)


def _ratio(above: Floats, below: NDArray[np.number]) -> Floats:
    return above / np.where(below > 0, below, np.nan)
