"""The record under crashes, full and slow disks, and readers."""

import dataclasses
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import oasis_rt as rt
from oasis_rt.files import recorder as recorder_module
from oasis_rt.files._record import database
from oasis_rt.files.recorder import Recorder
from oasis_rt.pulse import MeasuredPulse
from support import records

ENDLESS_RUN = """
import itertools, sys, time
from oasis_rt.files.recorder import Recorder
from support import records
script = records.Script()
recorder = records.start(Recorder(sys.argv[1]), script)
print(flush=True)
for index in itertools.count():
    recorder.frame(script.report(index))
    time.sleep(0.0002)
"""
FULL_DISK = """
import resource, sys, time
import oasis_rt as rt
from support import records
script, reports = records.Script(), []

class Source:
    frame_rate, skip = 30.0, None
    cells = property(lambda self: script.cells)

    def process(self, frame, *, on_result=None):
        reports.append(script.report(len(reports)))
        on_result and on_result(reports[-1].result)
        return reports[-1].result

with rt.ClosedLoop(Source(), rules=[rt.OnSpike(channel=0)], record=sys.argv[1]) as loop:
    while rt.open_record(sys.argv[1]).n_frames < 10:
        loop.on_frame(None)
        time.sleep(0.01)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1, 1))  # from now on, the system refuses every write
    for _ in range(100):
        loop.on_frame(None)
        time.sleep(0.01)
print(len(reports))
"""


def python(code, *arguments):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=Path(records.__file__).parents[1], text=True, **pipes)


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def assert_sound(record):
    """The record is the start of the scripted run, with nothing torn or missing."""
    traces, index = record.traces([7] if record.n_frames else []), np.arange(record.n_frames)
    assert_array_equal(record.frames["index"], index)
    assert_array_equal(
        traces.fluorescence, np.where(index == 25, np.nan, index + 7 / 16)[None][: record.n_frames]
    )
    assert [each.frame for each in record.triggers] == np.unique(record.spikes()["frame"]).tolist()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.db"


@pytest.fixture
def running(path):
    script = records.Script()
    with closing(records.start(Recorder(path), script)) as recorder:
        yield recorder, script


def feed(running, indices):
    recorder, script = running
    for index in indices:
        recorder.frame(script.report(index))


@pytest.mark.parametrize("frames", [0, 1, 700])
def test_a_killed_run_keeps_all_that_a_reader_had_seen(path, frames):
    with python(ENDLESS_RUN, path) as run:
        try:
            run.stdout.readline()
            wait_for(lambda: rt.open_record(path).n_frames >= frames)
            seen = rt.open_record(path).n_frames
        finally:
            run.kill()
    record = rt.open_record(path)
    assert record.n_frames >= seen
    assert not record.finished
    assert_sound(record)
    with closing(sqlite3.connect(path)) as connection:
        assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


def test_the_log_of_a_crashed_run_does_not_leak_into_its_replacement(path):
    with python(ENDLESS_RUN, path) as run:
        try:
            run.stdout.readline()
            wait_for(lambda: rt.open_record(path).n_frames)
        finally:
            run.kill()
    path.unlink()
    assert rt.open_record(records.write_run(path, stop=3)).n_frames == 3


def test_a_run_that_is_never_closed_is_finished_at_exit(path):
    with python(ENDLESS_RUN.replace("itertools.count()", "range(50)"), path) as run:
        assert run.communicate()[1] == ""
    record = rt.open_record(path)
    assert (record.n_frames, record.finished) == (50, True)


def test_a_reader_keeps_the_view_that_it_opened(path, running):
    feed(running, range(10))
    wait_for(lambda: rt.open_record(path).n_frames == 10)
    early = rt.open_record(path)
    with database.reading(path) as slow_reader:
        slow_reader.execute("SELECT * FROM frames").fetchone()
        feed(running, range(10, 1000))
        wait_for(lambda: rt.open_record(path).n_frames == 1000)
    running[0].close()
    assert (early.n_frames, early.finished, early.cells.ids) == (10, False, [7, 2, 8])
    assert_sound(early)
    assert_sound(rt.open_record(path))
    assert list(path.parent.iterdir()) == [path]


def test_reading_in_the_writers_process_leaves_its_locks_in_place(path, running):
    feed(running, range(10))
    wait_for(lambda: rt.open_record(path).n_frames == 10)
    assert rt.load_cells(path).ids == [7, 2, 8]
    visit = (
        "import sqlite3, sys; db = sqlite3.connect(sys.argv[1]); db.execute('SELECT * FROM info'); db.close()"
    )
    with python(visit, path) as visitor:
        assert visitor.communicate()[1] == ""
    assert Path(f"{path}-wal").exists()  # a visitor that believes itself alone deletes the log


