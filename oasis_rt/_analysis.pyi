from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt._stages import Stages
from oasis_rt.cells.cell import CellChange
from oasis_rt.result import FrameResult, RestingLight
from oasis_rt.spikes._streaming import DetectorStep

class Analysis:
    def __init__(self, stages: Stages, lag: int) -> None: ...
    def follow(
        self,
        ids: NDArray[np.int64],
        slots: NDArray[np.intp],
        detector: DetectorStep,
        changes: tuple[CellChange, ...],
    ) -> None:
        """Before the first frame, and whenever the cells change. The next result reports the changes."""

    def prepare(self) -> None:
        """Make the next result's arrays while nothing waits."""

    def run(self, frame: NDArray[Any] | None, index: int, resting: RestingLight) -> FrameResult:
        """On a frame that `check_frame` has passed, or None for one that is skipped."""
