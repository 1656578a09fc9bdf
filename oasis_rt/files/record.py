"""Reads the record of a run or of a survey."""

import json
import math
import os
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from oasis_rt._checks import finite, whole
from oasis_rt.cells.cell import Cell, CellSet
from oasis_rt.events import Mark, Notice
from oasis_rt.files._record import blocks, database
from oasis_rt.files._record.database import DOUBLES, FLOATS, INTEGERS
from oasis_rt.files._record.entries import (
    FRAME_FIELDS,
    PULSE_FIELDS,
    Evidence,
    RecordedChange,
    RecordedTrigger,
    Traces,
)
from oasis_rt.pulse import Pulse
from oasis_rt.result import CloseUp, RestingLight, why_no_dff

__all__ = ["Evidence", "Record", "RecordedChange", "RecordedTrigger", "Traces", "open_record"]

# Tables that only grow, in the order of events, each with the version that brought it.
_LOGS = {"changes": 1, "triggers": 1, "notices": 1, "pulses": 2, "marks": 2}
_LATER_FIELDS = {"focus": 2}  # of `frames`, likewise


class Record:
    """A record as it stood when it was opened. Make one with `open_record`.

    Data is read when it is asked for, and the file is not kept open. `n_frames`, `triggers`, `pulses` and
    `notices` span all planes. All else belongs to one plane: where there are several, choose it with `plane`.
    """

    def __init__(self, path: str | os.PathLike[str], *, dark_level: float | None = None) -> None:
        self._dark_level = None if dark_level is None else finite("dark_level", dark_level)
        self.path = Path(path).absolute()
        self.version = database.check_version(self.path)
        with database.reading(self.path) as db:
            info = {key: json.loads(value) for key, value in db.execute("SELECT key, value FROM info")}
            self.kind: Literal["run", "survey"] = info["kind"]
            self.package_version: str = info["package_version"]
            self.started: float = info["started"]  # Unix time
            self.settings: dict[str, Any] = info.get("settings", {})
            self.finished: bool = info.get("finished", False)  # False while it runs, and after a crash
            self._info = info
            self.unrecorded: int = info.get("unrecorded", 0)  # frames lost to a slow or full disk
            self._planes = {
                plane: (rate, json.loads(names))
                for plane, rate, names in db.execute(
                    "SELECT plane, frame_rate, decoded FROM planes ORDER BY 1"
                )
            }
            counts = db.execute("SELECT plane, count(*), max(frame) + 1 FROM frames GROUP BY plane")
            self._extents = {plane: (count, end) for plane, count, end in counts}
            logs = (log for log, since in _LOGS.items() if since <= self.version)
            self._last_row = {log: db.execute(f"SELECT max(rowid) FROM {log}").fetchone()[0] for log in logs}
        self.planes: tuple[int, ...] = tuple(self._planes)

    def plane(self, plane: int) -> "Record":
        """The same record, narrowed to one of its `planes`."""
        if plane not in self.planes:
            raise ValueError(f"{self.path} has no plane {plane}; its planes are {list(self.planes)}")
        narrowed = object.__new__(Record)
        vars(narrowed).update(
            {name: value for name, value in vars(self).items() if not hasattr(Record, name)}
        )
        narrowed.planes = (int(plane),)
        return narrowed

    def at_last_dark_level(self) -> "Record":
        """The same plane, with dF/F from `dark_level` throughout, even before the run had found it."""
        settled = self.plane(self._plane) if self.planes else self
        settled._dark_level = None if math.isnan(self.dark_level) else self.dark_level
        return settled

    @property
    def n_frames(self) -> int:
        """How many frames the loop was given, whether or not it analysed them."""
        return sum(count for plane, (count, _) in self._extents.items() if plane in self.planes)

    @property
    def frame_rate(self) -> float:
        return self._planes.get(self._plane, (math.nan,))[0]

    @property
    def lag(self) -> int | None:
        """Frames by which `deconvolved` was late in the run; None if the record does not hold it."""
        return self._info.get(f"lag_{self._plane}")

    @property
    def frame_shape(self) -> tuple[int, ...] | None:
        if self.mean_image is not None:
            return self.mean_image.shape
        return self.all_cells[0].frame_shape if self.all_cells else None

    @cached_property
    def frames(self) -> NDArray[Any]:
        """A structured array with a row for each frame: `frames["index"]`, `frames["latency"]` and so on."""
        missing = {"f": "NULL", "i": "-1", "U": "''", "b": "0"}
        columns = ", ".join(
            f"coalesce({name}, {missing[FRAME_FIELDS[name].kind]})"
            if _LATER_FIELDS.get(name, 1) <= self.version
            else missing[FRAME_FIELDS[name].kind]
            for name in (FRAME_FIELDS.names or ())[1:]
        )
        query = f"SELECT frame, {columns} FROM frames WHERE plane = ? AND frame >= ? AND frame < ? ORDER BY 1"
        span = self._span()
        with database.reading(self.path) as db:
            return np.fromiter(db.execute(query, span), FRAME_FIELDS)

    @cached_property
    def decoded(self) -> dict[str, NDArray[np.float64]]:
        """The decoders' outputs by name, each aligned with `frames`."""
        span, names = self._span(), self._planes.get(self._plane, (0, []))[1]
        values = np.full((len(names), self.n_frames), np.nan)
        query = "SELECT decoded FROM frames WHERE plane = ? AND frame >= ? AND frame < ? ORDER BY frame"
        with database.reading(self.path) as db:
            for column, (stored,) in enumerate(db.execute(query, span) if names else ()):
                if stored:
                    values[:, column] = np.frombuffer(stored, DOUBLES)
        return dict(zip(names, values, strict=True))

    @cached_property
    def cell_ids(self) -> list[int]:
        """Every id that the record knows, in order of appearance, those that have since gone included."""
        span = self._span()
        with database.reading(self.path) as db:
            traced = blocks.all_cell_ids(db, span)
        return list(dict.fromkeys([*traced, *(each for change in self.changes for each in change.after)]))

    def traces(
        self, cells: Iterable[int] | None = None, *, start: int = 0, stop: int | None = None
    ) -> Traces:
        """The traces of these ids (by default all of `cell_ids`), in frames with `start <= index < stop`."""
        span, ids = self._span(start, stop), self._known(cells)
        with_dff = self.has_resting_light
        with database.reading(self.path) as db:
            return blocks.read_traces(
                db, span, ids, with_oasis=self.lag is not None, with_dff=with_dff, dark_level=self._dark_level
            )

    @property
    def has_resting_light(self) -> bool:
        """Whether the record holds what dF/F needs, but perhaps for the dark level."""
        return self._resting is not None

    @property
    def dark_level(self) -> float:
        """What a pixel reads without light, as last found or as given; NaN if unknown."""
        return math.nan if self._resting is None else self._resting.dark_level

    @property
    def dff_missing(self) -> str | None:
        """Why the traces have no dF/F, if that is so."""
        return why_no_dff(self._resting)

    @cached_property
    def _resting(self) -> RestingLight | None:
        """The last."""
        query = "SELECT dark_level, levels, units FROM resting WHERE plane = ? AND first_frame < ?"
        plane, _, end = self._span()
        with database.reading(self.path) as db:
            rows = (
                db.execute(f"{query} ORDER BY first_frame DESC LIMIT 1", (plane, end))
                if self.version > 1
                else ()
            )
            for found, *arrays in rows:
                return blocks.resting_light(found if self._dark_level is None else self._dark_level, *arrays)
        return None

    def spikes(
        self,
        cells: Iterable[int] | None = None,
        *,
        start: int = 0,
        stop: int | None = None,
        fired_only: bool = True,
    ) -> NDArray[Any]:
        """The spikes that fired, or else all above zero: a row each, with frame, cell, size and fired."""
        span, ids = self._span(start, stop), self._known(cells)
        with database.reading(self.path) as db:
            return blocks.read_spikes(db, span, ids, fired_only)

    @cached_property
    def changes(self) -> list[RecordedChange]:
        """Each addition, merge, split and removal of cells, in order."""
        query = (
            "SELECT frame, kind, old_ids, new_ids FROM changes WHERE plane = ? AND rowid <= ? ORDER BY rowid"
        )
        plane = self._plane
        with database.reading(self.path) as db:
            return [
                RecordedChange(frame=frame, kind=kind, before=_ids(old), after=_ids(new))
                for frame, kind, old, new in db.execute(query, (plane, self._last_row["changes"]))
            ]

    @cached_property
    def all_cells(self) -> CellSet:
        """The newest footprint of every cell, even of one that was later merged away or removed."""
        plane, appeared = self._plane, dict.fromkeys(each for change in self.changes for each in change.after)
        columns = "cell, quality, frame_height, frame_width, y, x, height, width, weights"
        with database.reading(self.path) as db:
            rows = db.execute(f"SELECT {columns} FROM footprints WHERE plane = ?", (plane,))
            by_id = {row[0]: _cell(*row) for row in rows}
            cells = [by_id[cell_id] for cell_id in appeared]
        featureless = self._info.get(f"featureless_{plane}", False)
        return CellSet(cells, template=self.mean_image, featureless=featureless)

    @cached_property
    def cells(self) -> CellSet:
        """The cells at the end, with the mean image as their template: ready for `Pipeline(cells=...)`."""
        remaining: set[int] = set()
        for change in self.changes:
            remaining.difference_update(change.before)
            remaining.update(change.after)
        return self.all_cells.select(each for each in self.all_cells.ids if each in remaining)

    @cached_property
    def mean_image(self) -> NDArray[np.float32] | None:
        return self.image("mean")

    def image(self, name: str) -> NDArray[np.float32] | None:
        """The registered "mean", each pixel's "maximum" activity, or its "correlation" with neighbours."""
        query, plane = "SELECT height, width, pixels FROM images WHERE plane = ? AND name = ?", self._plane
        with database.reading(self.path) as db:
            row = db.execute(query, (plane, name)).fetchone()
            return row and _floats(row[2], row[0], row[1])

    @cached_property
    def triggers(self) -> list[RecordedTrigger]:
        """Every pulse that a rule asked for, sent or withheld, in order."""
        query = """
            SELECT plane, frame, time, latency, rule, line, outcome, cells,
                pulse_width, pulse_count, pulse_period
            FROM triggers JOIN frames USING (plane, frame)
            WHERE triggers.rowid <= ? ORDER BY triggers.rowid"""
        with database.reading(self.path) as db:
            return [
                _trigger(*row)
                for row in db.execute(query, (self._last_row["triggers"],))
                if row[0] in self.planes
            ]

    @cached_property
    def pulses(self) -> NDArray[Any]:
        """A row for each pulse that the host timed, with line, rose, asked and the measured width."""
        if "pulses" not in self._last_row:
            return np.empty(0, PULSE_FIELDS)
        query = "SELECT line, rose, asked, width FROM pulses WHERE rowid <= ? ORDER BY rose, line"
        with database.reading(self.path) as db:
            return np.fromiter(db.execute(query, (self._last_row["pulses"],)), PULSE_FIELDS)

    @cached_property
    def notices(self) -> list[Notice]:
        query = "SELECT kind, message, received, frames FROM notices WHERE rowid <= ? ORDER BY rowid"
        with database.reading(self.path) as db:
            return [
                Notice(kind=kind, message=message, received=received, frames=frames)
                for kind, message, received, frames in db.execute(query, (self._last_row["notices"],))
            ]

    def marks(self, name: str | None = None) -> list[Mark]:
        """The marks from outside in order, or those of this `name`. Each has an entry in each plane."""
        if "marks" not in self._last_row:
            return []
        query = """
            SELECT name, plane, frame, time, received, value FROM marks
            WHERE rowid <= ? ORDER BY received, plane, rowid"""
        with database.reading(self.path) as db:
            marks = [_mark(*row) for row in db.execute(query, (self._last_row["marks"],))]
        return [mark for mark in marks if mark.plane in self.planes and name in (None, mark.name)]

    def evidence(self, cell: int) -> Evidence | None:
        """The frames that gave a survey this cell, or None if the record does not say."""
        columns, plane = "frames, crop_frames, y, x, height, width, crops", self._plane
        with database.reading(self.path) as db:
            query = f"SELECT {columns} FROM evidence WHERE plane = ? AND cell = ?"
            for frames, shown, y, x, height, width, crops in db.execute(query, (plane, int(cell))):
                crop_frames = np.frombuffer(shown, INTEGERS)
                return Evidence(
                    frames=np.frombuffer(frames, INTEGERS),
                    crop_frames=crop_frames,
                    crops=_floats(crops, len(crop_frames), height, width),
                    origin=(y, x),
                )
        return None

    def close_ups(self, rule: str) -> dict[int, CloseUp]:
        """By frame: pictures of some of the frames in which a rule asked for a trigger."""
        columns, plane = "frame, cell, y, x, height, width, n_rows, n_columns, image, change", self._plane
        query = f"SELECT {columns} FROM close_ups WHERE plane = ? AND rule = ? ORDER BY frame"
        with database.reading(self.path) as db:
            rows = db.execute(query, (plane, rule)) if self.version > 1 else ()
            return {frame: _close_up(*row) for frame, *row in rows}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """There is nothing to release."""

    def __repr__(self) -> str:
        return f"<Record {self.path.name}: a {self.kind} of {self.n_frames} frames>"

    @property
    def _plane(self) -> int:
        if len(self.planes) > 1:
            raise ValueError(
                f"{self.path} holds the planes {list(self.planes)}: choose one with plane= "
                "(--plane on the command line)"
            )
        return self.planes[0] if self.planes else 0

    def _span(self, start: int = 0, stop: int | None = None) -> blocks.Span:
        _, end = self._extents.get(self._plane, (0, 0))
        stop = end if stop is None else min(whole("stop", stop), end)
        return blocks.Span(self._plane, min(whole("start", start), stop), stop)

    def _known(self, cells: Iterable[int] | None) -> NDArray[np.int64]:
        ids = self.cell_ids if cells is None else list(cells)
        if unknown := set(ids).difference(self.cell_ids):
            raise ValueError(f"{self.path} has no cell with id {unknown.pop()!r}")
        if len(set(ids)) < len(ids):
            raise ValueError("a cell id is given more than once")
        return np.array(ids, np.int64)


