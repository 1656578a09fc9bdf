"""Recordings that come with a list of where each image lies, by time, plane and channel."""

import dataclasses
import itertools
import warnings
from array import array
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oasis_rt.files._movies.part import Damaged, NoFrames, Part, Selection, join
from oasis_rt.files._movies.tiff_pages import Pages, open_tiff

Only = Collection[Path] | None  # the files that the caller listed, or None for all of a recording


class FileSet(NamedTuple):
    """The files of one recording, and how to read some or all of them."""

    files: Collection[Path]
    read: Callable[[Selection, Only], Part]


class Image(NamedTuple):
    time: int
    plane: int
    channel: int
    path: Path
    page: int | None  # None for all pages of the file, one after another in time


def choose(
    images: Sequence[Image],
    selection: Selection,
    source: Path,
    only: Only = None,
    *,
    channels: Sequence[str] = (),
    plane_hint: str = "",
) -> list[Image]:
    """The images of one channel and plane, in order of time. `channels` has the name of each.

    Files that were listed need no choice if they hold just one.
    """
    chosen = [image for image in images if only is None or image.path in only]
    if not chosen:
        raise NoFrames(f"{source} holds no frames")
    named = ", ".join(f"{position} is {name}" for position, name in enumerate(channels[:8]))
    for option, hint in (("channel", named and f" ({named})"), ("plane", plane_hint)):
        held = {getattr(image, option) for image in chosen}
        if only is None or len(held) > 1 or getattr(selection, option):
            values = sorted({getattr(image, option) for image in images})
            value = values[selection.pick(option, len(values), source, hint=hint)]
            chosen = [image for image in chosen if getattr(image, option) == value]
    if not chosen:
        raise NoFrames(f"the files given with {source} hold no frames of that channel and plane")
    return sorted({image.time: image for image in chosen}.values())


def pick_group(groups: dict[str, Any], selection: Selection, source: Path) -> Any:
    """One of a recording's positions or scenes."""
    if not groups:
        raise NoFrames(f"{source} holds no frames")
    return groups[selection.pick_dataset(list(groups), source)]


def read_tiffs(images: Sequence[Image], selection: Selection, source: Path) -> Part:
    """The frames of these pages. Those of a missing or cut file are lost; `numbers` has the others' times."""
    parts, absent, times = [], [], array("q")
    for path, run in itertools.groupby(images, lambda image: image.path):
        try:
            part, found = _read_run(path, list(run), selection)
        except (FileNotFoundError, NoFrames, Damaged):
            absent.append(path)
        else:
            parts.append(part)
            times.extend(found)
    if absent:
        warnings.warn(
            f"{len(set(absent))} files of {source}'s recording are missing or empty, first {absent[0].name}",
            stacklevel=2,
        )
    part = join(parts, source)
    return dataclasses.replace(part, numbers=np.array(times) if len(set(times)) == len(times) else None)


def _read_run(path: Path, run: list[Image], selection: Selection) -> tuple[Part, Iterable[int]]:
    with open_tiff(path) as tiff:
        pages = Pages(tiff, path)
    sample = 0 if pages.samples == 1 else selection.pick("channel", pages.samples, path)
    if run[0].page is None:
        held = [(run[0].time, page) for page in range(pages.n_pages)]
    else:
        held = [(each.time, each.page) for each in run if each.page is not None and each.page < pages.n_pages]
        pages.truncated |= len(held) < len(run)
    return pages.part(array("q", (page * pages.samples + sample for _, page in held))), (t for t, _ in held)


def from_zero(numbers: NDArray[np.int64] | Sequence[int] | None) -> NDArray[np.int64] | None:
    return None if numbers is None else np.asarray(numbers, np.int64) - numbers[0]
