"""OME-TIFF, whose XML header says which page of which file holds each channel, plane and time point."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from xml.etree.ElementTree import Element, fromstring, parse

import numpy as np
import tifffile

from oasis_rt.files._movies.part import MOST_CHANNELS, Part, Selection, check_size, damage_reported
from oasis_rt.files._movies.scales import MICROMETRES, SECONDS, clock_of, plausible_rate, plausible_size
from oasis_rt.files._movies.sets import FileSet, Image, Only, choose, from_zero, pick_group, read_tiffs
from oasis_rt.files._movies.tiff_pages import Pages, count_pages, open_tiff

SUFFIX = ".ome"  # of a header that has a file to itself
_LEAST_PAGE_BYTES = 32


def header(page: tifffile.TiffPage) -> Element | None:
    """The XML, if it describes pixels or says which file does."""
    if not page.is_ome:
        return None
    root = fromstring(page.description)
    return None if root.find("{*}Image/{*}Pixels") is None and root.find("{*}BinaryOnly") is None else root


def header_of(path: Path) -> Element | None:
    with damage_reported(path, "OME"):
        if path.suffix.lower() in (SUFFIX, ".xml"):
            return parse(path).getroot()
        with open_tiff(path) as tiff:
            return header(tiff.pages.first) if tiff.pages else None


def master_of(root: Element, path: Path) -> Path | None:
    """The file to which this header leaves the description of the pixels."""
    link = root.find("{*}BinaryOnly")
    if link is None or root.find("{*}Image/{*}Pixels") is not None:
        return None
    return _beside(path, link.get("MetadataFile") or "its master file")


def find(path: Path) -> FileSet | None:
    """The recording that this file is one of, unless it stands alone."""
    root, source = header_of(path), path
    if root is not None and (master := master_of(root, path)) is not None:
        root, source = header_of(master) if master.is_file() else None, master
    if root is None:
        return None
    files = {source, *_files(root, source).values()}
    return FileSet(files, functools.partial(_read_set, root, source)) if {path} < files else None


def _read_set(root: Element, source: Path, selection: Selection, only: Only) -> Part:
    with damage_reported(source, "OME"):
        return read(root, source, selection, only)


def read(root: Element, source: Path, selection: Selection, only: Only = None) -> Part:
    images = root.findall("{*}Image")
    names = [image.get("Name") or str(number) for number, image in enumerate(images)]
    if len(set(names)) < len(names):
        names = [str(number) for number in range(len(images))]
    files = _files(root, source)
    groups = {name: image.findall("{*}Pixels")[0] for name, image in zip(names, images, strict=True)}
    if only is not None and selection.dataset is None:
        groups = {
            name: pixels
            for name, pixels in groups.items()
            if any(files[entry] in only for entry in pixels.iterfind("{*}TiffData"))
        }
    pixels = pick_group(groups, selection, source)

    present = next((file for file in map(files.get, pixels) if file and file.is_file()), source)
    with open_tiff(present) as tiff:
        pages = Pages(tiff, present)
    listed = list(_images(pixels, files, source, pages))
    if len(images) == 1 and set(files.values()) <= {source} and (extra := pages.n_pages - len(listed)) > 0:
        warnings.warn(
            f"{source} has {extra} pages that its OME header omits; they are not read", stacklevel=2
        )
    is_colour = pages.samples > 1 and not any(image.channel for image in listed)
    chosen = choose(
        listed, dataclasses.replace(selection, channel=None) if is_colour else selection, source, only
    )
    part = read_tiffs(chosen, selection, source)
    return dataclasses.replace(
        part, frame_rate=_rate(pixels), pixel_size=_pixel_size(pixels), numbers=from_zero(part.numbers)
    )


def _beside(path: Path, name: str) -> Path:
    return path.with_name(PureWindowsPath(name).name)


def _files(root: Element, source: Path) -> dict[Element, Path]:
    """The file that each TiffData entry speaks of."""
    links = {entry: entry.find("{*}UUID") for entry in root.iterfind("{*}Image/{*}Pixels/{*}TiffData")}
    names = {link.get("FileName") for link in links.values() if link is not None}
    beside = {name: _beside(source, name) for name in names if name}
    if len(names) == 1 and source.suffix.lower() not in (SUFFIX, ".xml"):  # a lone file may have been renamed
        beside = {}
    return {
        entry: source
        if link is None or link.text == root.get("UUID", "")
        else beside.get(link.get("FileName", ""), source)
        for entry, link in links.items()
    }


def _images(pixels: Element, files: dict[Element, Path], source: Path, pages: Pages) -> Iterator[Image]:
    sizes = {label: int(pixels.attrib[f"Size{label}"]) for label in "TZC"}
    sizes["C"] = max(sizes["C"] // pages.samples, 1)
    order = pixels.attrib["DimensionOrder"][:1:-1]
    shape, total = [sizes[label] for label in order], math.prod(sizes.values())
    check_size(source, pages.frame_shape, total)
    roles = "TZC"
    if sizes["T"] == 1:  # as in Selection: converters call the frames of a plain stack slices, or channels
        roles = "ZTC" if sizes["Z"] > 1 else "CZT" if sizes["C"] > MOST_CHANNELS else roles
    strides = {label: math.prod(shape[order.index(label) + 1 :]) for label in order}
    is_set = len(set(files.values())) > 1
    for entry in pixels.findall("{*}TiffData") or [Element("TiffData")]:
        path, page = files.get(entry, source), int(entry.get("IFD", 0))
        first = int(np.ravel_multi_index([int(entry.get(f"First{label}", 0)) for label in order], shape))
        count = min(int(entry.get("PlaneCount", 1 if "IFD" in entry.attrib else total)), total - first)
        if count > 1 and "PlaneCount" not in entry.attrib and is_set:
            count = min(count, count_pages(path) or 1)  # the default is all pages of that file
        elif count > 1:  # a damaged header must not fill the memory
            room = path.stat().st_size // _LEAST_PAGE_BYTES if path.is_file() else 0
            count = min(count, room + total // sizes[roles[0]])
        for step in range(count if page >= 0 else 0):
            time, plane, channel = ((first + step) // strides[label] % sizes[label] for label in roles)
            yield Image(time, plane, channel, path, page + step)


def _pixel_size(pixels: Element) -> tuple[float, float] | None:
    return plausible_size(
        *(
            float(pixels.get(f"PhysicalSize{label}", 0))
            * MICROMETRES.get(pixels.get(f"PhysicalSize{label}Unit", "um"), 0)
            for label in "YX"
        )
    )


def _rate(pixels: Element) -> float | None:
    period = float(pixels.get("TimeIncrement", 0)) * SECONDS.get(pixels.get("TimeIncrementUnit", "s"), 0)
    times = sorted(
        float(plane.attrib["DeltaT"]) * SECONDS.get(plane.get("DeltaTUnit", "s"), 0)
        for plane in pixels.findall("{*}Plane[@DeltaT][@TheZ='0'][@TheC='0']")
    )
    return plausible_rate(period, period=True) or clock_of(times).rate
