"""Textured tissue seen through a moving window, for tests of motion correction."""

import numpy as np
from scipy import ndimage

from oasis_rt.imaging.registration import Registration

MARGIN = 80


class Tissue:
    """Unlike a shifted image, the window shows new tissue at its edges."""

    def __init__(self, shape=(128, 160), photons=6.0, seed=0):
        self.shape, self.rng = shape, np.random.default_rng(seed)
        texture = ndimage.gaussian_filter(self.rng.standard_normal(np.add(shape, 2 * MARGIN)), 2.0)
        self.scene = photons * np.exp(0.3 * texture / texture.std())

    def light(self, shift=(0, 0)):
        (y, x), (height, width) = np.subtract(MARGIN, shift), self.shape
        top, left = int(y), int(x)
        window = self.scene[top : top + height + 1, left : left + width + 1]
        window = (1 - y + top) * window[:-1] + (y - top) * window[1:]
        return (1 - x + left) * window[:, :-1] + (x - left) * window[:, 1:]

    def frame(self, shift=(0, 0)):
        return self.rng.poisson(self.light(shift)).astype(np.int16)

    def warped(self, field):
        """The light when the tissue under each pixel has moved by `field`, broadcast to (2, *shape)."""
        return ndimage.map_coordinates(self.scene, np.indices(self.shape) + MARGIN - field, order=1)

    def wander(self, n_frames, rms=2.0):
        """Shifts that start at zero."""
        shifts = np.zeros((n_frames, 2))
        for t in range(1, n_frames):
            shifts[t] = 0.9 * shifts[t - 1] + 0.436 * rms * self.rng.standard_normal(2)
        return shifts


def registration_for(shape, **settings):
    return Registration(shape, **({"frame_rate": 30, "cell_diameter": 12, "binning": 2} | settings))


def run(registration, frames):
    """Align and learn each frame. Returns the shifts, and which frames were ok."""
    alignments = []
    for frame in frames:
        alignments.append(registration.align(frame))
        registration.learn()
    return np.array([each.shift for each in alignments]), np.array([each.ok for each in alignments])


def images_of(registration, frames):
    """Align and learn each frame, all of which must be accepted. Returns the images."""
    images = []
    for frame in frames:
        assert run(registration, [frame])[1].all()
        images.append(registration.image.copy())
    return np.array(images)


def trained(tissue, n_frames=40, **settings):
    registration = registration_for(tissue.shape, **settings)
    run(registration, (tissue.frame() for _ in range(n_frames)))
    return registration


def rms_error(shifts, truth):
    """The rms distance from the truth, apart from a constant offset."""
    return float(np.hypot(*np.std(shifts - truth, axis=0)))
