"""A record's contents as named columns, from which each format takes what it can hold."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt.files.record import Record, Traces

Table = dict[str, NDArray[Any]]

_VALUES_AT_ONCE = 2**21
_MARK_COLUMNS = {"frame": int, "time": float, "received": float, "name": str, "value": float}


def trace_names(record: Record) -> list[str]:
    """The members of `Traces` that hold sizes, and that this record has."""
    held = {
        "spikes": record.kind == "run",
        "deconvolved": record.lag is not None,
        "dff": record.has_resting_light,
    }
    return ["fluorescence", *filter(held.get, held)]


def trace_pieces(record: Record) -> Iterator[Traces]:
    """All traces, a few megabytes at a time."""
    indices, step = record.frames["index"], max(_VALUES_AT_ONCE // max(len(record.cell_ids), 1), 1)
    for start in range(0, len(indices), step):
        piece = indices[start : start + step]
        yield record.traces(start=int(piece[0]), stop=int(piece[-1]) + 1)


def all_tables(record: Record) -> dict[str, Table]:
    fired, triggers, marks = record.spikes(), record.triggers, record.marks()
    pulses = {name: record.pulses[name] for name in record.pulses.dtype.names or ()}
    return {
        "frames": {name: record.frames[name] for name in record.frames.dtype.names or ()},
        "cells": _cells(record),
        "events": {
            "frame": fired["frame"],
            "time": record.frames["time"][np.searchsorted(record.frames["index"], fired["frame"])],
            "cell": fired["cell"],
            "size": fired["size"],
        },
        "triggers": _columns(triggers, frame=int, time=float, latency=float, rule=str, line=int)
        | _columns(triggers, sent=bool, outcome=str, cells=tuple)
        | _columns([each.pulse for each in triggers], width=float, count=int, period=float),
        "changes": _columns(record.changes, frame=int, kind=str, before=tuple, after=tuple),
        "notices": _columns(record.notices, frames=int, received=float, kind=str, message=str),
        **({"pulses": pulses} if len(record.pulses) else {}),
        **({"marks": _columns(marks, **_MARK_COLUMNS)} if marks else {}),
    }


def pixels(record: Record) -> Table:
    """Every footprint, as a row for each of its pixels."""
    parts = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, np.float32))]
    for cell in record.all_cells:
        rows, columns = np.nonzero(cell.weights)
        top, left = cell.origin
        parts.append((np.full(len(rows), cell.id), rows + top, columns + left, cell.weights[rows, columns]))
    return dict(
        zip(("cell", "row", "column", "weight"), map(np.concatenate, zip(*parts, strict=True)), strict=True)
    )


def _columns(items: Sequence[Any], **types: type) -> Table:
    """These attributes of the items. A tuple of ids becomes text, with spaces between them."""
    table = {}
    for name, kind in types.items():
        values = [getattr(item, name) for item in items]
        table[name] = (
            np.array([" ".join(map(str, v)) for v in values], str)
            if kind is tuple
            else np.array(values, kind)
        )
    return table


def _cells(record: Record) -> Table:
    """Aligned with the traces. A source other than a pipeline may have traces without footprints."""
    known = {cell.id: (*cell.centre, cell.quality) for cell in record.all_cells}
    row, column, quality = np.reshape([known.get(each, [np.nan] * 3) for each in record.cell_ids], (-1, 3)).T
    ids = np.array(record.cell_ids, np.int64)
    gone = np.isin(ids, list(known.keys() - set(record.cells.ids)))
    return {"id": ids, "row": row, "column": column, "quality": quality, "final": ~gone}
