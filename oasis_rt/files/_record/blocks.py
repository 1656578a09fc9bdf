"""Reads traces and spikes out of a record's blocks, one block at a time."""

import math
import sqlite3
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oasis_rt.files._record.database import ESTIMATE, FLOATS, INTEGERS, SPIKE
from oasis_rt.files._record.entries import SPIKE_FIELDS, Traces
from oasis_rt.result import RestingLight


class Span(NamedTuple):
    """The frames of a plane with `start <= index < stop`."""

    plane: int
    start: int
    stop: int


def _in_span(table: str) -> str:
    return f"""{table} WHERE plane = ?1 AND first_frame < ?3 AND first_frame >=
        coalesce((SELECT max(first_frame) FROM {table} WHERE plane = ?1 AND first_frame <= ?2), ?2)"""


def all_cell_ids(db: sqlite3.Connection, span: Span) -> list[int]:
    """The ids that have a trace, in order of appearance."""
    used = f"SELECT list FROM {_in_span('blocks')}"
    lists = db.execute(f"SELECT cell_ids FROM cell_lists WHERE list IN ({used}) ORDER BY list", span)
    seen: dict[int, None] = {}
    for (ids,) in lists:
        seen |= dict.fromkeys(np.frombuffer(ids, INTEGERS).tolist())
    return list(seen)


def read_traces(
    db: sqlite3.Connection,
    span: Span,
    cell_ids: NDArray[np.int64],
    *,
    with_oasis: bool,
    with_dff: bool,
    dark_level: float | None,
) -> Traces:
    """A `dark_level` replaces the stored ones."""
    indices = db.execute(
        "SELECT frame FROM frames WHERE plane = ? AND frame >= ? AND frame < ? ORDER BY 1", span
    )
    frames = np.fromiter((index for (index,) in indices), np.int64)
    shape = len(cell_ids), len(frames)
    fluorescence, spikes, fired = (
        np.full(shape, np.nan, np.float32),
        np.zeros(shape, np.float32),
        np.zeros(shape, bool),
    )
    for first, _, rows, sparse, dense in _blocks(db, span, cell_ids, "blocks", "spikes, fluorescence"):
        if not (rows >= 0).any():
            continue
        start = _place(dense, first, rows, span, frames, fluorescence)
        frame, column, found = _spikes_in(span, first, rows, sparse)
        where = rows[column], start + frame - first
        spikes[where], fired[where] = found["size"], found["fired"]
    deconvolved = np.full(shape, np.nan, np.float32)
    if with_oasis:
        _read_deconvolved(db, span, cell_ids, frames, deconvolved)
    dff = np.full(shape, np.nan, np.float32)
    if with_dff:
        _read_dff_per_unit(db, span, cell_ids, frames, dark_level, dff)
        dff *= _light(db, span, cell_ids, frames, fluorescence)
    return Traces(
        cell_ids=cell_ids,
        frames=frames,
        fluorescence=fluorescence,
        spikes=spikes,
        fired=fired,
        deconvolved=deconvolved,
        dff=dff,
    )


def _place(
    dense: bytes,
    first: int,
    rows: NDArray[np.intp],
    span: Span,
    frames: NDArray[np.int64],
    out: NDArray[np.float32],
) -> int:
    """Copy a block's values into `out`. Returns the column of its first frame, which may lie before 0."""
    skip = max(span.start - first, 0)
    values = np.frombuffer(dense, FLOATS).reshape(-1, len(rows))[skip : span.stop - first]
    left, wanted = int(np.searchsorted(frames, first + skip)), np.flatnonzero(rows >= 0)
    out[rows[wanted], left : left + len(values)] = values[:, wanted].T
    return left - skip


def _light(
    db: sqlite3.Connection,
    span: Span,
    cell_ids: NDArray[np.int64],
    frames: NDArray[np.int64],
    fluorescence: NDArray[np.float32],
) -> NDArray[np.float32]:
    """A survey's fluorescence is smoothed and shrunk, so it stores its light apart."""
    light = fluorescence
    for first, _, rows, dense in _blocks(db, span, cell_ids, "light", "changes"):
        light = light.copy() if light is fluorescence else light
        _place(dense, first, rows, span, frames, light)
    return light


