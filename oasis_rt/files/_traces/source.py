"""What every reader returns, and how it decides which axis is time."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from oasis_rt.spikes.estimates import MIN_SAMPLES

Layout = Literal["rows", "columns"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Traces:
    values: NDArray[Any]  # (traces, frames)
    names: tuple[str, ...]
    layout: Layout = "rows"  # what held a trace in the file
    frame_rate: float | None = None
    times: NDArray[np.float64] | None = None  # seconds, if the file lists them
    frame_numbers: NDArray[np.float64] | None = None  # from 0, if it has no times and skips some frames
    account: tuple[str, ...] = ()  # sentences on which parts of the file were taken


def find_layout(shape: tuple[int, ...], usual: Layout) -> Layout:
    """Time is the longer axis, unless that goes against the format's habit and both could be time."""
    longer: Layout = "rows" if shape[1] > shape[0] else "columns"
    if longer == usual or shape[0] == shape[1]:
        return usual
    if min(shape) < MIN_SAMPLES:
        return longer
    raise ValueError(
        f"it has {shape[0]} rows and {shape[1]} columns, and time could run along either: "
        "say which with --traces-in rows or --traces-in columns"
    )


def from_array(values: NDArray[Any], layout: Layout | None, frame_rate: float | None = None) -> Traces:
    if values.dtype.kind not in "fiu" or values.ndim not in (1, 2) or not values.size:
        raise ValueError(
            f"it holds {values.dtype} of shape {values.shape}, not a vector or matrix of real numbers"
        )
    if values.ndim == 1:
        values, layout = values[None], "rows"
    layout = layout or find_layout(values.shape, "rows")
    values = values if layout == "rows" else values.T
    return Traces(values=values, names=numbered(len(values)), layout=layout, frame_rate=frame_rate)


def numbered(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))
