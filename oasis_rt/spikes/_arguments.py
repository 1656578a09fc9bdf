"""Checks of the arguments of `deconvolve`, and the table in which its kernels take them."""

import math
import sys
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oasis_rt import _checks
from oasis_rt.spikes import estimates, kinetics
from oasis_rt.spikes._batch import BASELINE, COLUMNS, G1, G2, LAM, NOISE, S_MIN
from oasis_rt.spikes.estimates import Floats

Order = Literal[1, 2]

_NUMBERS = (float, int)
_SAMPLE_TRACES, _SAMPLE_LENGTH, _SHORTEST_SAMPLE = 8, 10_000, 500
_LOWEST = -sys.float_info.max


def checked_traces(y: ArrayLike) -> NDArray[Any]:
    if type(y) is not np.ndarray:
        y = np.ma.filled(y * 1.0, np.nan) if isinstance(y, np.ma.MaskedArray) else np.asarray(y)
    if y.dtype.kind not in "fiub":
        raise TypeError(f"y must hold real numbers, not {y.dtype}")
    if y.ndim not in (1, 2):
        raise ValueError(f"y must be one trace or a matrix with a trace in each row, not of shape {y.shape}")
    if y.shape[-1] == 0:
        raise ValueError("y is empty: a trace needs at least one sample")
    return y


def check_long_enough(length: int) -> None:
    if length < estimates.MIN_SAMPLES:
        raise ValueError(
            f"A trace needs {estimates.MIN_SAMPLES} samples to estimate from, but has {length}: give g, "
            "baseline, and lam or noise. In a matrix, time runs along each row."
        )


def looks_inverted(traces: NDArray[Any]) -> bool:
    """Whether the traces often lie far below their level, and get there faster than they return."""
    sample = traces[:: -(-len(traces) // _SAMPLE_TRACES) or 1, :_SAMPLE_LENGTH].astype(np.float64)
    dips = peaks = falls = 0.0
    for trace in sample:
        if (trace := trace[np.isfinite(trace)]).size >= _SHORTEST_SAMPLE:
            with np.errstate(all="ignore"):
                trace -= trace.mean()
                trace /= np.sqrt(trace @ trace / trace.size)
                steps = trace[3:] - trace[:-3]
                falls -= np.nan_to_num((steps * steps) @ steps / (steps @ steps) ** 1.5)
            dips, peaks = dips + np.count_nonzero(trace < -2), peaks + np.count_nonzero(trace > 2)
    return dips > 4 * peaks + 0.02 * sample.size and falls > 0


def checked_values(name: str, value: ArrayLike, lowest: float) -> NDArray[Any]:
    values = np.asarray(value)
    if values.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, not {value!r}")
    if values.size and not (np.isfinite(values.min()) and np.isfinite(values.max())):
        raise ValueError(f"{name} must be finite")
    if values.size and values.min() < lowest:
        raise ValueError(f"{name} must not be negative, but has the value {values.min()}")
    return values


def checked_weights(weights: ArrayLike, shape: tuple[int, ...]) -> NDArray[Any]:
    values = checked_values("weights", weights, 0)
    if values.shape not in (shape, shape[1:]):
        raise ValueError(f"weights must have shape {shape[1:]} or that of y, not {values.shape}")
    return np.broadcast_to(values, shape)


def checked_order(order: Order | None, g2: Floats | None, optimize_g: bool) -> Order | None:
    """The order to search in: unless one is named, given kinetics keep theirs."""
    if order not in (None, 1, 2):
        raise ValueError(f"order must be 1 or 2, not {order!r}")
    if g2 is None:
        return order
    given: Order = 2 if g2.any() else 1
    if order not in (None, given) and not optimize_g:
        raise ValueError(f"order is {order}, but the kinetics that were given have order {given}")
    return order or given


def count_knots(length: int, frame_rate: float | None, window: float) -> int:
    if window == math.inf:
        return 1
    window = _checks.positive("baseline_window", window)
    return 1 if frame_rate is None else estimates.count_knots(length, window * frame_rate)


def split_baseline(baseline: Any, y: NDArray[Any]) -> tuple[Any, Floats | None]:
    """A given baseline as its constant part and, if it is shaped like `y`, a matrix of its own."""
    if baseline is None or isinstance(baseline, _NUMBERS) or np.shape(baseline) != y.shape:
        return baseline, None
    return 0.0, np.array(checked_values("baseline", baseline, _LOWEST), dtype=np.float64, ndmin=2)


def table_of(n: int, g: Any, lam: Any, noise: Any, baseline: Any, s_min: Any) -> Floats:
    """A row for each trace. Plain numbers skip NumPy's checks, which take as long as a short solve."""
    table = np.zeros((n, COLUMNS))
    rows = 0 if n == 1 else slice(None)
    if isinstance(g, float) and 0 <= g < 1:
        table[rows, G1] = g
    elif g is not None:
        table[:, G1 : G2 + 1] = kinetics.checked_g(g, n)
    table[rows, LAM] = math.nan if lam is None else _per_trace("lam", lam, 0, n)
    table[rows, NOISE] = math.nan if noise is None else _per_trace("noise", noise, 0, n)
    if baseline is not None:
        table[rows, BASELINE] = _per_trace("baseline", baseline, _LOWEST, n)
    if s_min is not None:
        table[rows, S_MIN] = _per_trace("s_min", s_min, 0, n)
    return table


def _per_trace(name: str, value: Any, lowest: float, n: int) -> Any:
    if isinstance(value, _NUMBERS) and lowest <= value < math.inf:
        return value
    values = checked_values(name, value, lowest)
    if values.shape not in ((), (n,), (n, 1)):
        raise ValueError(
            f"{name} must be a number, or one for each of {n} traces, not of shape {values.shape}"
        )
    return values.squeeze()
