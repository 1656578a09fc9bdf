"""The cells that a user starts from, in any form that `Pipeline(cells=...)` takes but a file."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt import _checks
from oasis_rt.cells.cell import Cell, CellSet


class KnownCells:
    """Checked at once, except that a sparse matrix has no shape until the first frame gives it one."""

    def __init__(self, source: Any) -> None:
        self._matrix = source.tocsr(copy=True) if hasattr(source, "tocsr") else None
        self.awaits_shape = self._matrix is not None
        self.cells = CellSet() if source is None or self._matrix is not None else _as_cells(source)
        for cell_id, count in Counter(self.cells.ids).items():
            _checks.whole("a cell's id", cell_id)
            if count > 1:
                raise ValueError(f"{count} of the starting cells have the id {cell_id}")

    def for_frames(self, shape: tuple[int, int]) -> CellSet:
        return self.cells.in_frame(shape) if self._matrix is None else _from_matrix(self._matrix, shape)


def labelled_pixels(image: NDArray[Any]) -> dict[int, tuple[NDArray[np.intp], NDArray[np.intp]]]:
    """The rows and columns of each label. In a black and white mask, each patch gets a label of its own."""
    from scipy import ndimage

    if image.dtype.kind not in "biuf" or not np.all((image >= 0) & (image < 2**53) & (image % 1 == 0)):
        raise ValueError("a label image holds whole numbers from 0 up, and this does not")
    labels = image.astype(np.int64)
    if np.unique(labels[labels > 0]).tolist() in ([1], [255], [65535]):
        labels, _ = ndimage.label(labels)
    return {int(label): where for label, where in ndimage.value_indices(labels, ignore_value=0).items()}


def _as_cells(source: Any) -> CellSet:
    source = getattr(source, "cells", source)  # a pipeline, a record or a survey
    if isinstance(source, CellSet):
        return source
    if isinstance(source, Mapping):
        return CellSet(Cell.from_image(_checks.whole("a cell's id", i), mask) for i, mask in source.items())
    if not isinstance(source, Iterable):
        raise TypeError(
            "cells must be a mask stack, a label image, a sparse matrix, a file or an earlier run's cells, "
            f"not {type(source).__name__}"
        )
    if isinstance(source, np.ndarray) and source.ndim != 3:
        return CellSet(_from_image(source))
    return CellSet(
        item if isinstance(item, Cell) else Cell.from_image(i, item) for i, item in enumerate(source)
    )


def _from_image(image: NDArray[Any]) -> list[Cell]:
    if image.ndim != 2:
        raise ValueError(f"cells must be a 2-D label image or a 3-D mask stack, not of shape {image.shape}")
    return [
        Cell.from_pixels(label, *where, 1, image.shape) for label, where in labelled_pixels(image).items()
    ]


def _from_matrix(matrix: Any, shape: tuple[int, int]) -> CellSet:
    n_pixels = shape[0] * shape[1]
    if matrix.ndim != 2 or n_pixels not in matrix.shape:
        raise ValueError(
            f"a {shape} frame has {n_pixels} pixels, but the matrix of cells has shape {matrix.shape}"
        )
    by_cell = (matrix.T if matrix.shape[0] == n_pixels else matrix).tocsr()
    by_cell.sum_duplicates()
    rows, columns = np.divmod(by_cell.indices, shape[1])
    spans = map(slice, by_cell.indptr[:-1], by_cell.indptr[1:])
    return CellSet(
        Cell.from_pixels(i, rows[s], columns[s], by_cell.data[s], shape) for i, s in enumerate(spans)
    )
