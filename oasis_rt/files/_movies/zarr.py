"""Zarr arrays and groups, and the OME-Zarr images that are built on them."""

import bisect
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt._checks import import_extra
from oasis_rt.files._movies.arrays import Layout, lay_out, letters
from oasis_rt.files._movies.lazy import LazyPart
from oasis_rt.files._movies.part import Part, Selection, check_dtype, damage_reported, warn_truncated
from oasis_rt.files._movies.scales import MICROMETRES, SECONDS, plausible_rate, plausible_size, stated_rate
from oasis_rt.files._movies.sets import pick_group

_Found = tuple[Any, Mapping[str, Any] | None]  # an array, and its entry in OME's `multiscales`


def is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


@dataclass(frozen=True, kw_only=True)
class _ZarrPart(LazyPart):
    def frames(self, indices: Iterable[int]) -> Iterator[NDArray[Any]]:
        with damage_reported(self.path, "Zarr"):
            yield from super().frames(indices)


def read(path: Path, selection: Selection) -> Part:
    zarr = import_extra("zarr", extra="formats", purpose=f"Reading {path.name}")
    with damage_reported(path, "Zarr"):
        root = zarr.open(str(path), mode="r")
        array, image = pick_group(dict(_movies(root, "")), selection, path)
        layout = lay_out(array.shape, letters(_axis_names(array, image)), selection, path)
        steps = {} if image is None else _steps(image)
        if (n_frames := _written(array, layout)) < layout.n_frames:
            warn_truncated(path, n_frames)
        return _ZarrPart(
            path=path,
            n_frames=n_frames,
            frame_shape=layout.frame_shape,
            dtype=check_dtype(path, array.dtype),
            frame_rate=plausible_rate(steps.get("T"), period=True) or stated_rate(array.attrs, root.attrs),
            pixel_size=plausible_size(steps.get("Y"), steps.get("X")),
            array=array,
            layout=layout,
            files=(path,),
        )


def _movies(node: Any, name: str) -> Iterator[tuple[str, _Found]]:
    if hasattr(node, "shape"):
        if node.ndim >= 3 or not name:
            yield name, (node, None)
    elif images := node.attrs.get("ome", node.attrs).get("multiscales"):
        yield name, (node[images[0]["datasets"][0]["path"]], images[0])  # the finest level is first
    else:
        for key in sorted(node.keys()):
            yield from _movies(node[key], f"{name}/{key}".lstrip("/"))


def _axis_names(array: Any, image: Mapping[str, Any] | None) -> Iterable[object]:
    if image is not None:  # the early versions of OME-Zarr have bare names, or a fixed order
        return [axis["name"] if isinstance(axis, dict) else axis for axis in image.get("axes", "tczyx")]
    metadata = getattr(array, "metadata", None)  # only in zarr 3
    return getattr(metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS", ())


def _steps(image: Mapping[str, Any]) -> dict[str, float]:
    """Seconds or micrometres along each axis that has a unit."""
    changes = (each.get("coordinateTransformations", ()) for each in (image, image["datasets"][0]))
    scales = [change["scale"] for each in changes for change in each if "scale" in change]
    units = SECONDS | MICROMETRES
    return {
        letters([axis["name"]]): float(step) * units.get(axis.get("unit"), 0)
        for axis, step in zip(image.get("axes", ()), np.prod(scales, axis=0) if scales else (), strict=False)
    }


def _written(array: Any, layout: Layout) -> int:
    """An acquisition that stopped early leaves no chunks for the rest, which read as the fill value."""

    def is_blank(index: int) -> bool:
        frame = layout.take(array, index)
        return np.array_equal(frame, np.full_like(frame, array.fill_value or 0), equal_nan=True)

    n_frames = layout.n_frames
    if not n_frames or not is_blank(n_frames - 1) or array.nchunks_initialized == array.nchunks:
        return n_frames
    return bisect.bisect(range(n_frames), False, key=is_blank)
