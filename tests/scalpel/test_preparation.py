import numpy as np
import pytest
from scipy import interpolate, ndimage

from oasis_rt import scalpel
from oasis_rt.scalpel._bleaching import smoothing_spline
from oasis_rt.scalpel._grid import Grid
from oasis_rt.scalpel._segmentation import Elements, _patches, segment


def test_the_spline_is_the_smoothing_spline_with_ten_degrees_of_freedom():
    from scipy.optimize import minimize_scalar

    smoother = np.array([smoothing_spline(unit) for unit in np.eye(30)])
    assert np.trace(smoother) == pytest.approx(10)
    times, values = np.arange(30.0), np.random.default_rng(0).standard_normal(30)

    def mismatch(log_weight):
        spline = interpolate.make_smoothing_spline(times, values, lam=np.exp(log_weight))
        return np.sum((spline(times) - values @ smoother) ** 2)

    assert minimize_scalar(mismatch, (-2, 3)).fun < 1e-12


def test_the_spline_follows_bleaching_across_gaps():
    curve = 1000 + 200 * np.exp(-np.arange(5000) / 2000)
    values = curve + 3 * np.random.default_rng(0).standard_normal(5000)
    values[2000:2300] = values[::7] = np.nan
    assert np.abs(smoothing_spline(values) - curve).max() < 2


def test_the_papers_step_0_in_chunks_is_its_formula_on_the_whole_movie():
    rng = np.random.default_rng(0)
    movie = rng.poisson(rng.uniform(20, 90, (20, 22)) * np.linspace(1, 0.7, 600)[:, None, None])
    survey = scalpel.fit(movie, frame_rate=10, cell_diameter=11, settings=scalpel.PAPER)

    def in_time(values):
        return ndimage.gaussian_filter1d(values, 1, axis=0, mode="constant", radius=3)

    smoothed = ndimage.gaussian_filter(in_time(1.0 * movie) / in_time(np.ones(movie.shape)), (0, 1, 1))
    bleaching = smoothing_spline(np.median(smoothed, axis=(1, 2)))
    smoothed -= (bleaching - bleaching.mean())[:, None, None]
    rest = np.median(smoothed, axis=0)
    expected = (smoothed - rest) / (rest + np.quantile(smoothed, 0.1))
    np.testing.assert_allclose(survey._movie.store.read(range(600)), expected, atol=1e-5)
    low, high = -np.quantile(expected, 0.001), -expected.min()
    assert survey.thresholds == pytest.approx([low, (low + high) / 2, high], rel=1e-3)


def test_the_default_step_0_gives_unit_noise_despite_bleaching_and_neuropil():
    rng = np.random.default_rng(0)
    rest = rng.uniform(50, 400, (40, 40)) * np.linspace(1, 0.6, 900)[:, None, None]
    neuropil = 20 * np.sin(np.arange(900) / 5)[:, None, None] * np.linspace(0.8, 1, 40)
    survey = scalpel.fit(rng.poisson(rest + neuropil), frame_rate=10, cell_diameter=6)
    standardised = survey._movie.store.read(range(900))
    for part, light in zip(np.split(standardised, 3), np.split(rest, 3), strict=True):
        assert part.std() == pytest.approx(np.sqrt(light.mean() / rest.mean()), abs=0.05)  # shot noise
    assert not survey.cells


def test_elements_are_4_connected_and_within_the_papers_limits():
    images = np.zeros((2, 80, 80), np.float32)
    images[0, :5, :5] = images[0, 5:10, 5:10] = 1  # they touch only at a corner
    images[1, :5, :5] = 1  # the same place in another frame
    images[0, 20:24, :6] = 1  # 24 pixels
    images[0, 30, :30] = images[0, 32, :31] = images[0, 40:71, 0] = 1  # 30 wide, 31 wide, 31 high
    images[1, 20:40, :25] = images[1, 50:70, :25] = images[1, 70, 0] = 1  # 500 and 501 pixels
    grid = Grid.of((20, 80, 80), 5, 11, scalpel.PAPER)
    found = segment(images, range(10, 16, 3), 0.5, grid, scalpel.PAPER)
    areas = found.masks.sum(axis=1).tolist()
    assert sorted(zip(found.frames, areas, strict=True)) == [
        (10, 25),
        (10, 25),
        (10, 30),
        (13, 25),
        (13, 500),
    ]
    assert not len(segment(images, range(2), 1, grid, scalpel.PAPER))


def test_thinning_in_stages_keeps_the_same_elements_as_thinning_once():
    images = np.zeros((60, 30, 30), np.float32)
    images[:, :6, :6] = images[:3, 20:26, 20:26] = 1
    grid = Grid.of(images.shape, 5, 11, scalpel.PAPER)
    parts = [segment(images[n : n + 20], range(n, n + 20), 0.5, grid, scalpel.PAPER) for n in (0, 20, 40)]
    once = Elements.join(parts).thinned(5)
    assert len(once) == 5 + 3
    assert (
        Elements.join([part.thinned(5) for part in parts]).thinned(5).frames.tolist() == once.frames.tolist()
    )


@pytest.mark.parametrize("share", [0, 0.05, 0.5, 0.7, 1])
@pytest.mark.parametrize("shape", [(3, 1, 9), (3, 9, 1), (4, 17, 23)])
def test_patches_are_those_that_scipy_labels_in_each_image(shape, share):
    above = np.random.default_rng(0).random(shape) < share
    cross = np.pad(ndimage.generate_binary_structure(2, 1)[None], ((1, 1), (0, 0), (0, 0)))
    labels, expected = ndimage.label(above, cross)
    count, owners = _patches(np.flatnonzero(above), shape[1:])
    assert count == expected
    np.testing.assert_array_equal(owners, labels[above] - 1)
