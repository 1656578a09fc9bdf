"""A survey of pixels that are not square and of cells that dim, and its dF/F."""

import numpy as np
import pytest

import oasis_rt as rt
from oasis_rt import scalpel
from oasis_rt._simulation import Simulation
from oasis_rt._simulation.movie import DARK_LEVEL
from support.runs import spike_trains

FIELD = {"frame_rate": 10, "cell_diameter": 12}


@pytest.fixture(scope="module")
def truth():
    return Simulation(n_frames=400, shape=(84, 90), n_cells=8, motion=2, neuropil=0.01, **FIELD)


@pytest.fixture(scope="module")
def frames(truth):
    return truth.array()


def test_results_are_in_the_user_s_own_pixels_and_sign(truth, frames, tmp_path):
    movie = 60_000 - frames.reshape(400, 28, 3, 90).sum(axis=2)
    with pytest.warns(UserWarning, match="polarity"):
        scalpel.fit(movie, frame_rate=10, cell_diameter=(4, 12), work_folder=tmp_path)
    survey = scalpel.fit(
        movie, frame_rate=10, cell_diameter=(4, 12), polarity="negative", work_folder=tmp_path
    )
    survey.refit(alpha=0.8).save(tmp_path / "survey.db")
    record = rt.open_record(tmp_path / "survey.db")
    centres = (truth.centres + 0.5) / (3, 1) - 0.5
    assert len(record.cells) == 8
    for cell in record.cells:
        assert np.hypot(*((centres - cell.centre) * (3, 1)).T).min() < 2.5
        evidence, pixel = record.evidence(cell.id), tuple(np.round(cell.centre).astype(int))
        brightest = np.unravel_index(evidence.crops.sum(axis=0).argmax(), evidence.crops.shape[1:])
        assert cell.image()[tuple(np.add(brightest, evidence.origin))] > 0.25
        assert record.image("correlation")[pixel] > np.quantile(record.image("correlation"), 0.8)
    assert (survey.shifts * (3, 1) - truth.shifts).std(axis=0).max() < 0.4
    assert record.mean_image.mean() == pytest.approx(movie.mean(), abs=30)


def test_dff_is_that_of_the_cell_s_own_pixels(truth, frames, tmp_path):
    survey = scalpel.fit(frames, **FIELD)
    survey.save(tmp_path / "survey.db")
    record = rt.open_record(tmp_path / "survey.db")
    np.testing.assert_allclose(record.traces([3, 1], start=200).dff, survey.dff[[3, 1], 200:], rtol=1e-5)
    np.testing.assert_array_equal(record.traces().fluorescence, survey.traces)
    assert record.dark_level == pytest.approx(DARK_LEVEL, abs=30)
    still = Simulation(n_frames=400, shape=(84, 90), n_cells=8, neuropil=0.01, **FIELD)
    photons = np.array([still.expected_photons(t).ravel() for t in range(400)])
    for cell, dff in zip(record.cells, record.traces(record.cells.ids).dff, strict=True):
        light = photons @ cell.image().ravel()
        expected = light / np.quantile(light, 0.1) - 1
        assert np.corrcoef(dff, expected)[0, 1] > 0.98
        assert 0.82 < np.polyfit(expected, dff, 1)[0] < 1.05  # the background takes a little


def test_given_kinetics_shape_the_spikes(tmp_path):
    slow = {"frame_rate": 4, "rise_time": 2, "decay_time": 8}
    spikes = 2 * spike_trains(500, [60, 250, 400], [150, 330])
    movie = Simulation(shape=(40, 60), centres=[(20, 15), (20, 45)], spikes=spikes, **slow)
    survey = scalpel.fit(movie, cell_diameter=10, **slow)
    pairs = movie.match(survey.cells)
    assert len(pairs) == len(survey.cells) == 2
    for found, true in pairs.items():
        near = np.convolve(spikes[true], np.ones(7), "same") > 0
        assert survey.spikes[found][near].sum() > 0.85 * survey.spikes[found].sum()
    with pytest.raises(ValueError, match="call fit again"):
        survey.refit(decay_time=4)
