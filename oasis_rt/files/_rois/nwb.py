"""The segmentations in an NWB file."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt.files._movies.hdf5 import NWB_AXES, nwb_type, walk
from oasis_rt.files._movies.names import natural
from oasis_rt.files._rois.regions import Region, Regions, from_image

_VERDICTS = {"iscell": True, "is_cell": True, "accepted": True, "final": True, "rejected": False}  # of a cell


def read(file: Any, plane: int | None, frame_shape: Sequence[int] | None) -> Regions:
    items = [file[name] for name in sorted(walk(file, set()), key=natural)]
    tables = [
        item
        for item in items
        if nwb_type(item) == "PlaneSegmentation" and "background" not in item.name.lower()
    ]
    if not tables:
        raise ValueError("it is an NWB file without a PlaneSegmentation")
    names = ", ".join(f"{number} is {table.name.rpartition('/')[2]}" for number, table in enumerate(tables))
    if len(tables) > 1:
        table, plane = tables[_pick(plane, len(tables), f"segmentations ({names})")], None
    else:
        table = tables[0]
    if "image_mask" in table:
        return _from_images(table, plane, frame_shape)
    movies = [item["data"] for item in items if nwb_type(item) in NWB_AXES and item["data"].size]
    # Movies are read as stored, with x first, and suite2p puts rows there. Otherwise x is the column.
    x_is_row = bool(movies) or "suite2p" in str(table.attrs.get("description")).lower()
    return Regions(list(_from_pixels(table, plane, "xy" if x_is_row else "yx")))


def _pick(plane: int | None, count: int, what: str) -> int:
    if (plane is None and count > 1) or (plane or 0) >= count:
        raise ValueError(f"it holds {count} {what}: choose one with plane=, from 0")
    return plane or 0


def _accepted(table: Any) -> Iterator[tuple[int, int]]:
    """The row and id of each ROI that no column rejects."""
    ids = table["id"][:]
    is_cell = np.ones(len(ids), bool)
    for name in table:
        if name.lower() in _VERDICTS and len(ids):  # suite2p's verdict is followed by a probability
            is_cell &= table[name][:].reshape(len(ids), -1)[:, 0].astype(bool) == _VERDICTS[name.lower()]
    return zip(np.flatnonzero(is_cell).tolist(), ids[is_cell].tolist(), strict=True)


def _from_images(table: Any, plane: int | None, frame_shape: Sequence[int] | None) -> Regions:
    masks = table["image_mask"]
    depth = (..., _pick(plane, masks.shape[3], "planes")) if masks.ndim == 4 else ()
    shape = masks.shape[1:3]
    is_turned = frame_shape is not None and shape != tuple(frame_shape) == shape[::-1]

    def mask(row: int) -> NDArray[Any]:
        return masks[row, *depth].T if is_turned else masks[row, *depth]

    regions = [from_image(cell_id, mask(row)) for row, cell_id in _accepted(table)]
    return Regions(regions, shape[::-1] if is_turned else shape)


def _from_pixels(table: Any, plane: int | None, axes: str) -> Iterator[Region]:
    name = "voxel_mask" if "voxel_mask" in table else "pixel_mask"
    pixels = table[name][:]
    masks = np.split(pixels, table[f"{name}_index"][:-1])
    depth = _pick(plane, int(pixels["z"].max()) + 1, "planes") if name == "voxel_mask" else None
    for row, cell_id in _accepted(table):
        mask = masks[row] if depth is None else masks[row][masks[row]["z"] == depth]
        if len(mask) or depth is None:
            yield Region(
                cell_id, mask[axes[0]].astype(np.intp), mask[axes[1]].astype(np.intp), mask["weight"]
            )
