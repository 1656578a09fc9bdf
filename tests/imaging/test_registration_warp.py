"""Motion within a frame, and deformation: corrected where they are, and not invented where they are not."""

import numpy as np
import pytest
import tifffile

from support import needs
from support.tissue import Tissue, images_of, registration_for, run, trained

SHAPE = (160, 160)
Y, X = np.indices(SHAPE) / 79.5 - 1
FIELDS = {  # pixels (down, right)
    "shear": (0 * Y, 3 * Y),
    "stretch": (3 * Y, 0 * Y),
    "a swing": (2 * np.sin(3 * Y), 2 * np.cos(4 * Y)),
    "a jerk in the last rows": (0 * Y, 8 * np.maximum(Y - 0.4, 0)),
    "rotation": (1.5 * X, -1.5 * Y),
    "a bulge": (1.5 * np.exp(-2 * (X**2 + Y**2)), X * Y),
    "too fast for any one shift": (10 * Y + 4, -12 * Y),
    "there and back": (8 * Y**2 - 6, 10 - 12 * Y**2),
}


def misplacement(registration, tissue):
    """How far `image` is from the still tissue, in pixels rms, judged by what a shift would do."""
    still = tissue.light()
    per_pixel = np.std(tissue.light((0.5, 0)) - tissue.light((-0.5, 0)))
    return np.sqrt(np.nanmean((registration.image - still) ** 2)) / per_pixel


@pytest.mark.parametrize("kind", FIELDS)
def test_a_bent_frame_is_straightened_at_once(kind):
    tissue, field = Tissue(SHAPE, photons=1e4), np.array(FIELDS[kind])
    registration = trained(tissue, binning=1)
    alignment = registration.align(tissue.rng.poisson(tissue.warped(field)))
    assert alignment.ok
    assert misplacement(registration, tissue) < 0.25 + 0.015 * np.abs(field).max()
    assert alignment.shift == pytest.approx(field.mean((1, 2)), abs=1)


def shaken(tissue, n_frames):
    """The shift changes by 3 px rms from the top row to the bottom one, once the template has settled."""
    for t in range(n_frames):
        middle, slope = (t > 20) * tissue.rng.normal(0, 1.5, (2, 2, 1, 1))
        yield tissue.warped(middle + slope * Y)


def test_shaking_is_followed_at_few_photons_and_the_mean_stays_sharp():
    tissue = Tissue(SHAPE)
    registration = registration_for(SHAPE, binning=1)
    images = images_of(registration, map(tissue.rng.poisson, shaken(tissue, 150)))
    still = tissue.light()
    detail = np.diff(still, axis=0)[4:30, 8:-8]  # at the top, which one shift serves worst
    for mean in np.nanmean(images[50:], 0), registration.mean_image():
        assert np.sum(np.diff(mean, axis=0)[4:30, 8:-8] * detail) > 0.8 * np.sum(detail**2)


def test_gain_and_offset_do_not_change_the_warp():
    tissue = Tissue(SHAPE)
    frames = tissue.rng.poisson(list(shaken(tissue, 40)))
    plain, scaled = (images_of(registration_for(SHAPE), movie) for movie in (frames, 100 * frames + 1000))
    assert np.nanmean(np.abs((scaled - 1000) / 100 - plain)) < 0.01


def test_rigid_motion_is_corrected_rigidly():
    tissue = Tissue(SHAPE)
    registration = registration_for(SHAPE)
    for shift in tissue.wander(200):
        run(registration, [tissue.frame(shift)])
        assert registration._source.shifts.shape == (1, 1, 2)


def assert_left_alone(frames, **settings):
    images = images_of(registration_for(frames.shape[1:], binning=1, **settings), frames)
    np.testing.assert_array_equal(images, frames)


@pytest.mark.parametrize("trouble", ["bursts", "depth", "stray_light", "one_photon"])
def test_a_still_movie_is_left_exactly_alone(trouble):
    movie = needs.shared_tool("hard_movies").HARD[trouble](size=128, n_cells=35, n_frames=400)
    assert_left_alone(np.array(list(movie)))


def test_a_bursting_culture_is_left_exactly_alone():
    frames = tifffile.imread(needs.shared_file("data/movies/culture.tif"))
    assert_left_alone(frames, frame_rate=10, cell_diameter=34)
