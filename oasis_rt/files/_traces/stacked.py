"""Tables in which a frame has several rows: one for each cell, plane or channel."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from oasis_rt.files._traces.columns import Column, listed

_CELL_KEY = re.compile(
    r"(cell|roi|neuron|unit|trace|component)(id|name|number|num|no|index|idx|label)?|id|name|label"
)
_OTHER_KEY = re.compile(r"plane|z|slice|channel|ch")


def find_keys(columns: Sequence[Column], clock: Column | None) -> list[Column]:
    """The columns that tell the rows of one frame apart. There are none if each row is a frame."""
    repeating = [
        column
        for column in columns
        if column is not clock
        and (column.is_text or np.all(column.values % 1 == 0))
        and 1 < len(np.unique(column.values)) <= len(column.values) / 2
    ]
    named = [
        each
        for each in repeating
        if _CELL_KEY.fullmatch(each.plain_name) or _OTHER_KEY.fullmatch(each.plain_name)
    ]
    if clock is not None and _is_unique(clock):  # planes may take turns, each with its own time
        return [key for key in named if np.mean(key.values[1:] != key.values[:-1]) > 0.5]
    if clock is None:
        return [each for each in named if np.ptp(np.unique(each.values, return_counts=True)[1]) == 0]
    for keys in (*([each] for each in named), named, *([each] for each in repeating)):
        if keys and len(set(zip(clock.values, *(key.values for key in keys), strict=True))) == len(
            clock.values
        ):
            return keys
    return []


def _is_unique(column: Column) -> bool:
    return len(np.unique(column.values)) == len(column.values)


def unstack(
    traces: Sequence[Column], keys: Sequence[Column], clock: Column | None
) -> tuple[list[Column], NDArray[np.intp]]:
    """A column for each trace and value of the keys, and the first row of each frame."""
    is_by_cell = not all(_OTHER_KEY.fullmatch(key.plain_name) or "trial" in key.plain_name for key in keys)
    if is_by_cell and len(traces) > 1:
        raise ValueError(
            f"it has a row for each {keys[0]} in each frame, and several measures: "
            f"choose one of {listed(traces)} with --columns"
        )
    groups: dict[str, list[int]] = {}
    for row, cells in enumerate(zip(*(key.values.tolist() for key in keys), strict=True)):
        texts = [value if isinstance(value, str) else f"{value:.0f}" for value in cells]
        name = texts[0] if is_by_cell and len(keys) == 1 else " ".join(map("{}={}".format, keys, texts))
        groups.setdefault(name, []).append(row)
    moments, lengths = np.empty(len(keys[0].values)), [len(rows) for rows in groups.values()]
    take_turns = clock is not None and _is_unique(clock) and np.ptp(lengths) <= 1
    for rows in groups.values():
        moments[rows] = np.arange(len(rows)) if clock is None or take_turns else clock.values[rows]
    _, first_rows, frames = np.unique(moments, return_index=True, return_inverse=True)
    if 2 * len(moments) <= len(first_rows) * len(groups):
        raise ValueError(
            f"most values of {keys[0]} are missing from most frames: it lists events, not traces"
        )
    unstacked = []
    for name, rows in groups.items():
        for trace in traces:
            values = np.full(len(first_rows), np.nan)
            values[frames[rows]] = trace.values[rows]
            unstacked.append(replace(trace, name=name if is_by_cell else f"{trace} {name}", values=values))
    return unstacked, first_rows
