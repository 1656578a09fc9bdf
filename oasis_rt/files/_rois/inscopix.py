"""Inscopix's cell sets: for each cell, its image and then its trace, in 32-bit floats."""

import math
import re
from pathlib import Path

import numpy as np

from oasis_rt.files._movies.inscopix import CELL_SET, frame_shape, read_footer
from oasis_rt.files._rois.regions import Regions, from_image, own_ids

_REJECTED = 2  # after accepted and undecided


def read(path: Path) -> Regions:
    footer, size = read_footer(path)
    if footer["type"] != CELL_SET:
        raise ValueError("it is an Inscopix file, but not a cell set")
    shape, names = frame_shape(footer, path), footer["CellNames"]
    stride = 4 * (math.prod(shape) + footer["timingInfo"]["numTimes"])
    if stride * len(names) != size:
        raise ValueError(f"its {len(names)} cells should take {stride * len(names)} bytes, but take {size}")
    ids = own_ids([re.sub(r"^\D*", "", name) for name in names], first=0)
    regions = [
        from_image(ids[row], np.fromfile(path, "<f4", math.prod(shape), offset=row * stride).reshape(shape))
        for row, status in enumerate(footer["CellStatuses"])
        if status != _REJECTED
    ]
    return Regions(regions, shape)
