"""CSV files: the traces in the one that was named, and each other table beside it."""

import csv
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from oasis_rt.files._exports.tables import Table, all_tables, trace_names, trace_pieces
from oasis_rt.files.output import new_file
from oasis_rt.files.record import Record
from oasis_rt.files.text import csv_cell


def write(record: Record, path: Path, *, overwrite: bool) -> list[Path]:
    tables = all_tables(record)
    tables["frames"] |= {f"decoded_{name}": values for name, values in record.decoded.items()}
    contents = {path: _trace_rows(record, "fluorescence")}
    for name in trace_names(record)[1:]:
        contents[path.with_stem(f"{path.stem}_{name}")] = _trace_rows(record, name)
    for name in tables if record.kind == "run" else ("frames", "cells"):
        contents[path.with_stem(f"{path.stem}_{name}")] = _table_rows(tables[name])
    with ExitStack() as stack:  # every name is found free before any file is written
        drafts = [stack.enter_context(new_file(each, overwrite=overwrite)) for each in contents]
        for draft, rows in zip(drafts, contents.values(), strict=True):
            with draft.open("w", encoding="utf-8", newline="") as file:
                csv.writer(file).writerows(rows)
    return list(contents)


def _trace_rows(record: Record, name: str) -> Iterator[Iterable[Any]]:
    yield ["frame", "time", *(f"cell_{each}" for each in record.cell_ids)]
    times = iter(record.frames["time"].tolist())
    for piece in trace_pieces(record):
        for frame, values in zip(piece.frames.tolist(), getattr(piece, name).T, strict=True):
            yield [
                frame,
                next(times),
                *(f"{value:.7g}" if value == value else "" for value in values.tolist()),
            ]


def _table_rows(table: Table) -> Iterator[Iterable[Any]]:
    yield table.keys()
    columns = [column.astype(int) if column.dtype == bool else column for column in table.values()]
    for row in zip(*(column.tolist() for column in columns), strict=True):
        yield [csv_cell(value) if value == value else "" for value in row]  # NaN is an empty cell
