"""The cells that people would choose are kept, ranked and given spikes; other light is not."""

import json

import numpy as np
import pytest
import tifffile
from scipy import ndimage, optimize, signal, sparse
from scipy.spatial.distance import cdist

import oasis_rt as rt
from oasis_rt import scalpel
from oasis_rt.scalpel._pooled import demix
from support import needs
from support.surveys import fit

SIDE, N_FRAMES, RATE = 72, 500, 10


def distance_from(centre):
    return np.hypot(*(np.indices((SIDE, SIDE)) - np.reshape(centre, (2, 1, 1))))


def body(centre, diameter=10, nucleus=0.4):
    radius = 2 * distance_from(centre) / diameter
    return ndimage.gaussian_filter((radius < 1) * (1 - nucleus * (radius < 0.5)), 0.7)


def blob(centre, width):
    return np.exp(-0.5 * (distance_from(centre) / width) ** 2)


def calcium(seed, rate=0.2):
    spikes = np.random.default_rng(seed).random(N_FRAMES) < rate / RATE
    return signal.lfilter([1], [1, -0.85], spikes)


def survey_of(*sources, **options):
    """Each source is an image and its trace, in units of the tissue's resting light."""
    rng = np.random.default_rng(0)
    tissue = np.exp(2 * ndimage.gaussian_filter(rng.standard_normal((SIDE, SIDE)), 2))
    light = tissue + sum((0.5 + trace[:, None, None]) * image for image, trace in sources)
    return fit(rng.poisson(20 * light), frame_rate=RATE, **options)


def counts_at(centres, survey, radius=3):
    return (cdist(centres, [cell.centre for cell in survey.cells]) <= radius).sum(axis=1).tolist()


def test_bright_busy_and_large_ring_shaped_cells_are_kept():
    centres = (14, 14), (14, 54), (50, 20), (54, 54)
    survey = survey_of(
        (body(centres[0]), 40 * calcium(1)),
        (body(centres[1]), calcium(2, rate=3)),
        (body(centres[2], 20, nucleus=0.95), calcium(3)),
        (body(centres[3], 8), calcium(4)),
    )
    assert counts_at(centres, survey) == [1] * len(survey.cells)


def test_a_ring_that_is_far_brighter_on_one_side_is_kept():
    lopsided = body((30, 30), nucleus=0.9) * np.exp(0.27 * np.clip(np.arange(SIDE) - 30, -6, 6))
    survey = survey_of((lopsided, 2 * calcium(1)))
    assert counts_at([(30, 30)], survey, 4) == [1] * len(survey.cells)


def test_a_faint_spot_is_more_credible_if_it_rises_faster_than_it_falls():
    trace = 0.23 * calcium(3)
    others = [(blob((60, 8 + 14 * n), 1.4), 6 * calcium(10 + n)) for n in range(5)]
    survey = survey_of((body((20, 18)), trace), (body((20, 54)), trace[::-1]), *others)
    assert counts_at([(20, 18)], survey) == [1]
    nearest = cdist([(20, 18), (20, 54)], [cell.centre for cell in survey.clusters]) < 3
    forwards, backwards = (survey.clusters[int(row.argmax())].quality for row in nearest)
    assert forwards > 1.15 * backwards


def test_touching_cells_that_answer_stimuli_together_stay_apart():
    centres = (30, 22), (30, 32), (39, 27), (39, 37), (30, 42)
    rng, stimuli = np.random.default_rng(1), np.eye(N_FRAMES)[40::55]
    gains = rng.uniform(1, 3, (5, 9)) * (rng.random((5, 9)) < 0.7)
    traces = signal.lfilter([1], [1, -0.92], gains @ stimuli)
    survey = survey_of(*zip(map(body, centres), traces, strict=True))
    assert counts_at(centres, survey) == [1] * len(survey.cells)


def test_cut_dendrites_long_ones_and_glow_are_no_cells():
    branch = ndimage.gaussian_filter(np.eye(SIDE, k=30), 1) * 3
    survey = survey_of(
        (body((20, 20)), calcium(1)),
        (blob((55, 12), 1.4), 6 * calcium(2)),
        (branch, 2 * calcium(3)),
        (blob((50, 45), 14), calcium(4)),
    )
    assert counts_at([(20, 20)], survey) == [1] * len(survey.cells)
    assert counts_at([(55, 12)], survey.refit(keep_dendrites=True)) == [1]


def test_the_clearest_cell_comes_first_and_ids_follow_the_rank():
    centres = (15, 15), (50, 20), (30, 55)
    heights = 0.3, 3, 0.8
    survey = survey_of(*((body(centres[n]), heights[n] * calcium(n)) for n in range(3)))
    assert cdist([cell.centre for cell in survey.cells], centres).argmin(axis=1).tolist() == [1, 2, 0]
    assert survey.cells.ids == [0, 1, 2]
    assert (np.diff([cell.quality for cell in survey.cells]) < 0).all()


@pytest.mark.parametrize("options", [{}, {"settings": scalpel.PAPER}, {"binning": 1}])
def test_spikes_fall_on_the_true_frames_and_are_saved(options, tmp_path):
    trace = calcium(5, rate=0.3)
    survey = survey_of((body((30, 30)), trace), **options)
    true = signal.lfilter([1, -0.85], [1], trace)
    assert survey.spikes.shape == survey.traces.shape
    assert np.corrcoef(survey.spikes[0], true)[0, 1] > 0.95
    survey.save(tmp_path / "survey.db")
    np.testing.assert_array_equal(rt.open_record(tmp_path / "survey.db").traces().deconvolved, survey.spikes)


@pytest.mark.parametrize("seed", range(3))
def test_demixing_is_non_negative_least_squares(seed):
    rng = np.random.default_rng(seed)
    footprints = rng.random((6, 40)) * (rng.random((6, 40)) < 0.4)
    footprints /= np.linalg.norm(footprints, axis=1, keepdims=True)
    images = footprints.T @ rng.normal(2, 4, (6, 10)) + rng.standard_normal((40, 10))
    traces, _ = demix(sparse.csr_array(footprints), images)
    np.testing.assert_allclose(
        traces.T, [optimize.nnls(footprints.T, each)[0] for each in images.T], atol=0.01
    )


def test_the_plain_cells_of_an_awake_mouse_are_found_once():
    survey = scalpel.fit(needs.shared_file("data/movies/awake.tif"), frame_rate=30, cell_diameter=9)
    centres = json.loads(needs.shared_file("data/movies/awake_cells.json").read_text())
    assert counts_at(centres, survey, 4.5).count(1) >= 16


def test_the_four_cells_of_a_bursting_culture_are_found():
    survey = scalpel.fit(needs.shared_file("data/movies/culture.tif"), frame_rate=10, cell_diameter=34)
    labels = tifffile.imread(needs.shared_file("data/movies/culture_cells.tif"))
    assert counts_at(ndimage.center_of_mass(labels > 0, labels, [1, 2, 3, 4]), survey, 12) == [1, 1, 1, 1]
