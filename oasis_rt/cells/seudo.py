"""SEUDO on a stream of images, with penalties that follow the noise it finds in them."""

import math

import numpy as np

from oasis_rt.cells._seudo import Demixer, Footprints
from oasis_rt.imaging._scene import robust_spread

BLOB_WIDTH = 0.17  # cell diameters; a blob's standard deviation
PENALTY = 3.0  # lambda / 2, in standard deviations of a blob's score: noise alone rarely pays it
RELAXED_PENALTY = 1.0  # the same, once an unknown source is certain
GAMMA = 1.0  # in variances of a blob's score
TOLERANCE = 0.06  # of an amplitude, in standard deviations
CLUTTER_SHARE = 0.85  # of one image's spread, which is then seldom above the usual by chance
CELL_AREAS_PER_PATCH = 24  # one patch may be solved per frame for this much of the field
MEMORY_S, MEASUREMENTS_PER_S = 10.0, 4.0  # of the noise
_SAMPLE = 1024  # scores that suffice for their spread


class Seudo:
    def __init__(
        self,
        footprints: Footprints,
        *,
        cell_diameter: float,
        least_noise: float,
        images_per_s: float,
        threads: int,
    ) -> None:
        """`least_noise` is that of the images if their noise is white."""
        cell_areas = footprints.height * footprints.width / cell_diameter**2
        self.demixer = Demixer(
            footprints,
            blob_width=BLOB_WIDTH * cell_diameter,
            margin=round(cell_diameter),
            max_patches=max(16, round(cell_areas / CELL_AREAS_PER_PATCH)),
            threads=threads,
        )
        self._sample = self.demixer.scores.reshape(-1)[:: self.demixer.scores.size // _SAMPLE | 1]
        self._least_noise, self._memory = least_noise, MEMORY_S * images_per_s
        self._period = max(1, round(images_per_s / MEASUREMENTS_PER_S))
        self._n_images = 0
        self._set_noise(self._least_noise)

    def solve_patches(self) -> None:
        """After least squares. In a cluttered image a blob must stand out from the clutter."""
        self.demixer.score()
        dark = np.minimum(self._sample, 0)  # unknown sources only add light
        self._weigh(max(self.noise, CLUTTER_SHARE * math.sqrt(2 * float(dark @ dark) / dark.size)))
        self.demixer.solve_patches()

    def learn_noise(self) -> None:
        """Neighbouring bins share some noise, and all of the neuropil, so measure it at a blob's scale."""
        due, self._n_images = self._n_images % self._period == 0, self._n_images + 1
        if due and (scores := self._sample[np.nonzero(self._sample)]).size:  # missing bins score zero
            rate = min(1.0, self._period * max(2 / self._n_images, 1 / self._memory))
            self._set_noise(max(self._least_noise, self.noise + rate * (robust_spread(scores) - self.noise)))

    def _set_noise(self, noise: float) -> None:
        self.noise = self.demixer.least_suspect = noise
        self._weigh(noise)

    def _weigh(self, noise: float) -> None:
        self.demixer.weigh(
            penalty=PENALTY * noise,
            relaxed_penalty=RELAXED_PENALTY * noise,
            gamma=GAMMA * noise**2,
            tolerance=TOLERANCE * noise,
        )
