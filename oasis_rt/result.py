"""What a pipeline reports for one frame."""

from dataclasses import dataclass, field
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
class FrameResult:
    """One frame's analysis. The arrays are aligned, and stay valid after later frames.

    Unless `status` is "ok", `fluorescence` is NaN, `spikes` is zero and nothing has fired.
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

    def __post_init__(self) -> None:
        if len(self.deconvolved) != len(self.cell_ids):
            object.__setattr__(self, "deconvolved", np.full(len(self.cell_ids), np.nan))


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
