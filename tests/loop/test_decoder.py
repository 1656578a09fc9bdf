import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import oasis_rt as rt
from oasis_rt.loop.rules import _regression
from support import needs
from support.lsl import loopback_only
from support.rig import Rig, change, frame, frames_with


def leaky(values, pole):
    out = np.array(values, float)
    for t in range(1, out.shape[-1]):
        out[..., t] += pole * out[..., t - 1]
    return out


def tuned_cells(n_cells=30, n_frames=3000, seed=0):
    """Calcium traces of Poisson cells whose rates follow a wandering variable."""
    rng = np.random.default_rng(seed)
    position = leaky(rng.standard_normal(n_frames), 0.98)
    position /= position.std()
    spikes = rng.poisson(0.1 * np.exp(0.7 * rng.choice([-1, 1], (n_cells, 1)) * position))
    return 3 * leaky(spikes, 0.93) + rng.standard_normal(spikes.shape), position


def script(traces):
    return [frame(levels=dict(enumerate(column))) for column in traces.T]


def r_squared(predicted, truth):
    return 1 - np.mean((predicted - truth) ** 2) / truth.var()


@pytest.fixture(scope="module")
def fitted():
    traces, position = tuned_cells()
    target = {"x": position[:2000], "far": 100 - 5 * position[:2000]}
    return rt.Decoder.fit(traces[:, :2000], target, frame_rate=30), traces, position


def test_it_decodes_held_out_frames_and_knows_how_well(fitted):
    decoder, traces, position = fitted
    decoded = decoder.predict(traces)
    held_out = r_squared(decoded["x"][2000:], position[2000:])
    assert held_out > 0.7 and decoder.scores[0] == pytest.approx(held_out, abs=0.12)
    np.testing.assert_allclose(decoded["far"], 100 - 5 * decoded["x"])


def test_an_unrelated_target_scores_about_nothing(fitted):
    assert rt.Decoder.fit(fitted[1], tuned_cells(seed=1)[1], frame_rate=30).scores[0] < 0.1


def test_the_fit_is_ridge_regression_on_leaky_integrators(monkeypatch):
    monkeypatch.setattr(_regression, "_RIDGES", np.array([0.3]))
    traces, position = tuned_cells(4, 700)
    centred, pole = traces - traces.mean(axis=1, keepdims=True), np.exp(-1 / 15)
    features = np.vstack([centred, leaky((1 - pole) * centred, pole)]).T
    standard = (features - features.mean(axis=0)) / features.std(axis=0)
    stacked = np.vstack([standard, np.sqrt(0.3 * 700) * np.eye(8)])
    weights = np.linalg.lstsq(stacked, np.r_[position - position.mean(), np.zeros(8)], rcond=None)[0]
    decoder = rt.Decoder.fit(traces, position, frame_rate=30, time_constants=(0, 0.5))
    expected = standard @ weights + position.mean()
    np.testing.assert_allclose(decoder.predict(traces)["decoded"], expected, atol=1e-9)


def test_later_frames_do_not_change_an_output(fitted):
    decoder, traces, _ = fitted
    np.testing.assert_allclose(decoder.predict(traces[:, :100])["x"], decoder.predict(traces)["x"][:100])


def test_missing_values_and_dead_cells_do_not_spoil_a_fit():
    traces, position = tuned_cells()
    traces[0], traces[1], traces[2, :900], traces[:, ::7], position[50:90] = 4, np.nan, np.nan, np.nan, np.nan
    decoder = rt.Decoder.fit(traces, position, frame_rate=30)
    assert decoder.scores[0] > 0.7 and np.isfinite(decoder.predict(traces)["decoded"][1:]).all()


def test_a_loop_decodes_as_predict_does_over_gaps_and_blanked_frames(fitted):
    decoder, traces = fitted[0], fitted[1][:, :60].copy()
    heard = []
    rig = Rig(ids=range(30), decoders=[decoder], on_decoded=heard.append)
    arrived = [t for t in range(60) if not 20 <= t < 26]
    reports = [rig.loop.on_frame(script(traces)[t], frame_number=t, lit=t == 40) for t in arrived]
    traces[:, 20:26] = traces[:, 40:41] = np.nan
    np.testing.assert_allclose([values["x"] for values in heard], decoder.predict(traces)["x"][arrived])
    assert reports[-1].decoded == tuple(heard[-1].values()) == tuple(rig.loop.decoded.values())


def test_an_output_drives_a_rule(fitted):
    decoder, traces = fitted[0], fitted[1][:, :600]
    rule = rt.Ensemble(decoded="x", threshold=0.5, refractory=0)
    reports = Rig(rule, ids=range(30), decoders=[decoder], dry=True).play(script(traces))
    crossings = np.flatnonzero(np.diff(decoder.predict(traces)["x"] > 0.5, prepend=0) > 0)
    assert len(crossings) > 1 and frames_with(reports) == crossings.tolist()


