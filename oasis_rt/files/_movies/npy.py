"""NumPy's NPY files."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np
from numpy.typing import NDArray

from oasis_rt.files._movies.arrays import Layout, lay_out
from oasis_rt.files._movies.part import Part, Selection, check_dtype, warn_truncated

MAGIC = b"\x93NUMPY"
_FRAMES_PER_MAP = 16  # pages that were read count as our memory until the file is unmapped


@dataclass(frozen=True, kw_only=True)
class _MappedPart(Part):
    layout: Layout
    offset: int
    shape: tuple[int, ...]
    order: Literal["C", "F"]

    def frames(self, indices: Iterable[int]) -> Iterator[NDArray[Any]]:
        for count, index in enumerate(indices):
            if count % _FRAMES_PER_MAP == 0:
                array = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)
            yield np.array(self.layout.take(array, index))


def read_header(file: BinaryIO, path: Path) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether the order is Fortran's, and the type. `file` is left at the start of the data."""
    try:
        if np.lib.format.read_magic(file) == (1, 0):
            return np.lib.format.read_array_header_1_0(file)
        return np.lib.format.read_array_header_2_0(file)
    except Exception as error:  # the tokeniser has its own exceptions
        raise ValueError(f"{path} is not a readable NPY file: {error}") from error


def read(path: Path, selection: Selection) -> Part:
    with path.open("rb") as file:
        shape, fortran, dtype = read_header(file, path)
        offset = file.tell()
    selection.refuse_dataset(path)
    check_dtype(path, dtype)
    layout = lay_out(shape, None, selection, path)
    n_frames = layout.n_frames
    stored = (path.stat().st_size - offset) // dtype.itemsize
    if stored < math.prod(shape):
        if fortran or layout.where[0] is not None:
            raise ValueError(f"{path} is truncated, and is stored in an order that leaves no frame whole")
        n_frames = stored // math.prod(shape[1:])
        shape = (n_frames, *shape[1:])
        warn_truncated(path, n_frames)
    return _MappedPart(
        path=path,
        n_frames=n_frames,
        frame_shape=layout.frame_shape,
        dtype=dtype,
        layout=layout,
        offset=offset,
        shape=shape,
        order="F" if fortran else "C",
    )
