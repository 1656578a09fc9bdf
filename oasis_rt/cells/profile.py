"""A footprint on the working grid, and its conversion to and from a full-resolution `Cell`."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from oasis_rt.cells._discovery import Profile, window_around
from oasis_rt.cells._window import Window
from oasis_rt.cells.cell import Cell

__all__ = ["Binning", "Image", "Profile", "Window", "bin_size_for", "window_around"]

Image = NDArray[np.float32]

BINS_PER_CELL = 6  # across a cell; finer bins cost time and add almost nothing to its trace


def bin_size_for(cell_diameter: float) -> int:
    return max(1, math.floor(cell_diameter / BINS_PER_CELL + 0.5))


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
        weights, origin = profile.enlarged(self.size, self.frame_shape)
        return Cell(id=id, weights=weights, origin=origin, frame_shape=self.frame_shape, quality=quality)
