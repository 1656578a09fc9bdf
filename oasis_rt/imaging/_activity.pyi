import numpy as np
from numpy.typing import NDArray

from oasis_rt._crew import Crew

_Image = NDArray[np.float32]  # C-contiguous

def warm_up_frames(frame_rate: float) -> int: ...

class Sources:
    """The half of the model that `cells` keeps."""

class Backdrop:
    smoothing: float  # the weight of a new frame in the running averages
    smooth_noise: float  # their noise, in noise units
    scale: float  # multiplies what was measured on the last image, to undo a change of gain

class Activity(Backdrop):
    """Its images have rows that are padded to a multiple of 8 bins."""

    signal: _Image  # the last image measured, in noise units; NaN where it is missing
    smooth: _Image  # the running average of `signal`, up to the last image learnt
    precision: _Image  # one over the noise of each bin, in the units of the image
    baseline: _Image  # each bin at rest, in the units of the image; NaN where it has never been seen
    ready: bool
    focus: float  # how far the last image's detail is from that at the start, over that detail; NaN at first
    def __init__(
        self,
        shape: tuple[int, ...],
        *,
        frame_rate: float,
        cell_diameter: float,
        slowness: float = 1,
        crew: Crew | None = None,
    ) -> None: ...
    def measure(self, image: _Image, sources: Sources) -> bool:
        """Fit the sources and the background together. Return False if they cannot explain the image."""

    def learn(self, image: _Image, sources: Sources) -> None:
        """Fold in the image just measured."""

class ActivityGrid:
    signal: _Image
    baseline: _Image
    precision: _Image
    unit: float
    def __init__(self, shape: tuple[int, ...], spacing: float, crew: Crew | None = None) -> None: ...
    def measure(self, image: _Image, residual: _Image) -> None: ...
    def refit(self, residual: _Image) -> None: ...