def test_it_follows_a_merge_and_reports_a_removal(fitted):
    decoder, traces = fitted[0], fitted[1][:, :5].copy()
    traces[1], traces[2] = traces[0], np.nan
    frames, rig = script(traces), Rig(ids=range(30), decoders=[decoder])
    frames[0]["changes"] = [change("merged", [0, 1], [0]), change("removed", [2], [])]
    np.testing.assert_allclose([r.decoded[0] for r in rig.play(frames)], decoder.predict(traces)["x"])
    assert rig.messages("warning") == ["The decoder of 'x' names cell 2, which does not exist at frame 0."]


def test_a_failing_callback_disarms(fitted):
    rig = Rig(ids=range(30), decoders=[fitted[0]], on_decoded=lambda values: values["y"])
    assert not rig.loop.on_frame(frame()).armed and "on_decoded failed (KeyError" in rig.loop.fault


def test_another_frame_rate_is_refused(fitted):
    with pytest.raises(ValueError, match="fitted at 30 Hz, but the pipeline has 15 Hz"):
        Rig(frame_rate=15, decoders=[fitted[0]])


def test_a_record_gives_the_same_fit_as_its_traces(tmp_path):
    traces, position = tuned_cells(5, 300)
    rig = Rig(ids=range(5), record=tmp_path / "run.db")
    rig.play(script(traces))
    rig.loop.close()
    recorded = rt.Decoder.fit_record(tmp_path / "run.db", position, cells=[4, 1])
    direct = rt.Decoder.fit(traces[[4, 1]], position, frame_rate=30, cells=[4, 1])
    np.testing.assert_allclose(recorded.weights, direct.weights, atol=1e-4)
    assert recorded.cells == (4, 1)


def test_saving_loses_nothing_and_overwrites_nothing(fitted, tmp_path):
    decoder, traces, _ = fitted
    decoder.save(tmp_path / "d.json")
    loaded = rt.Decoder.load(tmp_path / "d.json")
    np.testing.assert_array_equal(
        loaded.predict(traces[:, :50])["far"], decoder.predict(traces[:, :50])["far"]
    )
    with pytest.raises(FileExistsError):
        decoder.save(tmp_path / "d.json")


VERSION_1 = {
    "format": "oasis-rt decoder", "version": 1, "names": ["x"], "cells": [7, 9], "frame_rate": 30, "plane": 0,
    "time_constants": [0], "means": [1, 1], "weights": [[[2, -1]]], "offsets": [10], "scores": [0.5],
}  # fmt: skip


def test_a_version_1_file_is_read(tmp_path):
    (tmp_path / "d.json").write_text(json.dumps(VERSION_1))
    assert rt.Decoder.load(tmp_path / "d.json").predict([[4], [2]])["x"].tolist() == [15]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps(VERSION_1 | {"version": 3}), "version 3; update"),
        (json.dumps(VERSION_1 | {"version": 2}), "it has no 'signal'"),
        (json.dumps(VERSION_1 | {"means": [1]}), "damaged: means"),
        (json.dumps(VERSION_1 | {"offsets": [float("nan")]}), "damaged: offsets"),
        (json.dumps({"format": "oasis-rt decoder", "version": 1}), "it has no 'names'"),
        (json.dumps(VERSION_1)[:50], "not a saved decoder"),
        ("[1]", "not a saved decoder"),
    ],
)
def test_a_bad_file_is_refused(text, message, tmp_path):
    (tmp_path / "d.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        rt.Decoder.load(tmp_path / "d.json")


@pytest.mark.parametrize(
    ("traces", "target", "message"),
    [
        (np.ones((100, 3)), np.arange(100), "one value for each of the 3 frames"),
        (np.ones(100), np.arange(100), r"shape \(cells, frames\)"),
        (np.ones((3, 5)), np.arange(5), "needs 20 frames"),
        (np.eye(50), np.ones(50), "never changes"),
    ],
)
def test_a_hopeless_fit_says_why(traces, target, message):
    with pytest.raises(ValueError, match=message):
        rt.Decoder.fit(traces, target, frame_rate=30)


STREAM = """
import json, sys
import pylsl
import oasis_rt as rt
from oasis_rt.loop.lsl import LslOutlet
from support.rig import ScriptedSource, frame

with rt.ClosedLoop(ScriptedSource([7, 9]), decoders=[rt.Decoder.load(sys.argv[1])]) as loop:
    loop.attach(LslOutlet("bci"))
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "bci", timeout=60)[0])
    inlet.open_stream(60)
    before = pylsl.local_clock()
    for level in range(3):
        loop.on_frame(frame(levels={7: level, 9: 1}), age=0.01)
    samples, stamps = zip(*(inlet.pull_sample(60) for _ in range(3)))
    dated = before - 0.011 < stamps[0] < pylsl.local_clock() - 0.01
    print(json.dumps([inlet.info(60).get_channel_labels(), samples, dated]))
    inlet.close_stream()
"""


def test_outputs_reach_an_lsl_inlet(tmp_path):
    """In a process of its own, because liblsl reads its configuration once."""
    needs.module("pylsl")
    (tmp_path / "d.json").write_text(json.dumps(VERSION_1))
    printed = subprocess.check_output(
        [sys.executable, "-c", STREAM, tmp_path / "d.json"],
        cwd=Path(__file__).parents[1],
        env=os.environ | loopback_only(tmp_path),
    )
    assert json.loads(printed) == [["x"], [[8], [10], [12]], True]
