from typing import Any

import numpy as np
from numpy.typing import NDArray

_Frame = NDArray[Any]  # C-contiguous; uint8, int16, uint16, int32, float32 or float64
_Floats = NDArray[np.float32]  # `scratch` is two rows as wide as the frame
_Features = NDArray[np.int16]
_Field = NDArray[np.float64]  # (strips, segments, 2): offsets (down, right) at the centres of equal blocks

class Source:
    """An image, and which part of it is in view."""

    def __init__(self, array: _Frame) -> None: ...
    def leave_out_padding(self, extents: NDArray[np.float64]) -> None:
        """Put constant margins out of view. `extents` (rows, 2) holds them while this is in use."""

def resample(source: Source, binning: int, field: _Field, image: _Floats, scratch: _Floats) -> None:
    """Fill `image` with the means of boxes of `binning` pixels, each moved by `field`."""

def fold_rows(
    source: Source,
    binning: int,
    field: _Field,
    unit: float,
    first: int,
    stride: int,
    memory: float,
    mean: _Floats,
    counts: _Floats,
    scratch: _Floats,
) -> None:
    """Add rows `first::stride` of the frame, moved by `unit * field`, to a mean of about `memory` samples."""

def bin_and_despeckle(source: Source, binning: int, grid: _Floats, scratch: _Floats) -> None:
    """Fill `grid` with the binned frame, under a median of three along each row."""

def sample_contrast(grid: _Floats, clear: _Features | None, samples: _Floats, scratch: _Floats) -> int:
    """Pack into `samples` the positive band-passed magnitudes on a lattice, where `clear`. Count them."""

def band_pass(grid: _Floats, clip_level: float, features: _Features, scratch: _Floats) -> None:
    """Fill `features`. `clip_level` and above become 127, and NaN becomes 0."""

def settle(mean: _Floats, features: _Features, scratch: _Floats) -> None:
    """Fill `features` with `mean`, less the mean of each row and of each column. NaN counts as 0."""

def halve(features: _Features, coarse: _Features) -> None:
    """Fill `coarse` with means of 2 x 2 features."""

def energy(features: _Features) -> float:
    """The mean square."""

def climb(
    template: _Features, frame: _Features, dy: int, dx: int
) -> tuple[float, float, float, float, float, float] | None:
    """Walk up the correlation from (dy, dx). None if there is no peak within a few steps.

    Returns the peak's offset (y, x), its standard error (y, x), the mean product there, and the overlap.
    """

def search(
    template: _Features, frame: _Features, top: int, left: int, budget: int, scores: NDArray[np.int64]
) -> None:
    """scores[i, j] = the correlation at (top + i, left + j), from about `budget` products in all."""

def trace_path(
    template: _Features,
    frame: _Features,
    top: int,
    left: int,
    scores: NDArray[np.float64],
    path: NDArray[np.float64],
) -> None:
    """Fill `path` (strips, 2) with offsets from (top, left) on. `scores` (strips, n, n) is scratch."""

class WarpFit:
    """Mode m is `down[m]` times `across[profile[m]]`. The last mode, and the first profile, are constant."""

    correlation: float  # of the template and the frame, before the last step
    overlap: float  # the features in view
    evidence: float  # the log odds against a rigid shift
    change: float  # the last step, in pixels rms
    shift: tuple[float, float]  # the mean of the field
    error: tuple[float, float]
    def __init__(
        self,
        down: NDArray[np.float64],
        across: NDArray[np.float64],
        profile: NDArray[np.int32],
        sizes: NDArray[np.float64],
        scales: NDArray[np.float64],
        moved: _Floats,
        line: _Floats,
    ) -> None: ...
    def improve(self, template: _Features, frame: Source, step: int, field: _Field) -> bool:
        """Take one step from `field`, in place. False if too little of the frame matches."""

SHADING_STATISTICS: int  # planes, each of the image's shape

def outline_shading(image: _Floats, reach: float, outline: _Floats, spare: _Floats) -> float:
    """Fill `outline` with `image`, less its detail up to `reach`. Returns the darkest value; NaN takes it."""

def fill_valleys(outline: _Floats, spare: _Floats) -> None:
    """Raise whatever lies between brighter parts of its row or column."""

def learn_shading(image: _Floats, shade: _Floats, unit: float, memory: float, planes: _Floats) -> float:
    """Regress each bin on its shade, both times `unit`. Returns the share of variance that was foreseen."""

def unshade(
    seen: _Floats, shade: _Floats, planes: _Floats, dark: float, floor: float, limit: float, image: _Floats
) -> None:
    """Fill `image` with `seen`, divided by each bin's gain; NaN where that is off by more than `limit`."""