def resting_light(dark_level: float | None, levels: bytes, units: bytes) -> RestingLight:
    return RestingLight(
        levels=np.frombuffer(levels, FLOATS),
        units=np.frombuffer(units, FLOATS),
        dark_level=math.nan if dark_level is None else dark_level,
    )


def _read_dff_per_unit(
    db: sqlite3.Connection,
    span: Span,
    cell_ids: NDArray[np.int64],
    frames: NDArray[np.int64],
    dark_level: float | None,
    out: NDArray[np.float32],
) -> None:
    stored = list(_blocks(db, span, cell_ids, "resting", "dark_level, levels, units"))
    edges = np.searchsorted(frames, [*(first for first, *_ in stored), span.stop])
    for (_, _, rows, found, *arrays), left, right in zip(stored, edges, edges[1:], strict=False):
        factors = resting_light(found if dark_level is None else dark_level, *arrays).dff_per_unit
        out[rows[rows >= 0], left:right] = factors[rows >= 0, None]


def _read_deconvolved(
    db: sqlite3.Connection,
    span: Span,
    cell_ids: NDArray[np.int64],
    frames: NDArray[np.int64],
    out: NDArray[np.float32],
) -> None:
    """These blocks may also cover frames that never arrived, and that `frames` therefore lacks."""
    for first, _, rows, sparse, length in _blocks(db, span, cell_ids, "deconvolved", "sizes, n_frames"):
        left, right = np.searchsorted(frames, [first, first + length])
        out[:, left:right] = 0
        frame, column, found = _spikes_in(span, first, rows, sparse, ESTIMATE)
        arrived = np.isin(frame, frames[left:right])
        out[rows[column[arrived]], np.searchsorted(frames, frame[arrived])] = found["size"][arrived]


def read_spikes(
    db: sqlite3.Connection, span: Span, cell_ids: NDArray[np.int64], fired_only: bool
) -> NDArray[Any]:
    pieces = [np.empty(0, SPIKE_FIELDS)]
    for first, ids, rows, sparse, _ in _blocks(db, span, cell_ids, "blocks", "spikes, NULL"):
        frame, column, found = _spikes_in(span, first, rows, sparse)
        piece = np.empty(len(found), SPIKE_FIELDS)
        piece["frame"], piece["cell"] = frame, ids[column]
        piece["size"], piece["fired"] = found["size"], found["fired"]
        pieces.append(piece[piece["fired"]] if fired_only else piece)
    return np.concatenate(pieces)


def _blocks(
    db: sqlite3.Connection, span: Span, wanted: NDArray[np.int64], table: str, columns: str
) -> Iterator[tuple[Any, ...]]:
    """For each block: its first frame, its ids, their rows in `wanted` or -1, and the `columns`."""
    row_of = {cell_id: row for row, cell_id in enumerate(wanted.tolist())}
    current = None
    query = f"SELECT first_frame, list, {columns} FROM {_in_span(table)} ORDER BY first_frame"
    for first, number, *values in db.execute(query, span):
        if number != current:
            current = number
            (stored,) = db.execute("SELECT cell_ids FROM cell_lists WHERE list = ?", (number,)).fetchone()
            ids = np.frombuffer(stored, INTEGERS)
            rows = np.array([row_of.get(cell_id, -1) for cell_id in ids.tolist()], np.intp)
        yield first, ids, rows, *values


def _spikes_in(
    span: Span, first: int, rows: NDArray[np.intp], sparse: bytes, layout: np.dtype[Any] = SPIKE
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[Any]]:
    """A block's spikes of the wanted cells within the span: their frames, their columns, and themselves."""
    spikes = np.frombuffer(sparse, layout)
    offset, column = np.divmod(spikes["position"].astype(np.int64), len(rows))
    frame = first + offset
    keep = (rows[column] >= 0) & (frame >= span.start) & (frame < span.stop)
    return frame[keep], column[keep], spikes[keep]
