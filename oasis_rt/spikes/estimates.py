"""First estimates from whole traces: noise, drift and AR coefficients.

Each function takes a block of traces, one in each row, with NaN for a missing sample.
"""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

MIN_SAMPLES = 10
_RESTING_QUANTILE = 0.15  # cells are taken to rest for at least this share of any window
_BINS_PER_HALF_WINDOW = 60
_LAGS = 8


def spectral_noise(y: Floats, weights: Floats | None) -> Floats:
    """The noise's standard deviation at weight 1, from the upper half of the power spectrum."""
    present = ~np.isnan(y)
    if weights is None and present.all():
        return _noise_of_steps(np.diff(y))
    noise = np.full(len(y), np.nan)
    for i in np.flatnonzero(present.sum(axis=1) >= MIN_SAMPLES):
        steps = np.diff(y[i, present[i]])  # white noise stays white when its gaps are closed
        if weights is not None:
            variance = 1 / weights[i, present[i]]
            steps /= np.sqrt((variance[1:] + variance[:-1]) / 2)
        noise[i] = _noise_of_steps(steps)
    return noise


def _noise_of_steps(steps: Floats) -> Floats:
    """Differencing keeps slow power from leaking into the band; its gain is divided out again."""
    from scipy import fft

    size = fft.next_fast_len(steps.shape[-1], real=True)
    band = slice(size // 4, None)
    spectrum = fft.rfft(steps, size)[..., band]
    gain = 2 - 2 * np.cos(2 * np.pi * fft.rfftfreq(size)[band])
    return np.sqrt(np.mean((spectrum.real**2 + spectrum.imag**2) / gain, axis=-1) / steps.shape[-1])


def count_knots(length: int, window: float) -> int:
    """How many knots a baseline needs, for a window in frames. One knot is a constant."""
    if length < window / 2:
        return 1
    return max(round(min(2 * length / window, length / 4)), 3) + 1


def resting_level(y: Floats, n_knots: int) -> Floats:
    """The values, at evenly spaced knots, of a line that runs through each trace's quiet stretches.

    Each inner knot is a low quantile of the window between its neighbours, and the ends are
    extrapolated. On a slope such a quantile is biased, so it is taken again of what is left.
    """
    halves = max(n_knots - 1, 1)
    per_half = min(_BINS_PER_HALF_WINDOW if n_knots > 1 else 1000, y.shape[1] // halves)
    floor = np.fmin.reduce(y, axis=1, keepdims=True)  # taken out so that a constant comes back exactly
    binned = _binned(y - floor, halves * per_half)
    if n_knots == 1:
        return floor + _low_quantile(binned)[:, None]
    knots = np.zeros((len(y), n_knots))
    for _ in range(3):
        left = binned - through_knots(knots, binned.shape[1])
        windows = np.lib.stride_tricks.sliding_window_view(left, 2 * per_half, axis=1)[:, ::per_half]
        inner = knots[:, 1:-1] + _low_quantile(windows)
        _bridge_gaps(inner)
        knots = np.pad(inner, ((0, 0), (1, 1)), mode="reflect", reflect_type="odd")
    return floor + knots


def through_knots(knots: Floats, length: int) -> Floats:
    """Interpolate linearly, at the centres of `length` equal steps from the first knot to the last."""
    if knots.shape[1] == 1:
        return np.broadcast_to(knots, (len(knots), length))
    position = (np.arange(length) + 0.5) * ((knots.shape[1] - 1) / length)
    before = position.astype(np.intp)
    return knots.take(before, axis=1) + np.diff(knots).take(before, axis=1) * (position - before)


def _binned(y: Floats, n_bins: int) -> Floats:
    starts = np.arange(n_bins) * y.shape[1] // n_bins
    present = ~np.isnan(y)
    sums = np.add.reduceat(np.where(present, y, 0), starts, axis=1)
    return sums / np.add.reduceat(present, starts, axis=1, dtype=np.intp)


def _low_quantile(values: Floats) -> Floats:
    """Along the last axis, ignoring NaN. `np.nanquantile` would loop over the rows in Python."""
    rank = (_RESTING_QUANTILE * np.sum(~np.isnan(values), axis=-1, keepdims=True)).astype(np.intp)
    return np.take_along_axis(np.sort(values), rank, axis=-1)[..., 0]


def _bridge_gaps(knots: Floats) -> None:
    missing = np.isnan(knots)
    for i in np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1)):
        known = np.flatnonzero(~missing[i])
        knots[i] = np.interp(np.arange(knots.shape[1]), known, knots[i, known])


def autocovariance(y: Floats) -> Floats:
    """At lags 0 to `_LAGS`, each over the pairs of samples that are present; 0 if there are none."""
    present = ~np.isnan(y)
    centred = np.where(present, y, 0)
    centred -= centred.sum(axis=1, keepdims=True) / present.sum(axis=1, keepdims=True)
    centred *= present
    columns = []
    for lag in range(_LAGS + 1):
        stop = y.shape[1] - lag
        pairs = stop if present.all() else np.sum(present[:, lag:] & present[:, :stop], axis=1)
        columns.append(np.einsum("ij,ij->i", centred[:, lag:], centred[:, :stop]) / np.maximum(pairs, 1))
    return np.stack(columns, axis=1)


def is_correlated(covariance: Floats, samples: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Whether the first lags stand three standard errors above those of white noise."""
    return covariance[:, 1:3].sum(axis=1) > 3 * np.sqrt(2 / samples) * covariance[:, 0]


def yule_walker(covariance: Floats, order: int) -> Floats:
    """The least-squares AR coefficients, shape (n, order). They may be unstable or complex.

    Lag 0 is left out, since it holds the noise as well.
    """
    covariance = np.nan_to_num(covariance, posinf=0, neginf=0)
    lags = np.arange(order + 1, _LAGS + 1)
    earlier = covariance[:, lags[:, None] - np.arange(1, order + 1)]
    return (np.linalg.pinv(earlier) @ covariance[:, lags, None])[..., 0]