def test_improved_footprints_are_stored_during_the_run_and_at_its_end(path, running, monkeypatch):
    monkeypatch.setattr(recorder_module, "SNAPSHOT_INTERVAL", 0)
    recorder, script = running
    first = script.report(0)
    script.cells = rt.CellSet([records.square(7, 6), records.square(2), records.square(3)])
    recorder.frame(first)
    wait_for(lambda: [len(cell.weights) for cell in rt.open_record(path).cells] == [6, 4])
    script.cells = rt.CellSet([records.square(7, 2), records.square(3)])
    recorder.close()
    assert [(cell.id, len(cell.weights)) for cell in rt.open_record(path).cells] == [(7, 2), (3, 4)]


def test_recording_resumes_without_loss_when_the_disk_has_room_again(path, running):
    recorder, _ = running
    recorder._connection.execute("PRAGMA max_page_count = 1")  # SQLite then answers as to a full disk
    feed(running, range(2000))
    wait_for(lambda: recorder.fault)
    assert "disk is full" in recorder.fault
    assert_sound(rt.open_record(path))
    recorder._connection.execute("PRAGMA max_page_count = 100000")
    recorder.close()
    assert (rt.open_record(path).n_frames, recorder.dropped) == (2000, 0)
    assert_sound(rt.open_record(path))


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_disk_that_stays_full_is_reported_and_the_loop_goes_on(path):
    with python(FULL_DISK, path) as run:
        output, errors = run.communicate()
    assert run.returncode == 0, errors
    assert "Is the disk full?" in errors
    record = rt.open_record(path)
    assert 10 <= record.n_frames <= int(output) - 100
    assert not record.finished
    assert record.traces([7], stop=10).fluorescence.tolist() == [list(np.arange(10) + 7 / 16)]


def test_a_stalled_disk_costs_bounded_memory_and_the_loss_is_counted(path, running, monkeypatch):
    recorder, _ = running
    disk, store = threading.Event(), database.store
    monkeypatch.setattr(database, "store", lambda *arguments: disk.wait(60) and store(*arguments))
    monkeypatch.setattr(recorder_module, "BACKLOG_BYTES", 100_000)
    feed(running, range(3000))
    disk.set()
    recorder.close()
    record = rt.open_record(path)
    assert record.n_frames < 300
    assert record.unrecorded == recorder.dropped == 3000 - record.n_frames
    assert "too slow" in recorder.fault
    assert len(record.triggers) > record.n_frames / 2  # frames with a trigger are the last to be given up
    assert_array_equal(record.traces([7], start=26).fluorescence[0], record.frames["index"][26:] + 7 / 16)


def test_odd_values_do_not_stop_the_record(path, running):
    recorder, script = running
    recorder.frame(dataclasses.replace(script.report(0), frame_number=2**70, timestamp=np.float32(2.5)))
    recorder.notice(records.Notice(kind="fault", message="bad name \udcff", received=0, frames=1))
    recorder.close()
    record = rt.open_record(path)
    assert record.frames[["frame_number", "timestamp"]].tolist() == [(-1, 2.5)]
    assert (record.notices[0].message, recorder.fault) == ("bad name ?", None)


def test_measured_pulses_are_stored_and_exported(path, running):
    recorder, _ = running
    feed(running, range(3))
    recorder.pulse_measured(MeasuredPulse(line=2, rose=1.5, asked=0.005, width=np.nan))
    recorder.pulse_measured(MeasuredPulse(line=0, rose=0.5, asked=0.005, width=0.0051))
    recorder.close()
    record = rt.open_record(path)
    assert_array_equal(record.pulses.tolist(), [(0, 0.5, 0.005, 0.0051), (2, 1.5, 0.005, np.nan)])
    rt.export_record(record, path.with_suffix(".npz"))
    assert_array_equal(np.load(path.with_suffix(".npz"))["pulses_width"], [0.0051, np.nan])


def test_an_existing_file_is_replaced_only_when_asked(path):
    before = records.write_run(path).read_bytes()
    with pytest.raises(FileExistsError, match=r"run\.db already exists"):
        Recorder(path)
    assert path.read_bytes() == before
    Recorder(path, overwrite=True).close()
    assert rt.open_record(path).n_frames == 0
