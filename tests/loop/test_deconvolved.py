"""OASIS's estimate on its way from a pipeline through a loop: to the record, exports, rules and decoders."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import oasis_rt as rt
from oasis_rt._simulation import Simulation
from oasis_rt.files._exports import tables
from oasis_rt.loop.experiment import load_experiment
from support import needs
from support.rig import ScriptedSource, frames_with
from support.runs import spike_trains

LAG = 5
SPIKES = [[90, 148, 200, 297], [120, 176, 240]]
LOST, LIT = [*range(150, 152), *range(179, 187)], range(243, 246)  # each follows an undecided spike


@pytest.fixture(scope="module")
def movie():
    spikes = 2 * spike_trains(300, *SPIKES)
    return Simulation(shape=(40, 60), centres=[(20, 15), (20, 45)], spikes=spikes)


def pipeline_for(movie, **settings):
    return rt.Pipeline(
        frame_rate=30, cell_diameter=10, **({"cells": movie.cells, "discover": False} | settings)
    )


def play(movie, pipeline=None, *, lost=(), lit=(), **settings):
    with rt.ClosedLoop(pipeline or pipeline_for(movie), **settings) as loop:
        return [loop.on_frame(movie[t], frame_number=t, lit=t in lit) for t in range(300) if t not in lost]


@pytest.fixture(scope="module")
def record(movie, tmp_path_factory):
    path = tmp_path_factory.mktemp("deconvolved") / "run.db"
    play(movie, lost=LOST, lit=LIT, record=path)
    return rt.open_record(path)


@pytest.mark.parametrize("settings", [{}, {"lag": 0}, {"cells": None, "discover": True}])
def test_the_record_holds_each_value_at_the_frame_that_it_describes(movie, tmp_path, settings):
    play(movie, pipeline_for(movie, **settings), lost=LOST, lit=LIT, record=tmp_path / "run.db")
    record, alone = rt.open_record(tmp_path / "run.db"), pipeline_for(movie, **settings)
    results = [alone.skip() if t in LOST or t in LIT else alone.process(movie[t]) for t in range(300)]
    results += [alone.skip() for _ in range(alone.lag)]
    traces = record.traces()
    assert record.lag == alone.lag and traces.deconvolved.max() > 10
    for cell_id, row in zip(traces.cell_ids, traces.deconvolved, strict=True):
        expected = np.array([r.deconvolved[r.cell_ids == cell_id].sum() for r in results[alone.lag :]])
        assert_allclose(row, expected[traces.frames], atol=1e-3)


def test_no_spike_is_lost_to_a_gap_or_to_the_end_of_the_run(record):
    traces = record.traces()
    for spikes, row in zip(SPIKES, traces.deconvolved, strict=True):
        during = np.isin(traces.frames, np.add.outer(spikes, [0, 1, 2]))
        assert all(row[np.isin(traces.frames, [t, t + 1])].sum() > 10 for t in spikes)
        assert row[~during].max() < 5


@pytest.mark.parametrize(("start", "stop"), [(0, 91), (90, 91), (147, 153), (180, 185), (185, 400)])
def test_a_part_of_the_record_equals_that_part_of_the_whole(record, start, stop):
    whole, part = record.traces([1]), record.traces([1], start=start, stop=stop)
    assert_array_equal(part.deconvolved, whole.deconvolved[:, np.isin(whole.frames, part.frames)])


def test_every_export_holds_it(record, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_VALUES_AT_ONCE", 100)
    pynwb, expected = needs.module("pynwb"), record.traces().deconvolved
    for form in ("npz", "mat", "csv", "nwb"):
        rt.export_record(record, tmp_path / f"run.{form}")
    assert_array_equal(np.load(tmp_path / "run.npz")["deconvolved"], expected)
    assert_array_equal(loadmat(tmp_path / "run.mat")["deconvolved"], expected)
    with (tmp_path / "run_deconvolved.csv").open(newline="") as file:
        assert_allclose(np.array(list(csv.reader(file))[1:], float)[:, 2:].T, expected, rtol=1e-6)
    with pynwb.NWBHDF5IO(tmp_path / "run.nwb") as io:
        assert_array_equal(io.read().processing["ophys"]["Fluorescence"]["deconvolved"].data[:].T, expected)


def test_a_record_of_version_1_has_none(tmp_path):
    old = rt.open_record(Path(__file__).parents[1] / "files" / "version_1.db")
    traces = old.traces()
    assert old.lag is None and traces.deconvolved.shape == traces.spikes.shape
    assert np.isnan(traces.deconvolved).all()
    rt.export_record(old, tmp_path / "old.npz")
    assert "deconvolved" not in np.load(tmp_path / "old.npz")
    with pytest.raises(ValueError, match="does not hold deconvolved"):
        rt.Decoder.fit_record(old, np.arange(old.n_frames), signal="deconvolved")


def test_a_rule_on_it_triggers_one_lag_after_each_spike(movie):
    seen = []
    rules = [
        rt.Ensemble(cells=[1], signal="deconvolved", threshold=5),
        rt.Custom(lambda result: seen.append(result.deconvolved), cells=[1], channel=1),
    ]
    reports = play(movie, rules=rules, blanking=False)
    assert frames_with(reports) == [t + LAG for t in SPIKES[1]]
    assert_array_equal(seen[-100:], [report.result.deconvolved[1:] for report in reports[-100:]])


def test_a_rule_ignores_a_rise_that_may_be_as_old_as_a_gap(movie):
    rules = [rt.Ensemble(cells=[1], signal="deconvolved", threshold=5)]
    reports = play(movie, lit=range(119, 125), rules=rules, blanking=False)
    assert reports[125 + LAG].result.deconvolved[1] > 5
    assert frames_with(reports) == [t + LAG for t in SPIKES[1][1:]]


def test_a_source_without_oasis_is_refused_where_it_is_needed():
    with pytest.raises(ValueError, match="does not run OASIS"):
        rt.ClosedLoop(ScriptedSource(), rules=[rt.Clamp(cells=[1], signal="deconvolved", target=1)])


def test_a_decoder_gives_in_the_loop_what_it_predicts_from_the_record(movie, tmp_path):
    play(movie, lost=LOST[2:], record=tmp_path / "run.db")
    record = rt.open_record(tmp_path / "run.db")
    traces = record.traces()
    target = np.roll(movie.calcium[0], LAG)[traces.frames]
    rt.Decoder.fit_record(record, target, signal="deconvolved").save(tmp_path / "decoder.json")
    decoder = rt.Decoder.load(tmp_path / "decoder.json")
    assert (decoder.signal, decoder.lag) == ("deconvolved", LAG)
    assert json.loads((tmp_path / "decoder.json").read_text())["version"] == 2

    live = np.array([report.decoded[0] for report in play(movie, lost=LOST[2:], decoders=[decoder])])
    predicted = decoder.predict(traces.deconvolved, frames=traces.frames)["decoded"]
    assert_allclose(live[170:], predicted[170:], atol=0.002)  # by then it has forgotten the warm-up
    assert np.corrcoef(live[85:], target[85:])[0, 1] > 0.8
    with pytest.raises(ValueError, match="fitted at lag=5"):
        rt.ClosedLoop(pipeline_for(movie, lag=2), decoders=[decoder])


@pytest.mark.parametrize(("settings", "cause"), [({"signal": "dff"}, "signal"), ({"lag": 2}, "never late")])
def test_a_decoders_bad_signal_is_named(settings, cause):
    traces = np.random.default_rng(0).random((2, 50))
    with pytest.raises(ValueError, match=cause):
        rt.Decoder.fit(traces, traces[0], frame_rate=30, **settings)


def test_a_plane_of_an_experiment_file_may_give_its_kinetics_in_the_other_way(tmp_path):
    (tmp_path / "experiment.toml").write_text("""
        pipeline = {trigger = "oasis", indicator = "GCaMP6s"}
        plane = [{number = 0}, {number = 1, decay_time = 0.3, lag = 2}]
        rule = [{kind = "ensemble", cells = [1], signal = "deconvolved", threshold = 4}]
    """)
    pipelines = load_experiment(tmp_path / "experiment.toml").pipelines(frame_rate=30, cell_diameter=10)
    chosen = [
        [p.settings[k] for k in ("trigger", "indicator", "decay_time", "lag")] for p in pipelines.values()
    ]
    assert chosen == [["oasis", "GCaMP6s", None, 5], ["oasis", None, 0.3, 2]]


@pytest.mark.parametrize("line", ['trigger = "pools"', "lag = 0.2", "indicator = 6", 'decay_time = "1 s"'])
def test_a_mistake_in_an_experiment_file_is_placed(tmp_path, line):
    (tmp_path / "experiment.toml").write_text(f"[pipeline]\n{line}")
    with pytest.raises(ValueError, match=rf"\[pipeline\]: {line.split()[0]}"):
        load_experiment(tmp_path / "experiment.toml")
