"""Pixels that are not square, indicators that dim, and slow transients."""

import warnings

import numpy as np
import pytest

import oasis_rt as rt
from oasis_rt._front import Front
from oasis_rt._simulation import Simulation
from support.runs import Run, answers, likeness, spike_trains

CENTRES = [(15, 18), (18, 54), (42, 36)]
ONSETS = (80, 130, 200), (95, 150, 215), (110, 170, 230)
SLOW = {"frame_rate": 4, "rise_time": 2, "decay_time": 8}


@pytest.fixture(scope="module")
def truth():
    spikes = 2 * spike_trains(250, *ONSETS)
    return Simulation(shape=(84, 90), cell_diameter=12, centres=CENTRES, spikes=spikes, motion=2)


@pytest.fixture(scope="module")
def frames(truth):
    return truth.array()


def squeezed(images, axis):
    """Three pixels become one."""
    return sum(np.take(images, range(k, images.shape[axis], 3), axis).astype(np.float32) for k in range(3))


@pytest.mark.parametrize(("axis", "factors"), [(-1, (1, 3)), (-2, (3, 1))])
def test_cells_shifts_and_images_are_in_the_user_s_own_pixels(truth, frames, axis, factors):
    movie = squeezed(frames, axis)
    run = Run(movie, cell_diameter=np.divide(12, factors))
    assert len(run.cells) == 3
    for true, onsets in zip(truth.cells, ONSETS, strict=True):
        expected = rt.Cell.from_image(0, squeezed(true.image(), axis))
        found = max(run.cells, key=lambda cell: likeness(cell, expected))
        assert likeness(found, expected) > 0.85
        np.testing.assert_allclose(np.subtract(found.centre, expected.centre) * factors, 0, atol=1.5)
        assert answers(run.fired(found.id), onsets[1:])
    errors = np.array([result.shift for result in run.results]) * factors - truth.shifts
    assert errors[60:].std(axis=0).max() < 0.4 < truth.shifts.std(axis=0).min()
    assert run.pipeline.mean_image.shape == run.pipeline.frame_shape == movie.shape[1:]
    assert run.pipeline.mean_image.mean() == pytest.approx(movie.mean(), rel=0.02)
    assert {cell.frame_shape for change in run.changes for cell in change.after} == {movie.shape[1:]}
    spots = [spot.centre for result in run.results for spot in result.candidates if spot.activity > 8]
    assert np.median([np.hypot(*(np.multiply(s, factors) - CENTRES).T).min() for s in spots]) < 3
    assert all(a is b for a, b in zip(run.cells, run.pipeline.cells, strict=True))

    again = Run(movie[30:], cell_diameter=np.divide(12, factors), cells=run.cells, discover=False)
    assert all(a is b for a, b in zip(run.cells, again.cells, strict=True))
    assert sum(len(again.fired(cell.id)) for cell in again.cells) >= 8


@pytest.mark.parametrize("seed", range(20))
def test_squaring_keeps_the_light_and_every_cell(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 40, 2).tolist())
    front, image = Front(shape, tuple(rng.uniform(3, 30, 2))), rng.random(shape)
    assert front.frame_in(image).mean() == pytest.approx(image.mean(), rel=1e-5)
    np.testing.assert_allclose(front.image_out(front.frame_in(np.ones(shape))), np.ones(shape), rtol=1e-5)
    dot = rt.Cell.from_pixels(0, [shape[0] - 1], [rng.integers(shape[1])], 1, shape)
    (inner,) = front.cells_in(rt.CellSet([dot]))
    assert front.cell_out(inner).image()[dot.box] > 0.3


def test_an_inverted_movie_gives_the_same_events(frames):
    upright, inverted = Run(frames, cell_diameter=12), Run(~frames, cell_diameter=12, polarity="negative")
    assert inverted.events() == upright.events() != []
    np.testing.assert_allclose(inverted.pipeline.mean_image, 65535 - upright.pipeline.mean_image, atol=2)
    np.testing.assert_allclose(inverted.results[-15].dff, upright.results[-15].dff, atol=0.01)


