from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from oasis_rt._crew import Crew

_Frame = NDArray[Any]  # C-contiguous; uint8, int16, uint16, int32, float32 or float64
_Image = NDArray[np.float32]
_Shifts = NDArray[np.float64]  # (strips, segments, 2): offsets (down, right) at the centres of equal blocks
_Shape = tuple[int, int]

class _RimFinder(Protocol):
    def find(self, image: _Image, contrast: float) -> NDArray[np.int16] | None: ...

def binned_shape(shape: _Shape, binning: int) -> _Shape: ...
def is_ready(array: object, shape: tuple[int, ...] | None) -> bool:
    """Whether it is a plain array of this shape, which kernels take as it is."""

class Source:
    """One frame at a time: which part of it is in view, and how it has moved."""

    shifts: _Shifts
    def __init__(self, height: int) -> None: ...
    def take(self, array: _Frame) -> None:
        """Hold a frame, unmoved, with its constant margins out of view."""

    def release(self) -> None:
        """Let go of the frame. Nothing may use this source until it takes another."""

class PatchNoise:
    sums: NDArray[np.float64]  # (3, patches): usable blocks of frames, and their summed levels and variances
    def __init__(self, corners: NDArray[np.intp], length: int) -> None: ...
    def add(self, array: _Frame) -> bool: ...

class RunningMean:
    n_frames: int
    pixels: _Image  # NaN until seen
    def __init__(
        self, shape: _Shape, frame_rate: float, crew: Crew, binning: int = 1, least_stride: int = 2
    ) -> None: ...
    def fold(self, source: Source) -> None: ...

class Shading:
    def __init__(
        self,
        image: _Image,
        frame_shape: _Shape,
        binning: int,
        cell_diameter: float,
        frame_rate: float,
        crew: Crew,
    ) -> None: ...
    def learn(self, source: Source) -> None:
        """From the source that was last drawn."""

class Tracker:
    is_stored: bool  # the template was given, and has something to match
    awaits_stored_field: bool
    frames_lost: int  # in a row, not counting blank ones
    has_structure: bool
    def __init__(
        self,
        shape: _Shape,
        diameter: float,
        frame_rate: float,
        stored: Source | None,
        rim_of: Callable[[_Shape, int], _RimFinder],
        crew: Crew,
    ) -> None:
        """`rim_of` gets the shape of the features, and their size in pixels."""

    def learn(self) -> None: ...

class Brightening:
    undecided: bool  # the last frame was brighter, but may yet prove to be a flash
    def __init__(self, frames: int) -> None: ...

class Follower:
    shift: tuple[float, float]
    quality: float
    _source: Source
    _shading: Shading
    _tracker: Tracker | None
    _brightening: Brightening
    _is_unlearnt: bool
    _has_warned: bool  # since the last frame that was ok
    def _take(self, frame: _Frame) -> bool: ...
    def _starts_again(self, tracker: Tracker, ok: bool, has_brightened: bool) -> bool:
        """For a subclass to say, after a frame that was lost or has ended a brightening."""

def resampled(frame: _Frame, binning: int, shifts: _Shifts) -> _Image:
    """The means of boxes of `binning` pixels, each moved by the field of shifts."""

def band_pass(grid: _Image, clip_level: float, features: NDArray[np.int16]) -> None:
    """Fill `features`. `clip_level` and above become 127, and NaN becomes 0."""

def outline_shading(image: _Image, reach: float, outline: _Image, spare: _Image) -> float:
    """Fill `outline` with `image`, less its detail up to `reach`. Returns the darkest value; NaN takes it."""

def fill_valleys(outline: _Image, spare: _Image) -> None:
    """Raise whatever lies between brighter parts of its row or column."""
