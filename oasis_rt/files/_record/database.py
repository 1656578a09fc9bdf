"""The tables of a record, and its SQLite file. docs/reference/record.md describes the format.

Released versions are frozen: tables, columns and info keys may be added, but none may change its meaning.
"""

import os
import re
import sqlite3
import stat
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from oasis_rt.files.output import new_file

VERSION = 2
APPLICATION_ID = int.from_bytes(b"OASr")

INTEGERS, FLOATS, DOUBLES = np.dtype("<i8"), np.dtype("<f4"), np.dtype("<f8")
SPIKE = np.dtype([("position", "<u4"), ("size", "<f4"), ("fired", "u1")])  # position in the block's array
ESTIMATE = np.dtype([("position", "<u4"), ("size", "<f4")])

_TABLES = """
CREATE TABLE info (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE planes (plane INTEGER PRIMARY KEY, frame_rate REAL NOT NULL, decoded TEXT NOT NULL);
CREATE TABLE frames (
    plane INTEGER, frame INTEGER, time REAL, received REAL, latency REAL, duration REAL, age REAL,
    shift_y REAL, shift_x REAL, registration_quality REAL, status TEXT, handling TEXT,
    dropped_before INTEGER, armed INTEGER, acquisition INTEGER, frame_number INTEGER, timestamp REAL,
    decoded BLOB, focus REAL, PRIMARY KEY (plane, frame)) WITHOUT ROWID;
CREATE TABLE cell_lists (list INTEGER PRIMARY KEY, cell_ids BLOB NOT NULL);
CREATE TABLE blocks (
    plane INTEGER, first_frame INTEGER, n_frames INTEGER, list INTEGER, spikes BLOB, fluorescence BLOB,
    PRIMARY KEY (plane, first_frame));
CREATE TABLE deconvolved (
    plane INTEGER, first_frame INTEGER, n_frames INTEGER, list INTEGER, sizes BLOB,
    PRIMARY KEY (plane, first_frame));
CREATE TABLE resting (
    plane INTEGER, first_frame INTEGER, list INTEGER, dark_level REAL, levels BLOB, units BLOB,
    PRIMARY KEY (plane, first_frame));
CREATE TABLE light (
    plane INTEGER, first_frame INTEGER, n_frames INTEGER, list INTEGER, changes BLOB,
    PRIMARY KEY (plane, first_frame));
CREATE TABLE footprints (
    plane INTEGER, cell INTEGER, quality REAL, frame_height INTEGER, frame_width INTEGER,
    y INTEGER, x INTEGER, height INTEGER, width INTEGER, weights BLOB, PRIMARY KEY (plane, cell));
CREATE TABLE changes (plane INTEGER, frame INTEGER, kind TEXT, old_ids TEXT, new_ids TEXT);
CREATE TABLE images (
    plane INTEGER, name TEXT, height INTEGER, width INTEGER, pixels BLOB, PRIMARY KEY (plane, name));
CREATE TABLE triggers (
    plane INTEGER, frame INTEGER, rule TEXT, line INTEGER, outcome TEXT, cells TEXT,
    pulse_width REAL, pulse_count INTEGER, pulse_period REAL);
CREATE TABLE close_ups (
    plane INTEGER, frame INTEGER, rule TEXT, cell INTEGER, y REAL, x REAL, height REAL, width REAL,
    n_rows INTEGER, n_columns INTEGER, image BLOB, change BLOB);
CREATE TABLE pulses (line INTEGER, rose REAL, asked REAL, width REAL);
CREATE TABLE notices (kind TEXT, message TEXT, received REAL, frames INTEGER);
CREATE TABLE marks (name TEXT, plane INTEGER, frame INTEGER, time REAL, received REAL, value REAL);
CREATE TABLE evidence (
    plane INTEGER, cell INTEGER, frames BLOB, crop_frames BLOB,
    y INTEGER, x INTEGER, height INTEGER, width INTEGER, crops BLOB, PRIMARY KEY (plane, cell));
"""

Row = tuple[Any, ...]


@contextmanager
def creating(path: Path, *, overwrite: bool) -> Iterator[sqlite3.Connection]:
    """A new record with empty tables. It appears at `path` when the block ends."""
    with new_file(path, overwrite=overwrite) as draft:
        try:
            with closing(sqlite3.connect(draft, isolation_level=None)) as connection:
                connection.executescript(
                    f"PRAGMA journal_mode = MEMORY; BEGIN; PRAGMA application_id = {APPLICATION_ID};"
                    f"PRAGMA user_version = {VERSION}; {_TABLES} COMMIT;"
                )
                yield connection
        except sqlite3.Error as error:
            raise OSError(f"cannot write the record {path}: {error}") from error
        for leftover in ("-wal", "-shm", "-journal"):  # SQLite would replay an earlier run's log into it
            Path(f"{path}{leftover}").unlink(missing_ok=True)


def store(connection: sqlite3.Connection, tables: Mapping[str, Sequence[Row]]) -> None:
    """Write all of the rows or none.

    Many rows go into each statement, because every statement must win the GIL back from the frame thread.
    """
    most_values = min(connection.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER), 4096)
    connection.execute("BEGIN")
    with connection:
        for table, rows in tables.items():
            width = len(rows[0]) if rows else 1
            for start in range(0, len(rows), most_values // width):
                batch = rows[start : start + most_values // width]
                marks = ",".join([f"({','.join('?' * width)})"] * len(batch))
                connection.execute(f"INSERT OR REPLACE INTO {table} VALUES {marks}", list(chain(*batch)))


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """A consistent, read-only view of a record, which may be damaged or still being written."""
    # A log cannot be shared in a folder that we may not write to. Without one, nothing is writing either.
    frozen = not os.access(path.parent, os.W_OK) and not Path(f"{path}-wal").exists()
    address = re.sub("^file://(?!/)", "file:////", path.absolute().as_uri())  # a Windows share is not a host
    try:
        with closing(
            sqlite3.connect(
                f"{address}?mode=ro&immutable={frozen:d}", uri=True, timeout=30, isolation_level=None
            )
        ) as connection:
            connection.execute("PRAGMA trusted_schema = OFF")
            connection.execute("BEGIN")
            yield connection
    except (sqlite3.Error, ValueError, TypeError, LookupError) as error:
        raise ValueError(f"the record {path} is damaged or cannot be read: {error}") from error


def is_record(path: Path) -> bool:
    """Only SQLite may open the file: on POSIX, closing it here would release the locks of our own writer."""
    if not stat.S_ISREG(path.stat().st_mode):
        return False
    with reading(path) as connection:
        try:
            return connection.execute("PRAGMA application_id").fetchone()[0] == APPLICATION_ID
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_NOTADB:
                return False
            raise


def check_version(path: Path) -> int:
    if not is_record(path):
        raise ValueError(f"{path} is not an oasis_rt record")
    with reading(path) as connection:
        (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version > VERSION:
        raise ValueError(
            f"{path} is a record of format version {version}, and this oasis_rt reads up to version "
            f"{VERSION}: update oasis_rt"
        )
    return version
