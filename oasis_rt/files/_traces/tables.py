"""Traces in a table of text, among whatever else it holds."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from oasis_rt.files._traces import clock, stacked
from oasis_rt.files._traces.columns import STATUSES, Column, listed, matching, plain, traces_among
from oasis_rt.files._traces.source import Layout, Traces, find_layout
from oasis_rt.files.text import Table

_SUMMARY = {"mean", "average", "sd", "std", "min", "max", "sum", "total"}
_FRAME_NAME = re.compile(r"(?:frame|time|t|v|x)?[ _]?\d+(?:[.,]\d+)?", re.IGNORECASE)


def read(
    table: Table, layout: Layout | None, *, wanted: Sequence[str], time_column: str | None, all_rois: bool
) -> Traces:
    columns, lines = _without_summary(_columns(table), table.lines)
    if table.names is None and _has_numbers_for_names(table.values):
        columns = [replace(each, name=f"{each.values[0]:.0f}", values=each.values[1:]) for each in columns]
        lines = lines[1:]
    layout = layout or _layout(columns)
    if layout == "rows":
        columns, lines = _transposed(columns, lines)
    columns = [clock.with_times_as_numbers(column) for column in columns]
    clocks = clock.find(columns, lines, time_column)
    keys = stacked.find_keys(columns, clocks.pace)
    if not keys and not wanted:
        clocks.require_one_row_a_frame()

    traces, left_out = _choose([each for each in columns if each not in keys], clocks, wanted, all_rois)
    account = _account(layout, traces, keys, clocks.timers, left_out)
    data = [each for each in columns if not each.is_text and each not in clocks.columns]
    numbers = {column: str(number) for number, column in enumerate(data)}
    traces = [replace(each, name=each.name or numbers.get(each, str(each))) for each in traces]
    if keys:
        traces, rows = stacked.unstack(traces, keys, clocks.pace)
        clocks = clocks.at(rows)
    times = clocks.times()
    if times is None and not keys and layout == "columns":
        _warn_of_skipped_rows(lines)
    return Traces(
        values=np.array([column.values for column in traces]),
        names=tuple(column.name for column in traces),
        layout=layout,
        frame_rate=None if times is None else clocks.rate(times),
        times=times,
        frame_numbers=clocks.frame_numbers() if times is None else None,
        account=account,
    )


def _choose(
    columns: Sequence[Column], clocks: clock.Clocks, wanted: Sequence[str], all_rois: bool
) -> tuple[list[Column], dict[str, list[Column]]]:
    """The traces, and the columns that are left out, by reason."""
    numeric = [column for column in columns if not column.is_text and column not in clocks.timers]
    if wanted:
        return matching(numeric, wanted), {}
    traces, left_out = traces_among(
        [each for each in numeric if each not in clocks.columns], all_rois=all_rois
    )
    if not traces:
        raise ValueError("it has times or frame numbers, but no traces")
    return traces, left_out | {"text": [column for column in columns if column.is_text]}


def _columns(table: Table) -> list[Column]:
    """Names come from the header, unless that row only annotates another with statuses or units."""
    rows = [row for row in table.above if _is_full(row) and not _annotates(row)]
    names = rows[-1] if rows and table.names and _annotates(table.names) else table.names
    notes = [row for row in table.above if row != names and (_annotates(row) or _is_full(row))]
    columns = [
        Column(position, names[at] if names else "", table.values[:, at], tuple(row[at] for row in notes))
        for at, position in enumerate(table.positions)
    ]
    columns += [Column(position, name, np.array(cells)) for position, name, cells in table.labels]
    return sorted(columns, key=lambda column: column.position)


def _is_full(row: Sequence[str]) -> bool:
    return 2 * sum(map(bool, row)) >= len(row)


def _annotates(row: Sequence[str]) -> bool:
    cells = [plain(cell) for cell in row]
    return not STATUSES.isdisjoint(cells) or any(cell in ("s", "sec", "ms", "msec") for cell in cells[:2])


def _without_summary(
    columns: list[Column], lines: NDArray[np.int64]
) -> tuple[list[Column], NDArray[np.int64]]:
    """ImageJ's Summarize and spreadsheets add rows below the frames."""
    labels, end = [column.values for column in columns if column.is_text], len(lines)
    while end and any(plain(cells[end - 1]) in _SUMMARY for cells in labels):
        end -= 1
    if not 0 < len(lines) - end <= len(_SUMMARY) or not end:
        return columns, lines
    warnings.warn(f"The rows from line {lines[end]} on summarise the others, and are left out", stacklevel=2)
    return [replace(column, values=column.values[:end]) for column in columns], lines[:end]


