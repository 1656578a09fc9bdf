"""What does not move with the tissue: constant padding, vignetting, and the rim of a lens."""

import numpy as np
import pytest
from scipy import ndimage, special

from support.tissue import Tissue, images_of, registration_for, rms_error, run, trained

SHAPE = (128, 128)
Y, X = np.indices(SHAPE) - 63.5
RADIUS = np.hypot(Y, X)
RIM = special.expit((54 - RADIUS) / 2)
PADDINGS = {
    "top": Y < -60,
    "one column": X > 63,
    "bottom and left": (Y > 55) | (X < -58),
    "round": RADIUS > 66,
    "turned": np.maximum(np.abs(Y + 0.05 * X), np.abs(X - 0.05 * Y)) > 62,
}


@pytest.mark.parametrize("value", [0, 4095])
@pytest.mark.parametrize("kind", PADDINGS)
def test_padding_is_missing_and_nothing_else_is(kind, value):
    tissue, padding = Tissue(SHAPE), PADDINGS[kind]
    registration, frame = trained(tissue, 25, binning=1), tissue.frame() + 100
    assert registration.align(np.where(padding, value, frame)).ok
    np.testing.assert_array_equal(registration.image, np.where(padding, np.nan, frame))


def test_changing_margins_leave_no_mark_on_the_shifts_or_the_mean():
    tissue = Tissue(SHAPE)
    frames = [tissue.frame() + 1000 for _ in range(80)]
    for frame in frames:
        frame[: tissue.rng.integers(6)] = frame[:, 128 - tissue.rng.integers(6) :] = 0
    registration = registration_for(SHAPE)
    shifts, ok = run(registration, frames)
    assert ok.all() and not shifts.any()
    assert np.abs(registration.mean_image() - 1000 - tissue.light()).max() < 5


@pytest.mark.parametrize("vignetting", [0, 1.5])
@pytest.mark.parametrize("photons", [0.02, 0.3, 2])
def test_the_zeros_of_photon_counts_are_not_padding(photons, vignetting):
    light = photons * np.exp(-vignetting * (RADIUS / 64) ** 2)
    frames = np.random.default_rng(0).poisson(light, (200, *SHAPE))
    np.testing.assert_array_equal(
        images_of(registration_for(SHAPE, binning=1, enabled=False), frames), frames
    )


def hazy(tissue, shifts):
    """As under a miniscope: the rim is a step many times higher than the tissue's detail."""
    return [tissue.rng.normal(RIM * (tissue.light(shift) + 400), 3) for shift in shifts]


def test_a_rim_does_not_capture_the_match():
    tissue = Tissue(SHAPE)
    truth, registration = tissue.wander(100), registration_for(SHAPE)
    shifts, ok = run(registration, hazy(tissue, truth))
    assert ok.all() and rms_error(shifts, truth) < 0.3
    later = np.array([6, -7]) + tissue.wander(30, rms=1)
    shifts, ok = run(registration_for(SHAPE, template=registration.mean_image()), hazy(tissue, later))
    assert ok.all() and np.abs(shifts - later).mean() < 0.4


def variation(images):
    """Of each bin over time, relative to its light, and without the detail that interpolation changes."""
    seen = np.isfinite(images)
    usual = np.where(seen, images, 0).sum(0) / np.maximum(seen.sum(0), 1)
    changes = ndimage.uniform_filter(np.where(seen, images / np.maximum(usual, 1) - 1, 0), (1, 3, 3))
    return changes.std(0)


@pytest.mark.parametrize("shading", [RIM, np.exp(-((RADIUS / 40) ** 2))], ids=["rim", "vignetting"])
@pytest.mark.parametrize("offset", [0, 1000])
def test_shading_is_not_dragged_along(shading, offset):
    tissue = Tissue(SHAPE, photons=2000)
    truth = tissue.wander(300)
    frames = [tissue.rng.normal(shading * tissue.light(shift) + offset, 3) for shift in truth]
    images = images_of(registration_for(SHAPE), frames)[150:] - offset
    dragged = np.array([ndimage.shift(shading, -shift, order=1)[::2, ::2] for shift in truth[150:]])
    slope = (np.abs(RADIUS - 49) < 3)[::2, ::2]
    assert variation(images)[slope].mean() < 0.35 * variation(2000 * dragged)[slope].mean()
    mild = slope & (np.abs(dragged / dragged.mean(0).clip(1e-9) - 1) < 0.05)
    assert np.isnan(images[mild]).mean() < 0.12


def test_bins_that_have_moved_behind_the_rim_are_missing():
    tissue = Tissue(SHAPE, photons=200)
    frames = [tissue.rng.normal(RIM * tissue.light(shift), 3) for shift in [*tissue.wander(150), (0, 9)]]
    image = images_of(registration_for(SHAPE), frames)[-1]
    hidden = (RIM > 0.5) & (np.roll(RIM, -9, axis=1) < RIM / 2)
    assert np.isnan(image[hidden[::2, ::2]]).mean() > 0.9
    assert np.isfinite(image[RADIUS[::2, ::2] < 36]).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_soft_rim_is_not_taken_for_tissue_that_lags_behind(seed):
    tissue = Tissue(SHAPE, photons=200, seed=seed)
    truth = tissue.wander(100)
    shifts, ok = run(registration_for(SHAPE), (tissue.rng.normal(RIM * tissue.light(s), 3) for s in truth))
    assert ok.all() and rms_error(shifts, truth) < 0.2


def test_an_edge_in_the_tissue_is_not_taken_for_shading():
    tissue = Tissue(SHAPE, photons=200)
    tissue.scene[:, :110] *= 0.1
    registration = registration_for(SHAPE)
    images = images_of(registration, map(tissue.frame, tissue.wander(250)))[150:]
    assert variation(images)[8:-8, 16:19].mean() < 0.03
    assert np.isfinite(images[:, 8:-8, 8:-8]).all()
