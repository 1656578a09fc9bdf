"""TIFF files: tells the dialects apart, and reads those of ImageJ and tifffile, and plain stacks."""

import json
import math
from pathlib import Path

from oasis_rt.files._movies import ome, scanimage
from oasis_rt.files._movies.part import Axes, Part, Selection, damage_reported
from oasis_rt.files._movies.scales import MICROMETRES, SECONDS, plausible_rate, plausible_size
from oasis_rt.files._movies.tiff_pages import Pages, open_tiff

MAGICS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read(path: Path, selection: Selection) -> Part:
    with open_tiff(path) as tiff, damage_reported(path, "TIFF"):
        return _read_pages(Pages(tiff, path), selection)


def _read_pages(pages: Pages, selection: Selection) -> Part:
    root = ome.header(pages.first)
    master = None if root is None else ome.master_of(root, pages.path)
    if master is None:
        selection.refuse_axes(pages.path)
        if root is not None:
            return ome.read(root, pages.path, selection)
    elif selection.axes != "TYX":
        raise ValueError(
            f"{pages.path} leaves its channels and planes to {master.name}, which is missing, damaged or "
            "omits it: restore that file or, if each page is a time point, give axes='TYX' (--axes TYX)"
        )
    selection.refuse_dataset(pages.path)
    if not pages.first.is_imagej and (settings := scanimage.Settings(pages.first)):
        return scanimage.read(pages, settings, selection)
    axes, rate, size = _imagej_header(pages) if pages.first.is_imagej else (_shaped_axes(pages), None, None)
    pages.expect(math.prod(length for _, length in axes))
    return pages.part(selection.among(axes, pages.n_images, pages.path), rate, size)


def _imagej_header(pages: Pages) -> tuple[Axes, float | None, tuple[float, float] | None]:
    header = dict(line.partition("=")[::2] for line in pages.first.description.splitlines())
    frames, slices, channels = (int(header.get(key, 1)) for key in ("frames", "slices", "channels"))
    if frames * slices * channels == 1:
        slices = int(header.get("images", 1))
    axes = [("T", frames), ("Z", slices), ("C", channels * pages.samples)]
    # ImageJ's `fps` is the speed of playback, not of acquisition.
    rate = plausible_rate(header.get("finterval"), period=True)
    unit = MICROMETRES.get(header.get("unit", "").replace("\\u00B5", "u"), 0)
    size = plausible_size(*(each and unit / each for each in reversed(pages.first.resolution)))
    return axes, rate and rate / SECONDS.get(header.get("tunit", ""), 1.0), size


def _shaped_axes(pages: Pages) -> Axes:
    """The axes of the array that tifffile saved, or else one frame to a page."""
    plain = [("T", pages.n_pages), ("C", pages.samples)]
    description = pages.first.shaped_description or ""
    if not description.startswith("{"):
        return plain
    header = json.loads(description)
    shape = [int(length) for length in header["shape"]]
    axes = list(zip(header.get("axes") or "Q" * len(shape), shape, strict=True))
    while len(axes) > 2 and axes[-1][1] == 1 != pages.frame_shape[1]:
        axes.pop()
    interleaved = pages.samples > 1 and pages.first.planarconfig == 1
    colour = [("C", axes.pop()[1])] if interleaved else []
    if tuple(length for _, length in axes[-2:]) != pages.frame_shape:
        return plain
    return [("C" if label == "S" else label, length) for label, length in axes[:-2]] + colour
