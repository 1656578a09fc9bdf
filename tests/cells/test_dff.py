"""dF/F and the dark level, from the frame to every export."""

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.io import loadmat

import oasis_rt as rt
from oasis_rt._simulation import Simulation
from oasis_rt._simulation.movie import DARK_LEVEL
from oasis_rt.cli.main import main
from oasis_rt.imaging.dark_level import DarkLevel
from support import needs
from support.runs import Run


@pytest.fixture(scope="module")
def truth():
    return Simulation(n_frames=450, shape=(64, 80), cell_diameter=12, n_cells=6, spike_rate=0.3, neuropil=0)


@pytest.fixture(scope="module")
def frames(truth):
    return truth.array()


def true_dff(truth):
    """That of each cell's footprint in the movie without its noise."""
    weights = np.array([cell.image().ravel() for cell in truth.cells])
    light = weights @ np.transpose([truth.expected_photons(t).ravel() for t in range(len(truth))])
    return light / light.min(axis=1, keepdims=True) - 1


def recorded(path, frames, **settings):
    with rt.ClosedLoop(rt.Pipeline(frame_rate=30, cell_diameter=12, **settings), record=path) as loop:
        numbers = [t for t in range(len(frames)) if not 300 <= t < 310]
        return [loop.on_frame(frames[t], frame_number=t, lit=t == 200).result for t in numbers]


@pytest.mark.parametrize("given", [True, False])
def test_dff_is_that_of_the_cell_s_own_pixels(truth, frames, given):
    run = Run(frames, cell_diameter=12, cells=truth.cells if given else None)
    expected, pairs = true_dff(truth), truth.match(run.cells)
    assert len(pairs) >= 5
    for found, true in pairs.items():
        shown = np.array([[*r.dff[r.cell_ids == found], np.nan][0] for r in run.results])
        seen = np.isfinite(shown)
        if expected[true, seen].max() > 0.3:
            slope, offset = np.polyfit(expected[true, seen], shown[seen], 1)
            assert slope == pytest.approx(1, abs=0.2) and abs(offset) < 0.08


def test_gain_and_offset_do_not_change_it(truth, frames):
    plain, other = (Run(f[:150], cell_diameter=12, cells=truth.cells) for f in (frames, 100.0 * frames - 5e4))
    np.testing.assert_allclose(other.results[-1].dff, plain.results[-1].dff, atol=0.01)
    assert other.pipeline.dark_level == pytest.approx(100 * plain.pipeline.dark_level - 5e4, abs=10)


def dark_level_of(frames):
    dark = DarkLevel(frames[0].shape)
    for frame in frames:
        dark.add(frame)
    return dark.level


@pytest.mark.parametrize("seed", range(5))
def test_the_dark_level_is_found_behind_a_photomultiplier(seed):
    rng = np.random.default_rng(seed)
    photons, gain, dark = 10 ** rng.uniform(0, 2), rng.uniform(1, 100), rng.uniform(-500, 500)
    light = photons * Simulation(n_frames=1, photons=1, seed=seed).expected_photons(0)[:64]
    frames = gain * rng.gamma(2 * rng.poisson(light, (240, *light.shape)), 0.5) + dark
    frames[:, :3], frames[7], frames[:, 30, 40] = 0, np.nan, np.inf
    assert dark_level_of(frames) == pytest.approx(dark, abs=0.12 * gain * photons)


@pytest.mark.parametrize("shape", [(1, 1), (3, 50), (64, 64)])
def test_noise_that_is_not_that_of_light_gives_no_dark_level(shape):
    rng = np.random.default_rng(0)
    assert np.isnan(dark_level_of(rng.uniform(100, 200, shape) + rng.standard_normal((240, *shape))))
    assert np.isnan(dark_level_of(rng.poisson(50, (240, *shape))))
    assert np.isnan(dark_level_of(np.zeros((30, *shape))))


def test_without_a_dark_level_there_is_a_reason_and_it_can_be_given_later(truth, tmp_path):
    noise = np.random.default_rng(0).standard_normal((150, *truth.shape))
    frames = 3 * noise + [truth.expected_photons(t) for t in range(150)]
    last = recorded(tmp_path / "a.db", frames, cells=truth.cells)[-1]
    record = rt.open_record(tmp_path / "a.db")
    assert np.isnan(last.dff).all() and np.isnan(record.traces().dff).all()
    assert "--dark-level" in record.dff_missing == last.dff_missing
    said = CliRunner().invoke(main, ["export", str(record.path), "--format", "csv"]).stderr
    assert record.dff_missing in said

    given = recorded(tmp_path / "b.db", frames, cells=truth.cells, dark_level=0)[-1]
    assert given.dff_missing is None and np.isfinite(given.dff).all()
    CliRunner().invoke(main, ["export", str(record.path), "--format", "npz", "--dark-level", "0"])
    np.testing.assert_allclose(np.load(tmp_path / "a.npz")["dff"][:, -1], given.dff, rtol=1e-4)
    assert "no cell is brighter" in rt.open_record(record.path, dark_level=1e4).dff_missing


def test_the_record_and_every_export_hold_what_the_run_reported(frames, tmp_path):
    results = recorded(tmp_path / "run.db", frames)
    record = rt.open_record(tmp_path / "run.db")
    traces = record.traces()
    for column, result in zip(traces.dff.T, results, strict=True):
        rows = [record.cell_ids.index(cell) for cell in result.cell_ids]
        np.testing.assert_allclose(column[rows], result.dff, rtol=1e-4)
    assert np.isfinite(traces.dff).mean() > 0.4
    assert record.dark_level == pytest.approx(DARK_LEVEL, abs=25)
    part = record.traces(record.cell_ids[2::-2], start=307, stop=400)
    np.testing.assert_array_equal(part.dff, traces.dff[2::-2, 300:390])

    for ending in ("npz", "mat", "csv"):
        rt.export_record(record, tmp_path / f"run.{ending}")
    table = np.genfromtxt(tmp_path / "run_dff.csv", delimiter=",", skip_header=1)[:, 2:].T
    for exported in np.load(tmp_path / "run.npz")["dff"], loadmat(tmp_path / "run.mat")["dff"], table:
        np.testing.assert_allclose(exported, traces.dff, rtol=1e-6)
    pynwb = needs.module("pynwb")
    with pynwb.NWBHDF5IO(*rt.export_record(record, tmp_path / "run.nwb")) as file:
        container = file.read().processing["ophys"]["DfOverF"]
        assert isinstance(container, pynwb.ophys.DfOverF)
        np.testing.assert_array_equal(container["dff"].data[:].T, traces.dff)
