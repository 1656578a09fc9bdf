"""Offline deconvolution of whole traces: `deconvolve`."""

import warnings
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oasis_rt import _checks
from oasis_rt.spikes import _arguments, _batch, kinetics
from oasis_rt.spikes._batch import FAILED, G2
from oasis_rt.spikes._blocks import Job
from oasis_rt.spikes._calibration import Calibration
from oasis_rt.spikes._fit import Deconvolution

__all__ = ["Deconvolution", "deconvolve"]

_FLOAT64 = np.dtype(np.float64)
_INVERTED = (
    'The transients seem to point down. If the indicator dims, set polarity="negative" (--polarity negative)'
)
_UPRIGHT = "The transients seem to point up, but the polarity is set to negative"


def deconvolve(
    y: ArrayLike,
    *,
    frame_rate: float | None = None,
    g: ArrayLike | None = None,
    decay_time: float | None = None,
    rise_time: float | None = None,
    indicator: str | None = None,
    order: Literal[1, 2] | None = None,
    optimize_g: bool | None = None,
    lam: ArrayLike | None = None,
    noise: ArrayLike | Literal["auto"] | None = None,
    s_min: ArrayLike | None = None,
    baseline: ArrayLike | None = None,
    baseline_window: float = 60.0,
    weights: ArrayLike | None = None,
    polarity: _checks.Polarity = "positive",
    threads: int | None = None,
) -> Deconvolution:
    """Infer calcium and spikes from fluorescence. Whatever is not given is estimated for each trace.

    Minimises `sum(weights * (y - baseline - c)**2) / 2 + lam * sum(s)` subject to
    `s[t] = c[t] - g1 * c[t-1] - g2 * c[t-2] >= 0`.

    Parameters
    ----------
    y
        One trace of shape (T,), or one in each row of (N, T). NaN is a missing sample.
    frame_rate
        In hertz. Needed for settings in seconds; without it an estimated baseline is constant.
    g, decay_time, rise_time, indicator
        The kinetics: as `g` or `(g1, g2)`, as time constants in seconds, or by a name such as "GCaMP6f".
    order
        Of an estimated model: 1 has no rise time, 2 has one. By default each trace decides.
    optimize_g
        Whether to fit the kinetics to the trace; by default, only if none are given. With False and
        none given, they come from the autocovariance.
    lam
        The penalty. By default it is set from the noise, or is 0 if `s_min` is given.
    noise
        In place of `lam`: find the sparsest fit whose residual has this standard deviation.
        "auto" takes it from the power spectrum.
    s_min
        Every spike is either 0 or at least this large, in the units of `y`.
    baseline
        A known baseline, which may also be shaped like `y`.
    baseline_window
        An estimated baseline follows changes slower than this, in seconds. `math.inf` keeps it constant.
    weights
        Inverse variances up to a factor, shaped (T,) or like `y`. A weight of 0 is a missing sample.
    polarity
        "negative" if activity lowers the signal. Then `y = baseline - calcium + noise`.
    threads
        How many traces to solve at once; by default one for each processor, up to 8.

    `g`, `lam`, `noise`, `s_min` and `baseline` may each hold one value for each trace.

    A single trace that cannot be fitted raises ValueError. In a matrix its row is NaN, with a warning.
    """
    y = _arguments.checked_traces(y)
    is_negative = polarity != "positive" and _checks.polarity(polarity) == "negative"
    if is_negative:
        y = _arguments.checked_traces(-1.0 * y)
        if baseline is not None:
            baseline = -1.0 * _arguments.checked_values("baseline", baseline, -np.inf)
    shape = y.shape
    n, length = shape if len(shape) == 2 else (1, *shape)
    if frame_rate is not None:
        frame_rate = _checks.positive("frame_rate", frame_rate)
    if threads is not None:
        threads = _checks.whole("threads", threads, minimum=1)
    if weights is not None:
        weights = _arguments.checked_weights(weights, (n, length))
    if not (decay_time is rise_time is indicator is None):
        g = kinetics.given_g(
            g=g, frame_rate=frame_rate, decay_time=decay_time, rise_time=rise_time, indicator=indicator
        )
    if lam is not None and noise is not None:
        raise ValueError("Give lam or noise, not both: each of them sets the sparsity")
    if s_min is not None and lam is None and noise is None and np.any(s_min):
        lam = 0.0
    find_lam = lam is None and noise is None
    auto_noise = isinstance(noise, str) and noise == "auto"
    baseline, drift = _arguments.split_baseline(baseline, y)
    table = _arguments.table_of(n, g, lam, None if auto_noise else noise, baseline, s_min)
    if order is not None or optimize_g:
        order = _arguments.checked_order(order, None if g is None else table[:, G2], bool(optimize_g))

    calibration = None
    if g is None or baseline is None or optimize_g or auto_noise or find_lam:
        _arguments.check_long_enough(length)
        if baseline is None and _arguments.looks_inverted(y.reshape(n, length)):
            warnings.warn(_UPRIGHT if is_negative else _INVERTED, stacklevel=2)
        calibration = Calibration(
            frame_rate=frame_rate,
            find_g=g is None,
            optimize_g=g is None if optimize_g is None else bool(optimize_g),
            order=order,
            find_noise=noise is None or auto_noise,
            find_lam=find_lam,
            n_knots=_arguments.count_knots(length, frame_rate, baseline_window) if baseline is None else 0,
        )

    calcium: NDArray[np.floating]
    spikes: NDArray[np.floating]
    is_plain = calibration is None and weights is None and drift is None
    if is_plain and len(shape) == 1 and y.dtype is _FLOAT64 and y.flags.c_contiguous:  # too quick for a Job
        calcium, spikes = np.empty(shape), np.empty(shape)
        flags = _batch.solve(y, None, table, calcium, spikes, False)
    else:
        job = Job(y.reshape(n, length), weights, table, drift, calibration)
        flags = job.run(threads)
        calcium, spikes, drift = job.calcium.reshape(shape), job.spikes.reshape(shape), job.drift
    fit = Deconvolution(calcium, spikes, table, drift, frame_rate, is_negative)
    if flags:
        _report(fit, flags)
    return fit


def _report(fit: Deconvolution, flags: int) -> None:
    for note, rows in fit.notes.items():
        if fit.calcium.ndim == 2:
            listed = ", ".join(map(str, rows[:5])) + (f" and {len(rows) - 5} more" if len(rows) > 5 else "")
            warnings.warn(f"Row{'s' * (len(rows) > 1)} {listed}: {note}", stacklevel=3)
        elif flags & FAILED:
            raise ValueError(f"The trace cannot be deconvolved: {note}")
        else:
            warnings.warn(note[0].upper() + note[1:], stacklevel=3)
