"""The decoder's causal filters, and ridge regression on them in memory that does not grow with time."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

FOLDS = 5
_RIDGES = np.logspace(-5, 2, 15)  # per frame, on features of unit variance
_BLOCK = 512  # frames


class Filters:
    """Each cell's departure from its mean, through one leaky integrator per time constant.

    A frame without any value repeats the last one. A cell without a value counts as at its mean.
    """

    def __init__(self, means: Floats, time_constants: Sequence[float], frame_rate: float) -> None:
        self._means = means
        self._memory = np.array([[np.exp(-1 / (tau * frame_rate)) if tau else 0.0] for tau in time_constants])
        self._state = np.zeros((len(time_constants), len(means)))
        self._input = np.zeros(len(means))
        self._tick: int | None = None

    def step(self, values: Floats | None, tick: int) -> Floats | None:
        """The features at frame `tick`, valid until the next call; None before the first value."""
        if self._tick is not None and tick > self._tick + 1:
            self._relax(self._memory ** (tick - self._tick - 1))
        if values is not None and (known := np.isfinite(values)).any():
            self._input = np.where(known, values - self._means, 0.0)
        elif self._tick is None:
            return None
        self._tick = tick
        self._relax(self._memory)
        return self._state.ravel()

    def _relax(self, memory: Floats) -> None:
        self._state -= self._input
        self._state *= memory
        self._state += self._input

    def blocks(
        self, traces: NDArray[np.floating], ticks: NDArray[np.int64]
    ) -> Iterator[tuple[slice, Floats]]:
        """The (frames, features) of (cells, frames) `traces`, a block at a time."""
        for start in range(0, len(ticks), _BLOCK):
            span = slice(start, start + _BLOCK)
            rows = np.full((len(ticks[span]), self._state.size), np.nan)
            for row, values, tick in zip(rows, traces[:, span].T, ticks[span].tolist(), strict=True):
                if (features := self.step(values, tick)) is not None:
                    row[:] = features
            yield span, rows


def fit_ridge(
    blocks: Iterator[tuple[slice, Floats]], targets: Floats, usable: NDArray[np.bool_]
) -> tuple[Floats, Floats]:
    """Return (outputs, 1 + features) coefficients, intercept first, and each output's held-out R squared.

    Each output gets the penalty that best predicts stretches of time that were left out of the fit.
    Frames left out at random would be given away by their neighbours.
    """
    centres = targets[:, usable].mean(axis=1)
    moments = _moments(blocks, targets - centres[:, None], usable)
    total, n_outputs = moments.sum(axis=0), len(targets)
    errors = sum(_squared_errors(_solve(total - fold, n_outputs), fold) for fold in moments)
    best, outputs = np.argmin(errors, axis=0), np.arange(n_outputs)
    coefficients = _solve(total, n_outputs)[best, :, outputs]
    coefficients[:, 0] += centres
    return coefficients, 1 - np.min(errors, axis=0) / total.diagonal()[-n_outputs:]


def _moments(blocks: Iterator[tuple[slice, Floats]], targets: Floats, usable: NDArray[np.bool_]) -> Floats:
    """For each stretch of time, the sums of products of the columns [1, features, targets]."""
    folds = np.where(usable, (np.cumsum(usable) - 1) * FOLDS // usable.sum(), -1)
    moments = np.empty(0)
    for span, features in blocks:
        rows = np.column_stack([np.ones(len(features)), features, targets[:, span].T])
        if not moments.size:
            moments = np.zeros((FOLDS, rows.shape[1], rows.shape[1]))
        for fold in set(folds[span].tolist()) - {-1}:
            chosen = rows[folds[span] == fold]
            moments[fold] += chosen.T @ chosen
    return moments


def _solve(moments: Floats, n_outputs: int) -> Floats:
    """(ridges, 1 + features, outputs): one eigendecomposition serves every penalty."""
    means = moments[0, 1:] / moments[0, 0]
    covariance = moments[1:, 1:] / moments[0, 0] - np.outer(means, means)
    x, y = slice(None, -n_outputs), slice(-n_outputs, None)
    variances = covariance.diagonal()[x]
    scales = 1 / np.sqrt(np.where(variances > 1e-12 * variances.max(), variances, np.inf))[:, None]
    strengths, axes = np.linalg.eigh(scales * covariance[x, x] * scales.T)
    projected = axes.T @ (scales * covariance[x, y])
    weights = scales * (axes @ (projected / (strengths[:, None] + _RIDGES[:, None, None])))
    return np.concatenate([(means[y] - means[x] @ weights)[:, None], weights], axis=1)


def _squared_errors(coefficients: Floats, moments: Floats) -> Floats:
    """(ridges, outputs) sums of squared errors over the frames that gave `moments`."""
    n = coefficients.shape[1]
    cross = (coefficients * (moments[:n, :n] @ coefficients - 2 * moments[:n, n:])).sum(axis=1)
    return cross + moments.diagonal()[n:]
