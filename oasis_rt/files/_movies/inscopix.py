"""Inscopix's ISXD files: raw values, then a JSON footer, a zero byte and the footer's length."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from oasis_rt.files._movies.part import Part, Selection, check_size, damage_reported, warn_truncated
from oasis_rt.files._movies.raw import RawPart
from oasis_rt.files._movies.scales import plausible_rate, plausible_size

SUFFIX = ".isxd"
MOVIE, CELL_SET = 0, 1  # the footer's `type`
_DTYPES = ("<u2", "<f4", "u1")
_MARGIN = 5120  # bytes that the acquisition software puts before each frame, and after it


def read_footer(path: Path) -> tuple[dict[str, Any], int]:
    """The footer, and the number of bytes before it."""
    with path.open("rb") as file:
        end = file.seek(max(file.seek(0, os.SEEK_END) - 9, 0))
        length = int.from_bytes(file.read()[1:], "little")
        if 0 < length <= min(end, 2**28):
            file.seek(end - length)
            if file.read(1) == b"{":
                return json.loads(b"{" + file.read(length - 1)), end - length
    raise ValueError(
        f"{path} is truncated: it lacks its footer, which alone tells the size of a frame. "
        "Copy it again, or have Inscopix's software repair it"
    )


def frame_shape(footer: dict[str, Any], path: Path) -> tuple[int, int]:
    return check_size(path, [footer["spacingInfo"]["numPixels"][axis] for axis in "yx"])


def is_other_data(path: Path) -> bool:
    """Cell sets, events and projections share the movies' suffix."""
    try:
        return read_footer(path)[0].get("type") != MOVIE
    except ValueError:
        return False


def read(path: Path, selection: Selection) -> Part:
    selection.refuse_dataset(path)
    with damage_reported(path, "ISXD"):
        footer, size = read_footer(path)
        if footer["type"] == CELL_SET:
            raise ValueError(f"{path} is a cell set, not a movie: give it as --cells, or to load_cells")
        if "dataType" not in footer or "spacingInfo" not in footer:
            raise ValueError(f"{path} holds Inscopix data that is not a movie")
        if mode := _interleaving(footer.get("extraProperties")):
            raise ValueError(
                f"{path} alternates between planes or colours ({mode}): "
                "split it with Deinterleave in Inscopix's software, and open one of the results"
            )
        selection.locate([], path)
        shape, dtype = frame_shape(footer, path), np.dtype(_DTYPES[footer["dataType"]])
        timing, margin = footer["timingInfo"], _MARGIN * bool(footer.get("hasFrameHeaderFooter"))
        check_size(path, shape, timing["numTimes"])
        numbers = np.flatnonzero(_recorded(timing))
        if (stored := size // (shape[0] * shape[1] * dtype.itemsize + 2 * margin)) < len(numbers):
            warn_truncated(path, stored)
            numbers = numbers[:stored]
        return RawPart(
            path=path,
            n_frames=len(numbers),
            frame_shape=shape,
            dtype=dtype,
            frame_rate=plausible_rate(_ratio(timing["period"]), period=True),
            pixel_size=plausible_size(*(_ratio(footer["spacingInfo"]["pixelSize"][axis]) for axis in "yx")),
            numbers=numbers,
            images=range(len(numbers)),
            start=margin,
            padding=2 * margin,
        )


def _ratio(fraction: dict[str, int]) -> float:
    return fraction["num"] / fraction["den"]


def _recorded(timing: dict[str, Any]) -> Any:
    """Which time points have a frame. The others take no room in the file."""
    recorded = np.ones(timing["numTimes"], bool)
    for kind in ("dropped", "blank", "cropped"):
        for entry in timing.get(kind) or ():  # a number, or a range such as "5 - 7"
            first, _, last = str(entry).partition("-")
            recorded[int(first) : int(last or first) + 1] = False
    return recorded


def _interleaving(properties: Any) -> str | None:
    """The mode that made a raw recording interleaved. Processing keeps the settings, and adds `idps`."""
    if not isinstance(properties, dict) or "idps" in properties:
        return None
    for name, value in properties.items():
        if name in ("multiplane", "dualColor") and isinstance(value, dict) and value.get("enabled"):
            if name == "multiplane" or value.get("mode") != "single":
                return str(name)
        elif mode := _interleaving(value):
            return mode
    return None
