"""Checks of settings, with errors that name the setting."""

import importlib
import math
import numbers
from types import ModuleType
from typing import Any, Literal

Polarity = Literal["positive", "negative"]  # whether activity raises the signal or lowers it


def finite(name: str, value: float) -> float:
    # The first test spares each frame the slow one.
    if type(value) is not float and (isinstance(value, bool) or not isinstance(value, numbers.Real)):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def positive(name: str, value: float) -> float:
    if finite(name, value) <= 0:
        raise ValueError(f"{name} must be positive, not {value}")
    return float(value)


def non_negative(name: str, value: float) -> float:
    if finite(name, value) < 0:
        raise ValueError(f"{name} must not be negative, but is {value}")
    return float(value)


def size(name: str, value: Any) -> float | tuple[float, float]:
    """One length, or a pair of them."""
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        if len(value) != 2:
            raise ValueError(f"{name} must be a number, or a pair for rows and columns, not {value!r}")
        return positive(name, value[0]), positive(name, value[1])
    return positive(name, value)


def polarity(value: Any) -> Polarity:
    if not isinstance(value, str) or value not in ("positive", "negative"):
        raise ValueError(f'polarity must be "positive" or "negative", not {value!r}')
    return "positive" if value == "positive" else "negative"


def whole(name: str, value: int, *, minimum: int = 0) -> int:
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, numbers.Integral)):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")
    return int(value)


def import_extra(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{purpose} needs {module}: run pip install ".[{extra}]" in the oasis_rt source folder'
        ) from error


def flag(name: str, value: bool) -> bool:
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)
