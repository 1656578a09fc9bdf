"""Zeiss's CZI files, through czifile. Each image is a subblock that states its own coordinates."""

import struct
import warnings
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError, fromstring

import numpy as np
import tifffile
from numpy.typing import NDArray

from oasis_rt._checks import import_extra
from oasis_rt.files._movies.part import (
    Part,
    Selection,
    check_dtype,
    check_size,
    damage_reported,
    warn_truncated,
)
from oasis_rt.files._movies.scales import clock_of, plausible_rate, plausible_size
from oasis_rt.files._movies.sets import Image, choose, from_zero, pick_group

MAGIC = b"ZISRAWFILE"
SUFFIX = ".czi"
_ZSTD, _ZSTD_WITH_HEADER = 5, 6


def _czifile(path: Path) -> Any:
    return import_extra("czifile", extra="formats", purpose=f"Reading {path.name}")


@dataclass(frozen=True, kw_only=True)
class _CziPart(Part):
    offsets: Sequence[int]
    colour: int

    def frames(self, indices: Iterable[int]) -> Iterator[NDArray[Any]]:
        czifile = _czifile(self.path)
        with damage_reported(self.path, "CZI"), tifffile.FileHandle(self.path) as file:
            for index in indices:
                block = czifile.Segment(file, self.offsets[index]).data()
                pixels = self._decode(block)
                yield pixels.reshape(*self.frame_shape, block.stored_shape[-1])[..., self.colour].copy()

    def _decode(self, block: Any) -> NDArray[Any]:
        """czifile lacks Zstandard, which recent versions of ZEN use."""
        if block.compression not in (_ZSTD, _ZSTD_WITH_HEADER):
            return block.data(resize=False)
        codecs = import_extra("imagecodecs", extra="formats", purpose=f"Reading {self.path.name}")
        data = block.data(raw=True)
        header = data[: data[0]] if block.compression == _ZSTD_WITH_HEADER else b""
        octets = np.frombuffer(codecs.zstd_decode(data[len(header) :]), np.uint8)
        if header == b"\3\1\1":  # all low bytes come before all high bytes
            octets = octets.reshape(2, -1).T.ravel()
        return octets.view(self.dtype).reshape(block.stored_shape)[..., ::-1]  # colours are stored as BGR


def read(path: Path, selection: Selection) -> Part:
    czifile = _czifile(path)
    lost_end = (czifile.SegmentNotFoundError, struct.error, ValueError, AttributeError, ParseError)
    with damage_reported(path, "CZI"), czifile.CziFile(str(path), multifile=False) as file:
        with warnings.catch_warnings(action="ignore"):
            rate = size = None
            with suppress(*lost_end, TypeError):
                rate, size = _scales(file)
            try:
                entries, is_cut = file.subblock_directory, not file.header.directory_position
            except lost_end:
                entries, is_cut = [], True
                with suppress(*lost_end):
                    for block in file.segments("ZISRAWSUBBLOCK"):
                        if block.data_offset + block.data_size <= path.stat().st_size:
                            entries.append(block.directory_entry)
        images = pick_group(_scenes(entries, path), selection, path)
        is_colour = entries[images[0].page].stored_shape[-1] > 1
        chosen = choose(images, replace(selection, channel=None) if is_colour else selection, path)
        blocks = [entries[image.page] for image in chosen]
        if is_cut:
            warn_truncated(path, len(chosen))
        first = blocks[0]
        return _CziPart(
            path=path,
            n_frames=len(chosen),
            frame_shape=check_size(path, [first.shape[first.axes.index(axis)] for axis in "YX"]),
            dtype=check_dtype(path, np.dtype(first.dtype).base),
            frame_rate=rate,
            pixel_size=size,
            numbers=from_zero([image.time for image in chosen]),
            offsets=array("q", (block.file_position for block in blocks)),
            colour=selection.pick("channel", first.stored_shape[-1], path) if is_colour else 0,
        )


def _scenes(entries: Sequence[Any], path: Path) -> dict[str, list[Image]]:
    """The images of each scene, tile or view. `page` is the position in `entries`."""
    places: dict[frozenset[tuple[str, int]], list[Image]] = defaultdict(list)
    for number, entry in enumerate(entries):
        if entry.stored_shape != entry.shape:  # a level of a pyramid
            continue
        if entry.file_part or any(d.size > 1 for d in entry.dimension_entries if d.dimension not in "YX"):
            raise ValueError(f"{path} is a line scan, or is split over files: export it as OME-TIFF")
        at = {each.dimension: each.start for each in entry.dimension_entries if each.dimension not in "YX"}
        image = Image(at.pop("T", 0), at.pop("Z", 0), at.pop("C", 0), path, number)
        places[frozenset(at.items())].append(image)
    varying = {axis for place in places for axis, _ in place - frozenset.intersection(*places)}
    return {
        ",".join(f"{axis}={start}" for axis, start in sorted(place) if axis in varying): images
        for place, images in places.items()
    }


def _scales(file: Any) -> tuple[float | None, tuple[float, float] | None]:
    root = fromstring(file.metadata())
    metres = (root.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value") or 0 for axis in "YX")
    size = plausible_size(*(float(each) * 1e6 for each in metres))
    stamps = (each for each in file.attachment_directory if each.name == "TimeStamps")
    measured = next((clock_of(each.data_segment().data()).rate for each in stamps), None)
    stated = plausible_rate(root.findtext(".//Dimensions/T/Positions/Interval/Increment"), period=True)
    return stated or measured, size
