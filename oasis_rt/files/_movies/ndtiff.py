"""Micro-Manager's NDTiff: TIFF files with their pages in any order, and an index of each page's axes."""

import dataclasses
import functools
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import tifffile

from oasis_rt.files._movies.names import in_order
from oasis_rt.files._movies.part import Damaged, NoFrames, Part, Selection, damage_reported
from oasis_rt.files._movies.scales import TIMED_FRAMES, clock_of, plausible_size
from oasis_rt.files._movies.sets import FileSet, Image, Only, choose, from_zero, pick_group, read_tiffs
from oasis_rt.files._movies.tiff_pages import Pages, open_tiff, quietly

INDEX = "NDTiff.index"
_MAGIC = (483729).to_bytes(4, "little")  # follows the TIFF header
_AXES = ("time", "z", "channel")


def find(path: Path) -> FileSet | None:
    with path.open("rb") as file:
        if file.read(12)[8:] != _MAGIC:
            return None
    stem = re.sub(r"(?<=Stack)_\d+$", "", path.stem)
    name = re.compile(rf"{re.escape(stem)}(_\d+)?{re.escape(path.suffix)}")
    files = in_order(file for file in path.parent.iterdir() if name.fullmatch(file.name))
    return FileSet(files, functools.partial(_read, files))


def _read(files: Sequence[Path], selection: Selection, only: Only) -> Part:
    source = files[0]
    with damage_reported(source, "NDTiff"):
        positions: dict[str, list[Image]] = defaultdict(list)
        channels: dict[str | int, int] = {}  # names count in the order in which they were acquired
        for axes, path, page in _entries(files):
            channel = axes.get("channel", 0)
            number = channels.setdefault(channel, channel if isinstance(channel, int) else len(channels))
            position = ",".join(f"{name}={axes[name]}" for name in sorted(axes) if name not in _AXES)
            positions[position].append(Image(axes.get("time", 0), axes.get("z", 0), number, path, page))
        names = [name for name in channels if isinstance(name, str)]
        chosen = choose(pick_group(positions, selection, source), selection, source, only, channels=names)
        part = read_tiffs(chosen, selection, source)
        tags = _tags([image for image in chosen[:TIMED_FRAMES] if image.path == part.path], part.path)
        size = tags[0].get("PixelSizeUm") or tags[0].get("PixelSize_um")
        return dataclasses.replace(
            part,
            frame_rate=clock_of([float(each.get("ElapsedTime-ms", "nan")) / 1000 for each in tags]).rate,
            pixel_size=plausible_size(size, size),
            numbers=from_zero(part.numbers),
        )


def _entries(files: Sequence[Path]) -> Iterator[tuple[dict[str, Any], Path, int]]:
    """The axes of each page. Pages that a crash kept out of the index still have them in a tag."""
    index, counts = files[0].with_name(INDEX), dict.fromkeys(files, 0)
    beside = functools.cache(lambda name: index.with_name(Path(name).name))
    if index.is_file():
        with quietly():
            for axes, name, *_ in tifffile.read_ndtiff_index(index):
                path = beside(name)
                if path not in counts and not any(counts.values()):
                    break  # the files were renamed
                yield axes, path, counts.setdefault(path, 0)
                counts[path] += 1
    for path in files:
        with suppress(NoFrames, Damaged), open_tiff(path) as tiff:
            pages = Pages(tiff, path)
            for number in range(counts[path], pages.n_pages):
                if "Axes" in (tag := _tag(pages, number)):
                    yield tag["Axes"], path, number


def _tag(pages: Pages, number: int) -> dict[str, Any]:
    with quietly():
        tag = pages.page(number).tags.valueof("MicroManagerMetadata")
    return tag if isinstance(tag, dict) else {}


def _tags(images: Sequence[Image], path: Path) -> list[dict[str, Any]]:
    with open_tiff(path) as tiff:
        pages = Pages(tiff, path)
        tags = [_tag(pages, each.page or 0) for each in images if (each.page or 0) < pages.n_pages]
    return list(filter(None, tags)) or [{}]
