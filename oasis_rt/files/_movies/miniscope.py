"""UCLA Miniscope: numbered AVI files, whose own rate means nothing, beside a table of timestamps."""

import dataclasses
import functools
import json
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt.files._movies import avi
from oasis_rt.files._movies.names import in_order
from oasis_rt.files._movies.part import Damaged, NoFrames, Part, Selection, damage_reported, join
from oasis_rt.files._movies.scales import clock_of, plausible_rate
from oasis_rt.files._movies.sets import FileSet, Only, from_zero
from oasis_rt.files.text import read_lines, read_table

BEHAVIOUR_NAME = re.compile(r"behavCam\d+\.avi")
_NAME = re.compile(r"(msCam)?(\d+)\.avi")  # the older software's have the prefix, and count from 1
SETTINGS, _TIMES, _OLD_TIMES = "metaData.json", "timeStamps.csv", "timestamp.dat"


def is_video(path: Path) -> bool:
    return bool(_NAME.fullmatch(path.name)) and any(
        path.with_name(name).is_file() for name in (SETTINGS, _TIMES, _OLD_TIMES)
    )


def devices_below(folder: Path) -> list[Path]:
    """The folders of a session's miniscopes, without those of its behaviour cameras."""
    found = (file.parent for depth in (1, 2) for file in folder.glob("*/" * depth + SETTINGS))
    return in_order(each for each in found if "miniscope" in str(_settings(each).get("deviceType")).lower())


def find(path: Path) -> FileSet | None:
    if not is_video(path):
        return None
    files = in_order(file for file in path.parent.iterdir() if _NAME.fullmatch(file.name))
    return FileSet(files, functools.partial(_read, files))


def _settings(folder: Path) -> dict[str, Any]:
    if not (path := folder / SETTINGS).is_file():
        return {}
    with damage_reported(path, "JSON"):
        return dict(json.loads("\n".join(read_lines(path))))


def _read(files: Sequence[Path], selection: Selection, only: Only) -> Part:
    folder, settings = files[0].parent, _settings(files[0].parent)
    parts = []
    for path in files:
        try:
            parts += [avi.read(path, selection)] if only is None or path in only else []
        except (NoFrames, Damaged):
            warnings.warn(f"{path} holds no whole frame, and is left out", stacklevel=2)
    joined = join(parts, folder)
    if not isinstance(per_file := settings.get("framesPerFile"), int):
        per_file = max(part.n_frames for part in parts)
    rows = np.concatenate([_position(part.path) * per_file + np.arange(part.n_frames) for part in parts])
    if np.any(np.diff(rows) < 1):
        raise ValueError(f"{folder} has files of over the {per_file} frames that {SETTINGS} states")
    seconds = _timestamps(folder, rows[-1] + 1)
    rate, numbers = clock_of(seconds)
    if numbers is None:
        warnings.warn(f"{folder} has no timestamps that increase: lost frames go unseen", stacklevel=2)
        stated = plausible_rate(str(settings.get("frameRate")).upper().removesuffix("FPS"))
        return dataclasses.replace(joined, frame_rate=stated, numbers=from_zero(rows))
    if len(numbers) <= rows[-1] or (only is None and len(numbers) > rows[-1] + 1):
        warnings.warn(f"{folder} has {len(numbers)} timestamps for {rows[-1] + 1} frames", stacklevel=2)
    timed = np.minimum(rows, len(numbers) - 1)
    return dataclasses.replace(joined, frame_rate=rate, numbers=from_zero(numbers[timed] + rows - timed))


def _position(path: Path) -> int:
    return int(path.stem.removeprefix("msCam")) - path.stem.startswith("msCam")


def _timestamps(folder: Path, n_frames: int) -> NDArray[np.float64]:
    """Seconds, for each frame that was saved."""
    path = next((folder / name for name in (_TIMES, _OLD_TIMES) if (folder / name).is_file()), None)
    if path is None or not path.stat().st_size:
        return np.empty(0)
    table = read_table(path, may_be_cut=True)
    names = [re.sub(r"[\W_]", "", name.lower()) for name in table.names or ()]
    columns = dict(zip(names, table.values.T, strict=False))
    if "timestampms" in columns:
        return columns["timestampms"] / 1000
    if not {"camnum", "sysclock"} <= columns.keys():
        raise ValueError(f"{path} has no column 'Time Stamp (ms)', nor 'camNum' and 'sysClock'")
    # The older table mixes all cameras, without saying which is which, and each one's first time is junk.
    cameras = (columns["sysclock"][columns["camnum"] == number] for number in np.unique(columns["camnum"]))
    seconds = min(cameras, key=lambda times: abs(len(times) - n_frames)) / 1000
    if len(seconds) > 2:
        seconds[0] = seconds[1] - np.median(np.diff(seconds[1:]))
    return seconds