def test_bright_cells_that_dim_are_found_and_have_a_negative_dff():
    spikes = spike_trains(250, *ONSETS)
    movie = Simulation(shape=(60, 72), centres=CENTRES, spikes=spikes, amplitude=0.5, photons=100)
    movie.calcium *= -1
    run = Run(movie, polarity="negative")
    pairs = movie.match(run.cells)
    assert len(pairs) == len(run.cells) == 3
    assert all(answers(run.fired(found), ONSETS[true][1:]) for found, true in pairs.items())
    assert -0.5 < run.results[233].dff.min() < -0.1


@pytest.mark.parametrize("polarity", ["positive", "negative"])
@pytest.mark.parametrize("inverted", [False, True])
def test_a_wrong_polarity_is_told_once(polarity, inverted):
    frames = Simulation(n_frames=120, frame_rate=5, shape=(50, 60), spike_rate=0.1).array()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        Run(~frames if inverted else frames, frame_rate=5, polarity=polarity)
    assert sum("polarity" in str(each.message) for each in said) == (inverted != (polarity == "negative"))


def test_a_slow_transient_fires_about_once_and_leaves_the_baseline_alone():
    spikes = 2 * spike_trains(480, [80, 240, 400])
    movie = Simulation(shape=(40, 40), centres=[(20, 20)], spikes=spikes, **SLOW)
    run = Run(movie, cells=movie.cells, **SLOW)
    assert answers(run.fired(0), [80, 240, 400]) and len(run.fired(0)) <= 4
    assert abs(run.trace(0)[370:400].mean()) < 0.06 * np.nanmax(run.trace(0))


@pytest.mark.parametrize("seed", range(3))
def test_a_slow_rise_is_answered_while_its_cell_is_found_and_on_top_of_a_decay(seed):
    spikes = 2 * spike_trains(400, [80, 240]) + spike_trains(400, [290])
    movie = Simulation(shape=(40, 40), centres=[(20, 20)], spikes=spikes, photons=60, seed=seed, **SLOW)
    run = Run(movie, false_triggers_per_minute=0.5, **SLOW)
    assert answers(run.fired(run.cells.ids[0]), [80, 240, 290], within=12)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ({"cell_diameter": (12, 2)}, "at least 3"),
        ({"cell_diameter": (12, 5, 5)}, "a pair for rows and columns"),
        ({"cell_diameter": (12, np.nan)}, "finite"),
        ({"polarity": -1}, '"positive" or "negative"'),
        ({"dark_level": np.inf}, "dark_level"),
        ({"pixel_size": (1, 0)}, "pixel_size"),
    ],
)
def test_bad_settings_are_named(setting, words):
    with pytest.raises(ValueError, match=words):
        rt.Pipeline(**{"frame_rate": 30, "cell_diameter": 10} | setting)


def test_traces_that_dim_are_deconvolved_as_their_mirror_image():
    rng = np.random.default_rng(0)
    y = Simulation(n_frames=3000, n_cells=2).calcium + 0.1 * rng.standard_normal((2, 3000))
    upright, inverted = (
        rt.deconvolve(y, frame_rate=30),
        rt.deconvolve(7 - y, frame_rate=30, polarity="negative"),
    )
    np.testing.assert_allclose(inverted.spikes, upright.spikes, atol=1e-3)
    np.testing.assert_allclose(inverted.baseline, 7 - upright.baseline, atol=1e-3)
    counts = np.round(1000 - 100 * y[0]).astype(np.uint16)
    given = rt.deconvolve(counts, g=0.93, baseline=1000, lam=10, polarity="negative")
    assert np.std(given.baseline - given.calcium - counts) < 12
    with pytest.warns(UserWarning, match="point down"):
        rt.deconvolve(7 - y, frame_rate=30)
    with pytest.warns(UserWarning, match="point up"):
        rt.deconvolve(y, frame_rate=30, polarity="negative")
