from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from oasis_rt._crew import Crew

_Floats: TypeAlias = NDArray[np.float64]

BLOCK_LANES: int
AR1_FIELDS: list[str]
AR2_FIELDS: list[str]
AR2_WORK_FIELDS: int
BOUNDARY_FIELDS: int
DETECTOR_FIELDS: list[str]
MODEL_FIELDS: list[str]

def gather_lanes(state: _Floats, kept: NDArray[np.intp]) -> None: ...
def step_ar1(
    state: _Floats,
    values: _Floats,
    oldest: int,
    ended: float,
    calcium: _Floats,
    spikes: _Floats,
    same_lag: bool,
) -> None: ...
def step_ar2(
    state: _Floats,
    values: _Floats,
    oldest: int,
    ended: float,
    calcium: _Floats,
    spikes: _Floats,
    work: _Floats,
) -> None: ...

class DetectorStep:
    def __init__(
        self,
        state: _Floats,
        n: int,
        n_fields: int,
        model: _Floats,
        oldest: NDArray[np.intp],
        work: _Floats,
        crew: Crew,
    ) -> None:
        """`oldest` holds the ring's slot that OASIS decides next. `work` has a ring for each part."""

    def __call__(self, values: _Floats, fired: NDArray[np.bool_], sizes: _Floats) -> None:
        """Take one sample each. The rows of `sizes` receive spikes, amplitude, calcium and deconvolved."""
