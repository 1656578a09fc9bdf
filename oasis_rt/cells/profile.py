"""A footprint on the working grid, and its conversion to and from a full-resolution `Cell`."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from oasis_rt.cells._seudo import enlarge
from oasis_rt.cells.cell import Cell

Image = NDArray[np.float32]

BINS_PER_CELL = 6  # across a cell; finer bins cost time and add almost nothing to its trace


def bin_size_for(cell_diameter: float) -> int:
    return max(1, math.floor(cell_diameter / BINS_PER_CELL + 0.5))


class Window(NamedTuple):
    top: int
    left: int
    height: int
    width: int

    @classmethod
    def around(cls, centre: tuple[float, float], size: tuple[int, int], shape: tuple[int, ...]) -> "Window":
        """The window of this size that is nearest to being centred, and lies within the shape."""
        height, width = min(size[0], shape[0]), min(size[1], shape[1])
        top = min(max(round(centre[0] - (height - 1) / 2), 0), shape[0] - height)
        left = min(max(round(centre[1] - (width - 1) / 2), 0), shape[1] - width)
        return cls(top, left, height, width)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.top + self.height), slice(self.left, self.left + self.width)


@dataclass(frozen=True, slots=True)
class Profile:
    """Values within a window of the grid, and zero outside it."""

    values: Image
    window: Window

    @property
    def brightest(self) -> tuple[int, int]:
        row, column = divmod(int(self.values.argmax()), self.window.width)
        return self.window.top + row, self.window.left + column

    def within(self, window: Window) -> Image:
        """The values in another window, as a new array."""
        own, out = self.window, np.zeros((window.height, window.width), np.float32)
        top, bottom = max(own.top, window.top), min(own.top + own.height, window.top + window.height)
        left, right = max(own.left, window.left), min(own.left + own.width, window.left + window.width)
        if top < bottom and left < right:
            out[top - window.top : bottom - window.top, left - window.left : right - window.left] = (
                self.values[top - own.top : bottom - own.top, left - own.left : right - own.left]
            )
        return out

    def moved_to(self, window: Window) -> "Profile":
        return Profile(self.within(window), window)

    def normalised(self) -> "Profile":
        norm = math.sqrt(np.vdot(self.values, self.values))
        return Profile(np.divide(self.values, norm, dtype=np.float32), self.window)


@dataclass(frozen=True)
class Binning:
    """The working grid of a movie: square bins of `size` pixels."""

    frame_shape: tuple[int, int]
    size: int

    def to_pixels(self, position: tuple[float, float]) -> tuple[float, float]:
        return (position[0] + 0.5) * self.size - 0.5, (position[1] + 0.5) * self.size - 0.5

    def profile_of(self, cell: Cell) -> Profile:
        """Sum a cell's weights into bins, with unit norm."""
        (top, left), (height, width), size = cell.origin, cell.weights.shape, self.size
        padding = (top % size, -(top + height) % size), (left % size, -(left + width) % size)
        pixels = np.pad(cell.weights / cell.weights.max(), padding).astype(np.float32)
        binned = pixels.reshape(-1, size, pixels.shape[1] // size, size).sum(axis=(1, 3))
        return Profile(binned, Window(top // size, left // size, *binned.shape)).normalised()

    def cell_of(self, profile: Profile, *, id: int, quality: float) -> Cell:
        """Interpolate a profile back to pixels, with a peak of 1."""
        window, size = profile.window, self.size
        top, left = window.top * size, window.left * size
        weights, row, column = enlarge(
            profile.values, size, self.frame_shape[0] - top, self.frame_shape[1] - left
        )
        weights.setflags(write=False)
        origin = top + row, left + column
        return Cell(id=id, weights=weights, origin=origin, frame_shape=self.frame_shape, quality=quality)
