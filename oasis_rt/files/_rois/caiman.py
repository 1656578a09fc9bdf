"""The HDF5 file in which CaImAn saves its results."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt.files._rois.regions import Region, Regions

_MAX_VALUES = 2**28  # in one array


def read(file: Any) -> Regions:
    if "estimates/A" not in file:
        raise ValueError("it has no estimates/A, so it is not a CaImAn result")
    shapes = (_numbers(file, name) for name in ("dims", "estimates/dims", "params/data/dims"))
    shape: list[int] = next((each.astype(int).tolist() for each in shapes if each is not None), [])
    if len(shape) != 2:
        raise ValueError(f"its dims are {shape or 'missing'}, not the rows and columns of one plane")
    n_pixels, footprints = _columns(file)
    accepted = _numbers(file, "estimates/idx_components")
    if n_pixels != math.prod(shape):
        raise ValueError(f"its footprints have {n_pixels} pixels, but its dims are {shape}")
    regions = []
    for number in range(len(footprints)) if accepted is None else sorted(accepted.astype(int).tolist()):
        pixels, weights = footprints[number]
        columns, rows = np.divmod(pixels, shape[0])  # pixels run down each column in turn
        regions.append(Region(number, rows, columns, weights))
    return Regions(regions, shape)


def _numbers(file: Any, name: str) -> NDArray[Any] | None:
    """None if there is no such array. CaImAn saves None itself as text."""
    item = file.get(name)
    if not hasattr(item, "dtype") or item.dtype.kind not in "biuf":
        return None
    if item.size > _MAX_VALUES:
        raise ValueError(f"{name} claims {item.size:,} values; the limit is {_MAX_VALUES:,}")
    return item[()]


def _columns(file: Any) -> tuple[int, list[tuple[NDArray[Any], NDArray[Any]]]]:
    """The number of rows of A, dense or in compressed columns, and each column's used rows and values."""
    if (dense := _numbers(file, "estimates/A")) is not None:
        return len(dense), [(np.flatnonzero(column), column[column != 0]) for column in dense.T]
    shape, data, rows, starts = (
        _numbers(file, f"estimates/A/{n}") for n in ("shape", "data", "indices", "indptr")
    )
    if shape is None or data is None or rows is None or starts is None or len(starts) != shape[1] + 1:
        raise ValueError("its estimates/A is not a matrix of footprints")
    return int(shape[0]), list(
        zip(np.split(rows, starts[1:])[:-1], np.split(data, starts[1:])[:-1], strict=True)
    )
