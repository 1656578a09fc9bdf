"""The analysis works on square pixels that brighten with activity. This maps frames there, and results back.

Pixels are made square by averaging along the finer axis, which keeps every photon.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from oasis_rt import _checks
from oasis_rt._checks import Polarity
from oasis_rt.cells.cell import Cell, CellChange, CellSet
from oasis_rt.imaging.registration import check_frame

Image = NDArray[np.float32]
Diameter = float | tuple[float, float]  # pixels; a pair is along rows and along columns
Shape = tuple[int, int]

SMALLEST_DIAMETER = 3.0  # pixels; a smaller cell cannot be told from a hot pixel
NEARLY_SQUARE = 1.15  # cells differ from round by more than this


def checked_diameter(diameter: Any) -> Diameter:
    checked = _checks.size("cell_diameter", diameter)
    if np.min(checked) < SMALLEST_DIAMETER:
        raise ValueError(f"cell_diameter must be at least {SMALLEST_DIAMETER:g} pixels, not {diameter}")
    return checked


def checked_optics(cell_diameter: Any, polarity: Any, dark_level: Any, pixel_size: Any) -> dict[str, Any]:
    """The settings that describe the user's pixels."""
    return {
        "cell_diameter": checked_diameter(cell_diameter),
        "polarity": _checks.polarity(polarity),
        "dark_level": None if dark_level is None else _checks.finite("dark_level", dark_level),
        "pixel_size": None if pixel_size is None else _checks.size("pixel_size", pixel_size),
    }


class Front:
    """Between the user's frames, of `frame_shape`, and the analysis's, of `shape`. It never changes."""

    def __init__(self, frame_shape: Shape, cell_diameter: Diameter, polarity: Polarity = "positive") -> None:
        self.frame_shape = self.shape = frame_shape
        self.sign = -1 if polarity == "negative" else 1
        down, across = np.broadcast_to(cell_diameter, 2).tolist()
        self.cell_diameter: float = math.sqrt(down * across)  # in the analysis's pixels
        self._axis = int(across > down)  # the finer one
        if max(down, across) > NEARLY_SQUARE * min(down, across):
            self.cell_diameter = least = min(down, across)
            rows, columns = frame_shape[0] * least / down, frame_shape[1] * least / across
            self.shape = max(round(rows), 1), max(round(columns), 1)
        self.stretch = frame_shape[0] / self.shape[0], frame_shape[1] / self.shape[1]
        self.is_stretched = self.shape != frame_shape
        self.is_plain = self.sign > 0 and not self.is_stretched
        if self.is_stretched:
            fine, coarse = frame_shape[self._axis], self.shape[self._axis]
            self._inward, self._outward = _averaging(fine, coarse), _interpolation(coarse, fine)

    def frame_in(self, frame: NDArray[Any]) -> NDArray[Any]:
        if self.is_plain:
            return frame
        with np.errstate(over="ignore"):  # what does not fit becomes inf, which counts as missing
            image = np.multiply(frame, self.sign, dtype=np.float32)
        return self._along_axis(self._inward, image) if self.is_stretched else image

    def image_out(self, image: Image) -> Image:
        """An image of light, such as the mean."""
        image = image if self.sign > 0 else -image
        return self._along_axis(self._outward, image) if self.is_stretched else image

    def bins_out(self, image: Image, bin_size: int) -> Image:
        """A binned image of activity, which keeps its sign. Bins beyond the frame are left out."""
        rows, columns = (math.ceil(length / bin_size) for length in self.shape)
        down, across = (
            _interpolation(n, n * bin_size)[:length]
            for n, length in zip((rows, columns), self.shape, strict=True)
        )
        pixels = np.ascontiguousarray(down @ (across @ image[:rows, :columns].T).T)
        return self._along_axis(self._outward, pixels) if self.is_stretched else pixels

    def part_out(self, part: NDArray[Any], origin: tuple[int, int]) -> tuple[Image, tuple[int, int]]:
        """A part of a stretched image, and its origin."""
        return self._moved_part(part, origin, self._outward)

    def shift_out(self, shift: tuple[float, float]) -> tuple[float, float]:
        return shift[0] * self.stretch[0], shift[1] * self.stretch[1]

    def position_out(self, position: tuple[float, float]) -> tuple[float, float]:
        row, column = self.shift_out((position[0] + 0.5, position[1] + 0.5))
        return row - 0.5, column - 0.5

    def cells_in(self, cells: CellSet) -> CellSet:
        if self.is_plain:
            return cells
        template = cells.template
        if template is not None:
            template = self.frame_in(check_frame(template, self.frame_shape, name="template"))
        return CellSet(
            (self._moved(cell, self._inward, self.shape) for cell in cells) if self.is_stretched else cells,
            template=template,
            featureless=cells.featureless,
        )

    def cell_out(self, cell: Cell) -> Cell:
        return self._moved(cell, self._outward, self.frame_shape) if self.is_stretched else cell

    def _along_axis(self, matrix: Any, image: Image) -> Image:
        return np.ascontiguousarray((matrix @ image.T).T) if self._axis else matrix @ image

    def _moved(self, cell: Cell, matrix: Any, shape: Shape) -> Cell:
        weights, origin = self._moved_part(cell.weights, cell.origin, matrix)
        weights /= weights.max()
        weights.flags.writeable = False
        return dataclasses.replace(cell, weights=weights, origin=origin, frame_shape=shape)

    def _moved_part(self, part: Image, origin: tuple[int, int], matrix: Any) -> tuple[Image, tuple[int, int]]:
        own = matrix[:, origin[self._axis] : origin[self._axis] + part.shape[self._axis]]
        first, last = np.flatnonzero(np.diff(own.indptr))[[0, -1]].tolist()
        moved = self._along_axis(own[first : last + 1], part)
        return moved, (origin[0], first) if self._axis else (first, origin[1])


class OuterCells:
    """Maps each footprint back only once, so that a cell that has not changed stays the same object."""

    def __init__(self, front: Front, inner: Iterable[Cell], given: Iterable[Cell]) -> None:
        self._front = front
        self._known = {cell.id: (cell, outer) for cell, outer in zip(inner, given, strict=True)}

    def of(self, cell: Cell) -> Cell:
        inner, outer = self._known.get(cell.id, (None, cell))
        if inner is not cell:
            self._known[cell.id] = cell, (outer := self._front.cell_out(cell))
        return outer

    def changes(self, changes: Iterable[CellChange]) -> tuple[CellChange, ...]:
        mapped = []
        for change in changes:
            for cell_id in change.before:
                self._known.pop(cell_id, None)
            mapped.append(dataclasses.replace(change, after=tuple(map(self.of, change.after))))
        return tuple(mapped)


def _averaging(fine: int, coarse: int) -> Any:
    """Each coarse pixel is the mean of the fine ones, by how much of each it covers."""
    edges = np.union1d(np.arange(fine + 1) * coarse, np.arange(coarse + 1) * fine)  # in whole numbers
    shares = np.diff(edges) / fine
    return sparse.csr_array((shares, (edges[:-1] // fine, edges[:-1] // coarse)), dtype=np.float32)


@functools.lru_cache(maxsize=8)
def _interpolation(coarse: int, fine: int) -> Any:
    """Linear, from the centres of coarse pixels to those of fine ones."""
    positions = np.clip((np.arange(fine) + 0.5) * coarse / fine - 0.5, 0, coarse - 1)
    weights = np.maximum(1 - np.abs(positions[:, None] - np.arange(coarse)), 0)
    return sparse.csr_array(weights, dtype=np.float32)
