"""An indicator's kinetics: time constants in seconds, and the coefficients `g` of the calcium model.

The model is `c[t] = g1 * c[t-1] + g2 * c[t-2] + s[t]`. Its roots are the factors by which the decay
and the rise relax in one frame: `g1 = decay + rise` and `g2 = -decay * rise`. AR(1) has `rise = 0`.
"""

import math
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oasis_rt import _checks

_DOUBLE_ROOT_SLACK = 1e-12  # rounding may push the discriminant of a double root below zero


class TimeConstants(NamedTuple):
    """Exponential time constants in seconds. A rise time of 0 means AR(1)."""

    decay_time: float
    rise_time: float


# Round figures in vivo. Bursts decay more slowly than a lone spike: jGCaMP7f's takes only 0.25 s.
INDICATORS = {
    "GCaMP6f": TimeConstants(0.4, 0.02),
    "GCaMP6m": TimeConstants(0.7, 0.04),
    "GCaMP6s": TimeConstants(1.2, 0.06),
    "jGCaMP7f": TimeConstants(0.4, 0.015),
    "jGCaMP7s": TimeConstants(1.3, 0.04),
    "jGCaMP8f": TimeConstants(0.1, 0.003),
    "jGCaMP8m": TimeConstants(0.2, 0.004),
    "jGCaMP8s": TimeConstants(0.4, 0.005),
    "jRGECO1a": TimeConstants(0.6, 0.015),
    "OGB-1": TimeConstants(0.9, 0.005),
}


class Slowness(NamedTuple):
    """The factors, at least 1, by which given times exceed the slowest that the built-in times suit."""

    decay: float = 1.0
    rise: float = 1.0

    @classmethod
    def of(cls, times: tuple[float, float | None] | None) -> "Slowness":
        (decay_time, rise_time), slowest = times or (0, 0), INDICATORS["GCaMP6s"]
        return cls(max(decay_time / slowest.decay_time, 1.0), max((rise_time or 0) / slowest.rise_time, 1.0))


def indicator_times(name: str) -> TimeConstants:
    """Look up an indicator. Case, punctuation and the leading "j" do not matter."""
    if not isinstance(name, str):
        raise TypeError(f"indicator must be a name such as 'GCaMP6f', not {name!r}")
    for known, times in INDICATORS.items():
        if _plain_name(known) == _plain_name(name):
            return times
    raise ValueError(f"Unknown indicator {name!r}: give decay_time, or one of {', '.join(INDICATORS)}")


def _plain_name(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower()).removeprefix("j")


def ar_coefficients(frame_rate: float, decay_time: float, rise_time: float = 0.0) -> tuple[float, float]:
    """`(g1, g2)` for valid time constants in seconds; `g2` is 0 without a rise time."""
    frame_rate = _checks.positive("frame_rate", frame_rate)
    decay = math.exp(-1 / (decay_time * frame_rate))
    if decay == 1:
        raise ValueError(f"decay_time is too long: {decay_time} s")
    return (decay, 0.0) if rise_time == 0 else from_roots(decay, math.exp(-1 / (rise_time * frame_rate)))


def from_roots(decay: float, rise: float) -> tuple[float, float]:
    return decay + rise, -decay * rise


def roots(g: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The decay and rise factors per frame, for valid coefficients of shape (..., 2)."""
    g1, g2 = g[..., 0], g[..., 1]
    decay = (g1 + np.sqrt(np.maximum(g1 * g1 + 4 * g2, 0))) / 2
    return decay, np.abs(g2) / np.where(decay > 0, decay, 1)


def time_constants(
    g: NDArray[np.float64], frame_rate: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Decay and rise times in seconds, for valid coefficients of shape (..., 2)."""
    decay, rise = roots(g)
    with np.errstate(divide="ignore"):
        return -1 / (frame_rate * np.log(decay)), -1 / (frame_rate * np.log(rise))


def given_times(
    indicator: str | None, decay_time: float | None, rise_time: float | None
) -> tuple[float, float | None] | None:
    """The decay and rise times that a caller chose, if any. The rise alone may be left open."""
    if indicator is not None and decay_time is not None:
        raise ValueError("Give only one of decay_time and indicator")
    if rise_time is not None and decay_time is None:
        raise ValueError("rise_time needs decay_time too")
    if decay_time is None:
        return None if indicator is None else indicator_times(indicator)
    decay_time = _checks.positive("decay_time", decay_time)
    if rise_time is not None and _checks.non_negative("rise_time", rise_time) > decay_time:
        raise ValueError(f"rise_time ({rise_time} s) must not exceed decay_time ({decay_time} s)")
    return decay_time, None if rise_time is None else float(rise_time)


def given_g(
    *,
    g: ArrayLike | None,
    frame_rate: float | None,
    decay_time: float | None,
    rise_time: float | None,
    indicator: str | None,
) -> ArrayLike | None:
    """The coefficients that a caller chose in one of three ways, or None if they left it open."""
    if (g is not None) + (decay_time is not None) + (indicator is not None) > 1:
        raise ValueError("Give only one of g, decay_time and indicator")
    times = given_times(indicator, decay_time, rise_time)
    if times is None:
        return g
    if frame_rate is None:
        raise ValueError("frame_rate is needed to use time constants or an indicator")
    return ar_coefficients(frame_rate, times[0], times[1] or 0.0)


def checked_g(g: ArrayLike, n: int) -> NDArray[np.float64]:
    """Valid coefficients for `n` traces, as a new (n, 2) array whose second column is 0 for AR(1).

    `g` is a number, a pair `(g1, g2)`, `n` numbers, or an array of shape (n, 1) or (n, 2). For two
    traces a pair could be either: it is AR(2) unless its second entry is positive, which `g2` never is.
    """
    try:
        values = np.asarray(g, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"g must be a number, a pair, or one of these for each trace, not {g!r}") from None
    if values.shape == (2,) and (n != 2 or values[1] <= 0):
        values = values.reshape(1, 2)
    elif values.ndim < 2:
        values = values.reshape(-1, 1)
    if values.ndim != 2 or values.shape[0] not in (1, n) or values.shape[1] not in (1, 2):
        raise ValueError(
            f"g must be a number, a pair for AR(2), or one of these for each of {n} traces; "
            f"it has shape {np.shape(g)}"
        )
    for row in values.tolist():
        check_coefficients(*row)
    table = np.zeros((n, 2))
    table[:, : values.shape[1]] = values
    return table


def check_coefficients(g1: float, g2: float = 0.0) -> None:
    if fault := fault_of(g1, g2):
        raise ValueError(fault)


def fault_of(g1: float, g2: float) -> str | None:
    """What is wrong, unless a spike's response rises and then decays: both roots real and in [0, 1)."""
    if g2 == 0:
        return None if 0 <= g1 < 1 else f"g must be at least 0 and below 1 for calcium to decay, not {g1}"
    if not (math.isfinite(g1) and math.isfinite(g2)):
        return f"g must be finite, not {(g1, g2)}"
    if g1 * g1 + 4 * g2 < -_DOUBLE_ROOT_SLACK:
        return f"g={(g1, g2)} has complex roots, so calcium would oscillate"
    if g1 + g2 >= 1 or g1 >= 2:
        return f"g={(g1, g2)} is unstable: calcium would never decay"
    if g2 > 0 or g1 < 0:
        return f"g={(g1, g2)} has a negative root: g1 must be positive and g2 negative"
    return None
