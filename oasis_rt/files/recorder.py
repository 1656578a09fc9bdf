"""Writes the record of a run, on a thread of its own."""

import atexit
import os
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from oasis_rt._version import __version__
from oasis_rt.events import FrameReport, Mark, Notice, RunStart
from oasis_rt.files._close_ups import CloseUps, Pictured
from oasis_rt.files._record import database
from oasis_rt.files._record.rows import Rows
from oasis_rt.protocols import Deconvolving, Picturing, Source, lag_of
from oasis_rt.pulse import MeasuredPulse

COMMIT_INTERVAL = 0.25  # seconds: about what a crash loses
SNAPSHOT_INTERVAL = 5.0  # seconds between copies of the footprints and the mean image
PROJECTION_INTERVAL = 60.0  # and of the maximum and the correlation image
BACKLOG_BYTES = 64 * 2**20  # waiting in memory; notices, triggers and cell changes may take as much again
BATCH = 256  # events in one transaction, which bounds how long the writer keeps the GIL

Event = FrameReport | Notice | MeasuredPulse | Mark | Pictured


class Recorder:
    """The loop's observer that writes a record. Read the file with `open_record`.

    No failure to write reaches the loop. `fault` then says what went wrong, and the recorder keeps trying
    while its backlog waits in memory. `dropped` counts the frames that the record has lost, and
    `complete` is False once it has lost anything.
    """

    def __init__(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        self.path = Path(path).absolute()
        self.fault: str | None = None
        self.dropped, self.complete = 0, True
        self._queued_frames = self._written_frames = 0
        self._pipelines: Mapping[int, Source] = {}
        self._picturing: dict[int, Picturing] = {}
        self._close_ups = CloseUps()
        self._backlog: deque[tuple[Event, int]] = deque()  # each with its size in bytes
        self._bytes_in = self._bytes_out = 0  # each has one writing thread, so neither needs a lock
        self._dropped_on_file = 0
        self._closing = self._finished = False
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._run, name="oasis_rt record", daemon=True)
        self._rows = Rows()
        self._rows.add_info(kind="run", package_version=__version__, started=time.time())
        with database.creating(self.path, overwrite=overwrite) as connection:
            database.store(connection, self._rows.tables)
        self._rows.tables.clear()
        try:
            self._connection = sqlite3.connect(self.path, isolation_level=None, check_same_thread=False)
            self._connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
        except sqlite3.Error as error:
            raise OSError(f"cannot write the record {self.path}: {error}") from error

    def start(self, run: RunStart) -> None:
        self._pipelines = dict(run.pipelines)
        self._rows.add_info(started=run.started, settings=dict(run.settings), armed=run.armed)
        for plane, pipeline in self._pipelines.items():
            self._rows.add_plane(plane, pipeline.frame_rate, run.decoded.get(plane, ()), lag_of(pipeline))
            if isinstance(pipeline, Picturing):
                self._picturing[plane] = pipeline
                pipeline._start_projecting()
        self._commit()
        self._thread.start()
        atexit.register(self.close)

    def frame(self, report: FrameReport) -> None:
        result = report.result
        size = (1500 + 25 * len(result.cell_ids)) * (1 + len(report.gap))
        if result.changes:
            size += sum(cell.weights.nbytes for change in result.changes for cell in change.after)
        if self._enqueue(report, size, precious=bool(report.triggers or result.changes)):
            self._queued_frames += 1
        else:
            self.dropped += 1
            self.fault = self.fault or f"The disk is too slow: frames are missing from the record {self.path}"
        if report.triggers and report.plane in self._picturing:
            for pictured in self._close_ups.take(report, self._picturing[report.plane]):
                self._enqueue(pictured, 2 * pictured.close_up.image.nbytes, precious=True)

    def notice(self, notice: Notice) -> None:
        self._enqueue(notice, 200 + len(notice.message), precious=True)

    def pulse_measured(self, pulse: MeasuredPulse) -> None:
        self._enqueue(pulse, 200, precious=True)

    def marked(self, mark: Mark) -> None:
        self._enqueue(mark, 200 + len(mark.name), precious=True)

    def close(self) -> None:
        """Write what is left, and fold the log into the file."""
        if self._closing:
            return
        self._closing = True
        atexit.unregister(self.close)
        self._wake.set()
        if self._thread.ident is not None:
            self._thread.join()
            if not self._finished:
                self._own_up()
        with suppress(sqlite3.Error):  # with a reader busy or the disk full, the log stays, and is valid
            self._connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            self._connection.execute("PRAGMA journal_mode = DELETE")
        self._connection.close()

    def _own_up(self) -> None:
        """Count what will never be written, and store that count if so little still fits."""
        self.dropped += self._queued_frames - self._written_frames
        self.complete = False
        lacks = f"{self.dropped} frames" if self.dropped else "its final cells and notices"
        self.fault = f"The record {self.path} lacks {lacks}, which could not be written."
        self._backlog.clear()
        self._rows.tables.clear()
        self._rows.add_info(unrecorded=self.dropped)
        with suppress(sqlite3.Error):
            self._connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        with suppress(sqlite3.Error):
            database.store(self._connection, self._rows.tables)

    def _enqueue(self, event: Event, size: int, *, precious: bool) -> bool:
        if self._closing or self._bytes_in - self._bytes_out > BACKLOG_BYTES * (1 + precious):
            self.complete = False
            return False
        self._bytes_in += size
        self._backlog.append((event, size))
        if len(self._backlog) == BATCH:
            self._wake.set()
        return True

    def _run(self) -> None:
        try:
            next_snapshot, next_projection = 0.0, time.monotonic() + PROJECTION_INTERVAL
            while not self._closing:
                self._wake.wait(COMMIT_INTERVAL)
                self._wake.clear()
                if self._backlog and self._drain() and time.monotonic() >= next_snapshot:
                    if time.monotonic() >= next_projection:
                        self._add_projections()
                        next_projection = time.monotonic() + PROJECTION_INTERVAL
                    self._snapshot()
                    next_snapshot = time.monotonic() + SNAPSHOT_INTERVAL
            if self._drain():
                self._finish()
        except Exception as error:  # not the disk's doing, so trying again will not help
            self.complete = False
            self.fault = f"The record {self.path} has stopped: {type(error).__name__}: {error}"

    def _drain(self) -> bool:
        """Write the events that wait now. False if the disk refuses."""
        waiting = len(self._backlog)
        while self._commit():
            if not waiting:
                return True
            batch = [self._backlog.popleft() for _ in range(min(waiting, BATCH))]
            waiting -= len(batch)
            self._bytes_out += sum(size for _, size in batch)
            self._rows.add_reports(event for event, _ in batch if isinstance(event, FrameReport))
            for event, _ in batch:
                if isinstance(event, Notice):
                    self._rows.add_notice(event)
                elif isinstance(event, MeasuredPulse):
                    self._rows.add_pulse(event)
                elif isinstance(event, Mark):
                    self._rows.add_mark(event)
                elif isinstance(event, Pictured):
                    self._rows.add_close_up(*event)
            if self.dropped != self._dropped_on_file:
                self._dropped_on_file = self.dropped
                self._rows.add_info(unrecorded=self._dropped_on_file)
        return False

    def _commit(self) -> bool:
        """Write the gathered rows. If that fails, they stay for the next try."""
        if self._rows.tables:
            try:
                database.store(self._connection, self._rows.tables)
            except sqlite3.OperationalError as error:
                self.fault = self.fault or (
                    f"The record {self.path} cannot be written ({error}). Is the disk full? "
                    "The run goes on, and recording resumes when there is room."
                )
                return False
            self._written_frames += len(self._rows.tables.get("frames", ()))
            self._rows.tables.clear()
        return True

    def _snapshot(self) -> None:
        for plane, pipeline in self._pipelines.items():
            cells = pipeline.cells  # a pipeline's come with its mean image, which is costly to make twice
            mean = getattr(pipeline, "mean_image", None) if cells.template is None else cells.template
            self._rows.update_cells(int(plane), cells)
            self._rows.add_image(int(plane), "mean", mean)
            self._rows.add_info(**{f"featureless_{int(plane)}": cells.featureless})
        if self._commit():
            with suppress(sqlite3.OperationalError):  # what is in the file itself survives a power cut too
                self._connection.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def _add_projections(self) -> None:
        for plane, pipeline in self._picturing.items():
            for name, image in pipeline._projections().items():
                self._rows.add_image(int(plane), name, image)

    def _finish(self) -> None:
        for plane, pipeline in self._pipelines.items():
            if isinstance(pipeline, Deconvolving):
                self._rows.add_deconvolved(int(plane), pipeline.pending())
            self._rows.settle_cells(int(plane), pipeline.cells)
        self._add_projections()
        self._rows.add_info(finished=True, unrecorded=self.dropped)
        self._snapshot()
        self._finished = not self._rows.tables
