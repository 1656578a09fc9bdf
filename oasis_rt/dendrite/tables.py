"""Files of measurements: a row or an entry for each, with its time, node and value."""

import re
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from oasis_rt.dendrite._problem import Floats, Indices
from oasis_rt.dendrite.tree import Tree
from oasis_rt.files.text import read_lines, read_table

_ROLES = {  # names in lower case, without punctuation
    "time": re.compile(
        r"(?:t|times?|timestamps?|(?=sec|ms|frame))(?:in)?"
        r"(?:(?P<s>s|secs?|seconds)|(?P<ms>ms|msec|milliseconds)|(?P<frames>frames?(?:number|index)?))?"
    ),
    "node": re.compile(r"(?:nodes?|sites?|rows?)(?:index|number)?|(?P<id>(?:swc)?(?:node)?ids?)"),
    "value": re.compile(r"(?:values?|fluorescence|signal|calcium|[dδ]ff0?).*|f|y"),
}
_JITTER = 0.25  # frames by which a time may miss its frame's start
_MOST_FRAMES_PER_TIME = 100  # beyond this, the times are surely not in the unit that was assumed


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurements:
    frames: Indices
    nodes: Indices
    values: Floats
    frame_rate: float
    start: float  # the time of frame 0, in seconds


@dataclass(frozen=True, eq=False, kw_only=True)
class _Columns:
    names: Sequence[str] | None
    data: Sequence[Floats]
    lines: Indices | None = None  # None in an NPZ file
    frame_rate: float | None = None

    def refuse(self, bad: NDArray[np.bool_], column: Floats, message: str) -> None:
        """Raise for the first bad row. `{}` in the message stands for its entry in `column`."""
        if bad.any():
            row = int(np.argmax(bad))
            place = f"entry {row}" if self.lines is None else f"line {self.lines[row]}"
            raise ValueError(f"{place}: {message.format(f'{column[row]:.12g}')}")


def read(
    path: Path,
    tree: Tree,
    *,
    frame_rate: float | None = None,
    time_unit: str | None = None,
    nodes_are: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Measurements:
    """`time_unit` is "s", "ms" or "frames", and `nodes_are` "rows" or "ids". They override the header."""
    columns = _read_npz(path) if path.suffix.lower() == ".npz" else _read_text(path, encoding, decimal)
    try:
        (times, named_unit), (nodes, named_ids), (values, _) = _by_role(columns)
        present = np.isfinite(values)
        if not present.any():
            columns.refuse(~present, values, "this value is missing, and so is every other")
        columns.refuse(present & ~np.isfinite(times), times, "the time is missing")
        columns.refuse(present & np.isnan(nodes), nodes, "the node is missing")
        rows = _rows_of(nodes, tree, nodes_are == "ids" if nodes_are else bool(named_ids), columns)
        frame_rate = frame_rate or columns.frame_rate
        unit = time_unit or named_unit or _likely_unit(times, frame_rate)
        frames, frame_rate, start = _frames_of(times, unit, frame_rate, columns)
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None
    timed = np.isfinite(frames)
    return Measurements(
        frames=frames[timed].astype(np.int64),
        nodes=rows[timed],
        values=values[timed],
        frame_rate=frame_rate,
        start=start,
    )


def _read_text(path: Path, encoding: str | None, decimal: str | None) -> _Columns:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # `read_table` gives the same warning
        lines = read_lines(path, encoding=encoding)
    if not any(re.search(r"\d.*\d", line.partition("#")[0]) for line in lines):
        raise ValueError(f"{path}, line {len(lines)}: the table is empty: it ends without a measurement")
    table = read_table(path, encoding=encoding, decimal=decimal)
    return _Columns(names=table.names, data=list(table.values.T), lines=table.lines)


def _read_npz(path: Path) -> _Columns:
    try:
        with path.open("rb") as file:
            arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path} cannot be read as an NPZ file of numbers: {error}") from None
    numbers = {
        name: array.ravel().astype(np.float64)
        for name, array in arrays.items()
        if isinstance(array, np.ndarray) and array.dtype.kind in "iuf"
    }
    rate = numbers.pop("frame_rate", None)
    if rate is not None and not (rate.size == 1 and 0 < rate[0] < np.inf):
        raise ValueError(f"{path}: frame_rate must be one positive number, not {rate}")
    return _Columns(
        names=list(numbers), data=list(numbers.values()), frame_rate=None if rate is None else float(rate[0])
    )


