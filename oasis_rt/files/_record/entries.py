"""What the reader of a record hands out."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from oasis_rt.events import Trigger

# The fields of `Record.frames`. A value that was not measured is NaN, -1 or "".
FRAME_FIELDS = np.dtype(
    [
        ("index", "i8"),
        *((name, "f8") for name in ("time", "received", "latency", "duration", "age")),
        *((name, "f8") for name in ("shift_y", "shift_x", "registration_quality")),
        ("status", "U12"),
        ("handling", "U12"),
        ("dropped_before", "i8"),
        ("armed", "?"),
        ("acquisition", "i8"),
        ("frame_number", "i8"),
        ("timestamp", "f8"),
        ("focus", "f8"),
    ]
)
SPIKE_FIELDS = np.dtype([("frame", "i8"), ("cell", "i8"), ("size", "f4"), ("fired", "?")])
PULSE_FIELDS = np.dtype([("line", "i8"), ("rose", "f8"), ("asked", "f8"), ("width", "f8")])


@dataclass(frozen=True, eq=False, kw_only=True, slots=True)
class Traces:
    """Arrays of (cells, frames). `fluorescence` is NaN where a cell did not exist or was not measured.

    `deconvolved` stands at the frame that it describes, and is NaN in frames that OASIS did not decide.
    If all of `dff` is NaN, `Record.dff_missing` says why.
    """

    cell_ids: NDArray[np.int64]
    frames: NDArray[np.int64]  # each column's frame index
    fluorescence: NDArray[np.float32]
    spikes: NDArray[np.float32]
    fired: NDArray[np.bool_]
    deconvolved: NDArray[np.float32]
    dff: NDArray[np.float32]


@dataclass(frozen=True, kw_only=True, slots=True)
class RecordedTrigger(Trigger):
    """A trigger with its frame's plane, index, time and latency."""

    plane: int
    frame: int
    time: float
    latency: float


@dataclass(frozen=True, kw_only=True, slots=True)
class RecordedChange:
    """From this frame on, the cells with ids `before` are those with ids `after`."""

    frame: int
    kind: Literal["added", "merged", "split", "removed"]
    before: tuple[int, ...]
    after: tuple[int, ...]


@dataclass(frozen=True, eq=False, kw_only=True, slots=True)
class Evidence:
    """Why a survey holds a cell: the `frames` that gave it, and `crops` of a few of them.

    `crops` is (len(crop_frames), height, width). Its first pixel lies at `origin` (row, column).
    """

    frames: NDArray[np.integer[Any]]
    crop_frames: NDArray[np.integer[Any]] = field(default_factory=lambda: np.empty(0, np.int64))
    crops: NDArray[np.floating[Any]] = field(default_factory=lambda: np.empty((0, 0, 0), np.float32))
    origin: tuple[int, int] = (0, 0)
