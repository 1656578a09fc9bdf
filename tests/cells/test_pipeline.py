import dataclasses
import json
import os
import subprocess
import sys

import numpy as np
import pytest

import oasis_rt as rt
from oasis_rt._simulation import Simulation
from support.runs import Run, answers, spike_trains


@pytest.fixture(scope="module")
def movie():
    return Simulation(n_frames=300, density=0.4, spike_rate=0.6, motion=2).array()


def everything(run):
    return np.concatenate(
        [np.r_[r.cell_ids, r.fluorescence, r.spikes, r.fired, r.shift] for r in run.results]
    )


def test_threads_do_not_change_the_results(movie):
    np.testing.assert_array_equal(everything(Run(movie, threads=1)), everything(Run(movie)))


def traces_elsewhere(movie, folder, check="", **environment):
    np.save(folder / "movie.npy", movie)
    script = (
        f"import numpy as np, oasis_rt as rt, oasis_rt.cells._seudo as kernel\n{check}\n"
        "pipeline = rt.Pipeline(frame_rate=30, cell_diameter=10)\n"
        "np.save('traces', np.concatenate([pipeline.process(f).fluorescence for f in np.load('movie.npy')]))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=folder, env=os.environ | environment, check=True)
    return np.load(folder / "traces.npy")


@pytest.fixture(scope="module")
def traces(movie):
    here = np.concatenate([result.fluorescence for result in Run(movie).results])
    assert here.size > 1000
    return here


@pytest.mark.parametrize(("limit", "excluded"), [("plain", "_avx"), ("avx2", "_avx512")])
def test_narrower_kernels_give_the_same_results(movie, traces, tmp_path, limit, excluded):
    check = f"assert {excluded!r} not in kernel.__file__"
    narrower = traces_elsewhere(movie, tmp_path, check, OASIS_RT_SIMD=limit)
    np.testing.assert_allclose(narrower, traces, atol=1e-4)


def test_the_processor_that_numpy_sees_does_not_change_the_results(movie, traces, tmp_path):
    np.testing.assert_array_equal(traces_elsewhere(movie, tmp_path, OPENBLAS_CORETYPE="Nehalem"), traces)


def test_the_kernel_fills_every_field_of_a_result(movie):
    pipeline = rt.Pipeline(frame_rate=30, cell_diameter=10)
    results = [pipeline.skip(), *map(pipeline.process, movie[:150]), pipeline.skip()]
    for index, result in enumerate(map(dataclasses.replace, results)):
        assert (result.index, result.lag) == (index, pipeline.lag)
    assert results[0].cell_ids is results[1].cell_ids


def test_results_and_cells_stay_valid(movie):
    pipeline = rt.Pipeline(frame_rate=30, cell_diameter=10)
    result = [pipeline.process(frame) for frame in movie[:150]][-1]
    cell = pipeline.cells[0]
    kept = result.cell_ids, result.fluorescence, result.spikes, result.fired, cell.weights
    copies = [array.copy() for array in kept]
    for frame in movie[150:]:
        pipeline.process(frame)
    for array, copy in zip(kept, copies, strict=True):
        np.testing.assert_array_equal(array, copy)


def test_the_result_is_handed_over_before_anything_is_learnt(movie):
    pipeline, seen = rt.Pipeline(frame_rate=30, cell_diameter=10), []
    for frame in movie:
        result = pipeline.process(frame, on_result=lambda early: seen.append((early, pipeline.cells.ids)))
        assert seen[-1] == (result, result.cell_ids.tolist())


def test_skipped_and_unregistered_frames_fire_nothing_and_teach_nothing():
    movie = Simulation(spikes=spike_trains(200, [90, 160]), centres=[(40, 60)])
    elsewhere = Simulation(spikes=spike_trains(200, [122]), centres=[(40, 60)], amplitude=3, seed=9)
    runs = []
    for interlude in (lambda p, t: p.skip(), lambda p, t: p.process(elsewhere[t])):
        pipeline = rt.Pipeline(frame_rate=30, cell_diameter=10)
        runs.append(
            [interlude(pipeline, t) if 120 <= t < 130 else pipeline.process(movie[t]) for t in range(200)]
        )
    for results, status in zip(runs, ["skipped", "unregistered"], strict=True):
        assert [r.index for r in results] == list(range(200))
        assert all(r.status == status and np.isnan(r.fluorescence).all() for r in results[120:130])
        fired = [r.index for r in results if r.fired.any()]
        assert answers(fired, [160]) and min(fired) >= 160
    np.testing.assert_array_equal(runs[0][-1].fluorescence, runs[1][-1].fluorescence)


def test_skipping_counts_frames_even_before_the_first():
    pipeline = rt.Pipeline(frame_rate=30, cell_diameter=10)
    assert pipeline.skip(5).index == 4 and pipeline.frame_shape is None and pipeline.mean_image is None
    assert pipeline.process(np.zeros((8, 9))).index == 5
    assert (pipeline.n_frames, pipeline.frame_shape) == (6, (8, 9))
    assert json.loads(json.dumps(pipeline.settings))["cell_diameter"] == 10


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("frame_rate", 0),
        ("frame_rate", "30"),
        ("cell_diameter", float("nan")),
        ("cell_diameter", 1),
        ("threads", 0),
        ("discover", False),
        ("motion_correction", "no"),
        ("false_triggers_per_minute", -1),
    ],
)
def test_a_bad_setting_is_named(setting, value):
    with pytest.raises((ValueError, TypeError), match=setting):
        rt.Pipeline(**{"frame_rate": 30, "cell_diameter": 10, setting: value})
