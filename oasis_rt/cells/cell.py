"""A cell's footprint, and the cells of one field of view."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

OUTLINE_LEVEL = 0.25  # share of the peak weight at which a cell's outline is drawn


@dataclass(frozen=True, eq=False, kw_only=True, slots=True)
class Cell:
    """One footprint. `weights` is its bounding box, whose first pixel lies at `origin` (row, column).

    `quality` runs from 0 to 1, and is NaN for a cell that has not been scored.
    """

    id: int
    weights: NDArray[np.float32] = field(repr=False)
    origin: tuple[int, int]
    frame_shape: tuple[int, int]
    quality: float = float("nan")

    @classmethod
    def from_image(cls, id: int, image: ArrayLike, *, quality: float = float("nan")) -> "Cell":
        """Crop a full-frame mask or weight image. Weights that are negative or not finite count as zero."""
        full = np.asarray(image, np.float32)
        if full.ndim != 2:
            raise ValueError(f"the footprint of cell {id} must be a 2-D image, not of shape {full.shape}")
        rows, columns = np.nonzero(np.isfinite(full) & (full > 0))
        return cls.from_pixels(id, rows, columns, full[rows, columns], full.shape, quality=quality)

    @classmethod
    def from_pixels(
        cls,
        id: int,
        rows: ArrayLike,
        columns: ArrayLike,
        weights: ArrayLike,
        frame_shape: Sequence[int],
        *,
        quality: float = float("nan"),
    ) -> "Cell":
        """Build a cell from a list of pixels. `weights` is one number, or one per pixel."""
        y, x = np.asarray(rows, np.intp), np.asarray(columns, np.intp)
        values = np.broadcast_to(np.asarray(weights, np.float32), y.shape)
        lit = np.isfinite(values) & (values > 0)
        y, x = y[lit], x[lit]
        height, width = map(int, frame_shape)
        if not y.size:
            raise ValueError(f"cell {id} has no pixel with a positive weight")
        top, left = int(y.min()), int(x.min())
        if top < 0 or left < 0 or y.max() >= height or x.max() >= width:
            raise ValueError(f"cell {id} reaches outside the frame of {height} x {width} pixels")
        box = np.zeros((y.max() - top + 1, x.max() - left + 1), np.float32)
        box[y - top, x - left] = values[lit]
        return cls(id=int(id), weights=box, origin=(top, left), frame_shape=(height, width), quality=quality)

    @property
    def box(self) -> tuple[slice, slice]:
        """Where `weights` lies in the frame."""
        (top, left), (height, width) = self.origin, self.weights.shape
        return slice(top, top + height), slice(left, left + width)

    @property
    def centre(self) -> tuple[float, float]:
        """The centroid of the area within the outline, as (row, column)."""
        rows, columns = np.nonzero(self.weights >= OUTLINE_LEVEL * self.weights.max())
        return self.origin[0] + float(rows.mean()), self.origin[1] + float(columns.mean())

    def image(self) -> NDArray[np.float32]:
        """The footprint as a full frame."""
        full = np.zeros(self.frame_shape, np.float32)
        full[self.box] = self.weights
        return full


class CellSet(Sequence[Cell]):
    """An unchanging sequence of cells, with the mean image they were found on if that is known.

    A `Pipeline` that starts from a set with a `template` aligns its frames to that image, unless it is
    `featureless`: the mean of a movie with no lasting structure, such as dF/F, is no landmark.
    """

    def __init__(
        self, cells: Iterable[Cell] = (), *, template: ArrayLike | None = None, featureless: bool = False
    ) -> None:
        self.featureless = featureless
        self._cells = tuple(cells)
        self.template = None if template is None else np.asarray(template, np.float32)

    @overload
    def __getitem__(self, index: int) -> Cell: ...
    @overload
    def __getitem__(self, index: slice) -> "CellSet": ...
    def __getitem__(self, index: int | slice) -> "Cell | CellSet":
        if isinstance(index, slice):
            return self._with(self._cells[index])
        return self._cells[index]

    def __len__(self) -> int:
        return len(self._cells)

    def __repr__(self) -> str:
        return f"<CellSet of {len(self)} cells>"

    @property
    def ids(self) -> list[int]:
        return [cell.id for cell in self._cells]

    def select(self, ids: Iterable[int]) -> "CellSet":
        """The cells with these ids, in this order."""
        by_id = {cell.id: cell for cell in self._cells}
        try:
            return self._with([by_id[cell_id] for cell_id in ids])
        except KeyError as error:
            raise ValueError(f"there is no cell with id {error.args[0]}") from None

    def in_frame(self, shape: tuple[int, int]) -> "CellSet":
        """The cells for frames of this shape, or an error if they were drawn on others."""
        for cell in self._cells:
            if cell.frame_shape != shape:
                raise ValueError(
                    f"the frame has shape {shape}, but the cells are drawn on {cell.frame_shape}"
                )
        return self

    def _with(self, cells: Iterable[Cell]) -> "CellSet":
        return type(self)(cells, template=self.template, featureless=self.featureless)


@dataclass(frozen=True, kw_only=True, slots=True)
class CellChange:
    """The cells with ids `before` have become the cells `after`.

    `before` is empty for "added", and `after` for "removed". An id may stand on both sides: a merge
    keeps the oldest id, and in a split the part that was newly seen alone gets a new one.
    """

    kind: Literal["added", "merged", "split", "removed"]
    before: tuple[int, ...]
    after: tuple[Cell, ...]
