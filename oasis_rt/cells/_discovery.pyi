import numpy as np
from numpy.typing import ArrayLike, NDArray

from oasis_rt._crew import Crew
from oasis_rt.cells._seudo import Footprints, Looks, SourceFit
from oasis_rt.cells._window import Window
from oasis_rt.cells.cell import Cell
from oasis_rt.cells.population import Population

_Image = NDArray[np.float32]

LEAST_SOLID: float

def window_around(centre: tuple[float, float], size: tuple[int, int], shape: tuple[int, ...]) -> Window:
    """The window of this size that is nearest to being centred, and lies within the shape."""

class Profile:
    """Values within a window of the grid, and zero outside it. They must not change once it is measured."""

    values: _Image
    window: Window
    def __init__(self, values: ArrayLike, window: Window) -> None: ...
    def within(self, window: Window) -> _Image:
        """The values in another window, as a new array."""

    def moved_to(self, window: Window) -> Profile: ...
    def normalised(self) -> Profile: ...
    def enlarged(self, size: int, frame_shape: tuple[int, int]) -> tuple[_Image, tuple[int, int]]:
        """Interpolate bins to pixels, with a peak of 1. Return the lit part, read-only, and its origin."""

class Shape:
    centre: tuple[float, float]
    size: float  # diameter of the disc of the same area, in cell diameters
    elongation: float
    solidity: float
    def __init__(
        self, centre: tuple[float, float], size: float, elongation: float, solidity: float
    ) -> None: ...

class Cutter:
    cell_diameter: float  # bins
    reach: int  # the side of the window in which a footprint must lie
    def __init__(self, cell_diameter: float, *, keep_dendrites: bool) -> None: ...
    def cut(self, image: Profile, evidence: float, start: tuple[float, float]) -> Profile | None:
        """The source nearest to `start`, with unit norm. The noise is 1 / sqrt(evidence) a bin."""

    def measure(self, profile: Profile) -> Shape: ...
    def likeness(self, shape: Shape) -> float:
        """From 0 to 1: how well a shape fits what is sought. Each limit alone lowers it to one half."""

class Source:
    slot: int  # its index in every per-source array
    profile: Profile  # with unit norm
    shape: Shape
    quality: float
    is_disproved: bool  # by its last review
    cell: Cell | None
    drawn: Profile | None  # the footprint that the user gave; such a cell is never taken away
    def __init__(self, slot: int, profile: Profile, shape: Shape, light: Profile) -> None: ...
    def install(self, footprints: Footprints) -> None:
        """Demix with the present profile from now on."""

class Discovery:
    looks: Looks
    def __init__(
        self, population: Population, fit: SourceFit, cutter: Cutter, *, frame_rate: float, crew: Crew
    ) -> None: ...
    def step(self) -> None:
        """Learn from the frame that has just been fitted."""