def _by_role(columns: _Columns) -> list[tuple[Floats, str | None]]:
    """The time, node and value columns, each with what its name says of its unit.

    Of just three columns, those whose names say nothing take the remaining roles in this order.
    """
    names = [re.sub(r"[\W_]", "", name.lower()) for name in columns.names or ()]
    found: dict[str, tuple[int, str | None]] = {}
    for role, pattern in _ROLES.items():
        matches = [
            (at, match.lastgroup) for at, name in enumerate(names) if (match := pattern.fullmatch(name))
        ]
        if matches:  # beside a column of frames, one of times still tells the frame rate
            found[role] = min(matches, key=lambda match: match[1] in ("frames", "id"))
    if len(columns.data) == len(_ROLES) and (columns.lines is not None or len(found) == 2):
        unnamed = iter(sorted(set(range(len(_ROLES))) - {at for at, _ in found.values()}))
        found = {role: found.get(role) or (next(unnamed), None) for role in _ROLES}
    if len(found) < len(_ROLES):
        place = "arrays" if columns.lines is None else f"line {columns.lines[0]}"
        there = list(columns.names) if columns.names else f"{len(columns.data)} columns without names"
        raise ValueError(f"{place}: time (or frame), node and value are needed, but there are {there}")
    chosen = [(columns.data[found[role][0]], found[role][1]) for role in _ROLES]
    sizes = [column.size for column, _ in chosen]
    if len(set(sizes)) > 1:
        raise ValueError(f"arrays: time, node and value must be equally long, but their lengths are {sizes}")
    if not sizes[0]:
        raise ValueError("arrays: they are empty")
    return chosen


def _rows_of(nodes: Floats, tree: Tree, are_ids: bool, columns: _Columns) -> Indices:
    names = tree.ids if are_ids else np.arange(len(tree))
    order = np.argsort(names)
    rows = order[np.searchsorted(names, nodes, sorter=order).clip(max=len(tree) - 1)]
    hint = (
        "the SWC file has no such id"
        if are_ids
        else f"nodes are rows of the SWC file, 0 to {len(tree) - 1}; for its ids, give --nodes-are ids"
    )
    columns.refuse(~np.isnan(nodes) & (names[rows] != nodes), nodes, f"unknown node {{}}: {hint}")
    return rows


def _likely_unit(times: Floats, frame_rate: float | None) -> str:
    """Times without a unit are in seconds, unless they seem to count frames."""
    distinct = np.unique(times[np.isfinite(times)])
    if frame_rate == 1 or distinct.size < 2 or (distinct % 1).any():
        return "s"
    if np.diff(distinct).min() > 1 or frame_rate is None:
        raise ValueError("times: they are all whole numbers, so give their unit with --time-unit")
    warnings.warn("The times count in ones, so they are taken for frames: see --time-unit", stacklevel=3)
    return "frames"


def _frames_of(
    times: Floats, unit: str, frame_rate: float | None, columns: _Columns
) -> tuple[Floats, float, float]:
    """Each row's frame, the frame rate, and the time of frame 0."""
    timed = np.isfinite(times)
    if unit == "frames":
        if frame_rate is None:
            raise ValueError("times: they count frames, so give --frame-rate")
        whole = (times >= 0) & (times == np.round(times))
        columns.refuse(timed & ~whole, times, "frames are whole numbers from 0, not {}")
        seconds = times / frame_rate
    else:
        seconds = times / (1000 if unit == "ms" else 1)
    distinct = np.unique(seconds[timed])
    frame_rate = frame_rate or _rate_of(distinct)
    position = (seconds - distinct[0]) * frame_rate
    last = position[timed].max()
    columns.refuse(
        (position == last) & (last > _MOST_FRAMES_PER_TIME * max(distinct.size, 10)),
        times,
        f"the time {{}} is {last:.0f} frames after the first, and nearly all of them are empty: "
        "check the times, --time-unit and --frame-rate",
    )
    is_on_grid = np.abs(position[timed] - np.round(position[timed])).max() < _JITTER
    frames = np.floor(position + (_JITTER if is_on_grid else 1e-6))
    lead = np.floor(distinct[0] * frame_rate + _JITTER)
    lead = lead if 0 <= lead <= max(last, frame_rate) else 0  # far from 0, the times are those of a clock
    return frames + lead, frame_rate, float(distinct[0] - lead / frame_rate)


def _rate_of(times: Floats) -> float:
    """The rate of the even grid that these sorted times lie on."""
    steps = np.diff(times)
    if steps.size:
        period = steps[steps < 1.5 * steps.min()].mean()
        counts = np.cumsum(np.round(steps / period))
        rate = float(counts[-1] / (times[-1] - times[0]))
        if np.abs((times[1:] - times[0]) * rate - counts).max() < _JITTER and counts[-1] <= 2 * counts.size:
            return float(f"{rate:.9g}")
    raise ValueError("times: they do not lie on an even grid, so give --frame-rate")
