"""What a pipeline reports for one frame."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from oasis_rt.cells.cell import CellChange

# "disturbed": far noisier or flatter than the frames before it, as under a bright flash or a closed shutter.
FrameStatus = Literal["ok", "unregistered", "disturbed", "skipped"]


@dataclass(frozen=True, slots=True)
class Candidate:
    """An early report: a spot that is lit now but is not yet a cell. It has no id and fires nothing."""

    centre: tuple[float, float]  # row, column
    activity: float  # noise units


@dataclass(frozen=True, eq=False, kw_only=True, slots=True)
class CloseUp:
    """The surroundings of a cell in one frame, registered and binned."""

    cell: int
    image: NDArray[np.float32]  # in the movie's units
    change: NDArray[
        np.float32
    ]  # from rest, in noise units, with the background left in; activity is positive
    box: tuple[float, float, float, float]  # what they cover: top, left, height and width, in pixels


@dataclass(frozen=True, eq=False, kw_only=True)
class RestingLight:
    """What turns `fluorescence` into dF/F. All is in the movie's units, and aligned with the cells."""

    levels: NDArray[np.floating]  # each cell's mean pixel at rest
    units: NDArray[np.floating]  # the change in that for one noise unit; negative for a negative polarity
    dark_level: float  # a pixel without light; NaN if unknown

    @cached_property
    def dff_per_unit(self) -> NDArray[np.floating]:
        """Only with a negative polarity can light lie below the dark level, as in an inverted signal."""
        light = self.levels - self.dark_level
        return self.units / np.where((light > 0) | ((light < 0) & (self.units < 0)), light, np.nan)


def why_no_dff(resting: RestingLight | None) -> str | None:
    if resting is None:
        return "the cells' resting light was not measured"
    if math.isnan(resting.dark_level):
        return (
            "the dark level is unknown, since the noise has not shown it (as in a movie that is already "
            "dF/F, filtered or evenly lit): give dark_level (--dark-level)"
        )
    if np.isfinite(resting.levels).any() and np.isnan(resting.dff_per_unit).all():
        return f"no cell is brighter at rest than the dark level, {resting.dark_level:g}"
    return None


@dataclass(frozen=True, eq=False, kw_only=True, slots=True)
class FrameResult:
    """One frame's analysis. The arrays are aligned, and stay valid after later frames.

    Unless `status` is "ok", `fluorescence` and `dff` are NaN, `spikes` is zero and nothing has fired.
    `deconvolved` describes frame `index - lag`, whatever this frame's status; it is NaN without OASIS.
    `cell_ids` is read-only, and is the same object from frame to frame until `changes` has an entry.
    """

    index: int  # from 0; skipped frames count
    status: FrameStatus
    cell_ids: NDArray[np.int64]
    fluorescence: NDArray[np.float64]  # above the cell's baseline, in units of its noise
    spikes: NDArray[np.float64]  # this frame's rise in calcium, in noise units
    fired: NDArray[np.bool_]
    deconvolved: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))  # OASIS's spikes
    lag: int = 0  # frames
    shift: tuple[float, float] = (0.0, 0.0)  # pixels (down, right) that the tissue has moved
    registration_quality: float = float("nan")  # 0 to 1; NaN if not measured
    focus: float = float("nan")  # signed: 0 as at the start, 1 changed by as much fine detail as there is
    changes: tuple[CellChange, ...] = ()  # since the previous result, in order
    candidates: tuple[Candidate, ...] = ()
    resting: RestingLight | None = None  # the same object until it is measured anew

    def __post_init__(self) -> None:
        if len(self.deconvolved) != len(self.cell_ids):
            object.__setattr__(self, "deconvolved", np.full(len(self.cell_ids), np.nan))

    @property
    def dff(self) -> NDArray[np.float64]:
        """The change in each cell's light, as a share of its light at rest."""
        return self.fluorescence * (np.nan if self.resting is None else self.resting.dff_per_unit)

    @property
    def dff_missing(self) -> str | None:
        """Why no cell can have a `dff`, if that is so."""
        return why_no_dff(self.resting)


def unseen_result(index: int, cell_ids: NDArray[np.int64]) -> FrameResult:
    """The result of a skipped frame."""
    n = len(cell_ids)
    return FrameResult(
        index=index,
        status="skipped",
        cell_ids=cell_ids,
        fluorescence=np.full(n, np.nan),
        spikes=np.zeros(n),
        fired=np.zeros(n, bool),
    )