def open_record(
    path: str | os.PathLike[str], *, plane: int | None = None, dark_level: float | None = None
) -> Record:
    """Open a record, even one that is still being written or whose run has crashed.

    With a `dark_level`, dF/F is measured from that, in place of the run's own.
    """
    record = Record(path, dark_level=dark_level)
    return record if plane is None else record.plane(plane)


def _ids(text: str) -> tuple[int, ...]:
    return tuple(map(int, json.loads(text)))


def _floats(stored: bytes, *shape: int) -> NDArray[np.float32]:
    return np.frombuffer(stored, FLOATS).reshape(shape).astype(np.float32)


def _cell(cell_id: int, quality: float | None, *stored: Any) -> Cell:
    frame_height, frame_width, y, x, height, width, weights = stored
    if not (0 <= y <= frame_height - height and 0 <= x <= frame_width - width):
        raise ValueError(f"cell {cell_id} lies outside the frame")
    return Cell(
        id=cell_id,
        weights=_floats(weights, height, width),
        origin=(y, x),
        frame_shape=(frame_height, frame_width),
        quality=math.nan if quality is None else quality,
    )


def _mark(name: str, plane: int, frame: int, time: float, received: float, value: float | None) -> Mark:
    value = math.nan if value is None else value
    return Mark(name=name, plane=plane, frame=frame, time=time, received=received, value=value)


def _close_up(cell: int, y: float, x: float, height: float, width: float, *stored: Any) -> CloseUp:
    image, change = (_floats(pixels, *stored[:2]) for pixels in stored[2:])
    return CloseUp(cell=cell, image=image, change=change, box=(y, x, height, width))


def _trigger(plane: int, frame: int, time: float, latency: float | None, *stored: Any) -> RecordedTrigger:
    rule, line, outcome, cells, width, count, period = stored
    return RecordedTrigger(
        plane=plane,
        frame=frame,
        time=time,
        latency=math.nan if latency is None else latency,
        rule=rule,
        line=line,
        outcome=outcome,
        cells=_ids(cells),
        pulse=Pulse(width=width, count=count, period=period),
    )
