"""The cells that a report saves, after a user has rejected some and drawn others."""

import base64
import json
from pathlib import Path

import numpy as np

from oasis_rt._checks import whole
from oasis_rt.files._movies.part import check_size
from oasis_rt.files._rois.regions import Region, Regions
from oasis_rt.files.text import read_lines

FORMAT, VERSION = "oasis-rt cells", 1


def is_saved(path: Path) -> bool:
    """Neurofinder's JSON is a list, and this is an object."""
    return "".join(read_lines(path)).lstrip().startswith("{")


def read(path: Path) -> Regions:
    try:
        saved = json.loads("\n".join(read_lines(path)))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"it is not JSON: {error}") from None
    if saved.get("format") != FORMAT:
        raise ValueError("expected the cells that a report has saved, or Neurofinder's list of regions")
    if whole("version", saved["version"], minimum=1) > VERSION:
        raise ValueError(f"it has version {saved['version']}; update oasis_rt, which reads up to {VERSION}")
    shape, regions = check_size(path, saved["frame_shape"]), []
    for cell in saved["cells"]:
        weights = np.array(cell["weights"], np.float32, ndmin=2)
        (top, left), (rows, columns) = (whole("origin", each) for each in cell["origin"]), np.nonzero(weights)
        regions.append(
            Region(whole("id", cell["id"]), rows + top, columns + left, weights[rows, columns] / 255)
        )
    image = saved["mean_image"]
    return Regions(regions, shape, image and np.frombuffer(base64.b64decode(image), np.uint8).reshape(shape))
