"""Refused frames, drift in focus and too few cells are told in the same words everywhere."""

import json
import urllib.request

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.lib.stride_tricks import sliding_window_view

import oasis_rt as rt
from oasis_rt._simulation import Simulation
from oasis_rt.cli.main import main
from oasis_rt.loop.reporting.concerns import FrameWatch
from oasis_rt.view._findings import findings
from support.oracle import Oracle


def told(source, frames, folder):
    """The summary's concerns, which the monitor and the report must both give too."""
    monitor = rt.Monitor()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with rt.ClosedLoop(source, observers=[monitor], record=folder / "run.db", deadline=600) as loop:
        for frame in frames:
            loop.on_frame(frame)
        with direct.open(f"{monitor.url}events", timeout=60) as events:
            loop.close()
            last = json.loads([line for line in events if line.startswith(b"data:")][-1][5:])
    record, concerns = rt.open_record(folder / "run.db"), loop.summary().concerns
    assert set(concerns) <= {message["text"] for message in last["messages"]}
    reported = [text for _, text in findings(record, [record])]
    assert set(concerns) <= set(reported)
    assert any("found" in text for text in reported) == any("found" in text for text in concerns)
    assert all(concern in str(loop.summary()) for concern in concerns)
    return concerns


def test_refused_frames_and_drift(tmp_path):
    movie = Simulation(n_frames=900)
    movie.focus[300:] = -0.6
    refused = dict.fromkeys(range(60, 150), "disturbed") | {30: "unregistered"}
    unregistered, disturbed, drift = told(Oracle(movie, refused=refused), [None] * 900, tmp_path)
    assert unregistered.startswith("1 frame (under 1%) could not be aligned")
    assert disturbed.startswith("90 frames (10%) looked disturbed") and "2.0 s (frame 60)" in disturbed
    assert "15.0 s (frame 450)" in drift and "Refocus" in drift


def test_licks_are_no_drift_and_a_few_given_cells_are_enough(tmp_path):
    assert told(Oracle(Simulation(n_frames=900, n_cells=2, depth=0.8)), [None] * 900, tmp_path) == ()


@pytest.mark.parametrize("seed", range(8))
def test_drift_is_the_median_of_the_last_ten_seconds_that_were_measured(seed):
    rng, watch = np.random.default_rng(seed), FrameWatch(frame_rate=2.1)
    focus = np.cumsum(rng.normal(0, 0.05, 200)) + rng.normal(0, 0.3, 200)
    focus[rng.random(200) < 0.2] = np.nan
    measured = np.r_[np.zeros(20), np.abs(focus[~np.isnan(focus)])]
    expected, live = np.median(sliding_window_view(measured, 21), axis=1) > 0.5, []
    for index, value in enumerate(focus):
        watch.add(index, "ok", value)
        live += [] if np.isnan(value) else ["".join(watch.concerns())]
    assert ["Refocus" in text for text in live] == expected.tolist()
    assert ["drifted" in text for text in live] == np.maximum.accumulate(expected).tolist()


@pytest.mark.parametrize(("given", "words"), [(False, ["Only 1 cell was found"]), (True, [])])
def test_one_cell_is_few_unless_it_was_given(tmp_path, given, words):
    movie = Simulation(shape=(40, 50), centres=[(20, 25)], spikes=2 * (np.arange(300) % 70 == 50)[None])
    pipeline = rt.Pipeline(frame_rate=30, cell_diameter=10, cells=movie.cells if given else None)
    assert [text.split(".")[0] for text in told(pipeline, movie, tmp_path)] == words


def test_a_live_field_has_half_a_minute_to_show_cells_and_each_plane_is_named():
    planes = {n: Oracle(Simulation(n_frames=30, frame_rate=1, n_cells=9 * n)) for n in (0, 1)}
    with rt.ClosedLoop(planes) as loop:
        for _ in range(30):
            assert loop.summary().concerns == ()
            for plane in planes:
                loop.on_frame(None, plane=plane)
        (concern,) = loop.summary().concerns
    assert concern.startswith("Plane 0: No cells were found")


def test_the_terminal_and_the_json_summary_tell(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames = Simulation(n_frames=200, shape=(48, 48), n_cells=0).array()
    frames[150:160] = np.random.default_rng(0).integers(0, 4000, (10, 48, 48))
    np.save("movie.npy", frames)
    command = ["run", "movie.npy", "--frame-rate", "30", "--cell-diameter", "10"]
    plain, as_json = (CliRunner().invoke(main, command + more) for more in ([], ["--json"]))
    facts = json.loads(as_json.stdout)
    assert plain.exit_code == as_json.exit_code == 0
    assert sum(facts["refused"].values()) == 10
    assert all(f"{count} {status}" in plain.stdout for status, count in facts["refused"].items())
    assert facts["warnings"][0].startswith("No cells") and "fired nothing" in facts["warnings"][1]
    assert all(f"Warning: {warning}" in plain.stderr for warning in facts["warnings"])