def _has_numbers_for_names(values: NDArray[np.float64]) -> bool:
    """A first row of 0, 1, 2, ... or 1, 2, 3, ... above fractions is a header."""
    counts = np.array_equal(values[0] - values[0, 0], np.arange(values.shape[1])) and values[0, 0] in (0, 1)
    return bool(counts and values.shape[1] > 1 and len(values) > 1 and np.mean(values[1] % 1 != 0) > 0.5)


def _layout(columns: Sequence[Column]) -> Layout:
    """A header settles it, unless it may number frames as well as cells."""
    numeric = [column for column in columns if not column.is_text]
    if not numeric:
        raise ValueError("there are no numbers in it")
    n_rows = len(numeric[0].values)
    has_clock = any(clock.is_time(column) or clock.counts_frames(column) for column in numeric)
    n_named = sum(bool(each.name) and not _FRAME_NAME.fullmatch(each.name) for each in numeric)
    if n_rows > 1 and (has_clock or 2 * n_named >= len(numeric)):
        return "columns"
    return find_layout((n_rows, len(numeric)), "columns")


def _transposed(
    columns: Sequence[Column], lines: NDArray[np.int64]
) -> tuple[list[Column], NDArray[np.int64]]:
    """A column for each row. What stands before the frames describes the cells, and the first names them."""
    numeric = [column for column in columns if not column.is_text]
    frames = [column for column in numeric if _FRAME_NAME.fullmatch(column.name)]
    if 2 * len(frames) <= len(numeric):
        steps = np.diff(numeric[0].values)
        is_index = (steps.size > 1 and np.all(steps == 1)) or (not numeric[0].name and numeric[-1].name)
        frames = numeric[1:] if is_index else numeric
    else:
        frames.sort(key=lambda column: float(re.sub(r"^\D*", "", column.name).replace(",", ".")))
    labels = next((column.values.tolist() for column in columns if column.is_text), [""] * len(lines))
    values = np.array([column.values for column in frames])
    turned = [Column(row + 1, label, values[:, row]) for row, label in enumerate(labels)]
    return turned, np.full(len(frames), lines[0])


def _account(
    layout: Layout,
    traces: Sequence[Column],
    keys: Sequence[Column],
    timers: Sequence[Column],
    left_out: dict[str, list[Column]],
) -> tuple[str, ...]:
    def named(columns: Sequence[Column]) -> str:
        return listed([each.name or f"{layout[:-1]} {each.position}" for each in columns])

    taken = f"Took {len(traces)} {layout if len(traces) > 1 else layout[:-1]}: {named(traces)}"
    taken += f", for each {' and '.join(map(str, keys))}" if keys else ""
    taken += f"; times from {named(timers[:1])}" if timers else ""
    return taken, *(f"Left out ({reason}): {named(each)}" for reason, each in left_out.items() if each)


def _warn_of_skipped_rows(lines: NDArray[np.int64]) -> None:
    gaps = np.diff(lines) > 1
    if gaps.any() and not gaps.all():
        warnings.warn(
            f"Line {lines[gaps.argmax()] + 1} has no numbers and was skipped: write NaN for a missing frame",
            stacklevel=2,
        )
