"""Shading that stays with the optics while the tissue moves behind it: vignetting, a rim, dark corners."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from oasis_rt.imaging import _registration as kernel
from oasis_rt.imaging._matching import UNMOVED, Field, Shape
from oasis_rt.imaging._template import RunningMean

EAGER_FRAMES = 128  # each teaches, from the first that moved
STRIDE = 8  # later, one in so many does; four times fewer while shading does not matter
OUTLINE_FRAMES = 256
MEMORY_SAMPLES = 256.0
RECENT_SAMPLES = 32
WORTHWHILE = 0.005  # the share of the image's variance that shading must explain
LARGEST_GAIN = 1.15  # a bin that is dimmed or brightened by more counts as missing
FLOOR = 0.1  # of the range of brightness: added to each bin's level, since the dark level is a guess


class Shading:
    """Resamples frames, and gives each bin the light that it would have at its usual place.

    The mean of unregistered frames outlines the shading, but also the tissue's own large features. Only the
    shading changes a registered bin as it moves, so each bin is regressed on the outline under it.
    """

    def __init__(self, frame_shape: Shape, binning: int, cell_diameter: float, frame_rate: float) -> None:
        self._binning, self._cell_bins = binning, cell_diameter / binning
        self._unregistered = RunningMean(frame_shape, frame_rate / STRIDE, binning)
        shape = self._unregistered.pixels.shape
        self._outline, self._shade, self._uncorrected = np.zeros((3, *shape), np.float32)
        self._statistics = np.zeros((kernel.SHADING_STATISTICS, *shape), np.float32)
        self._scratch = np.empty((2, frame_shape[1]), np.float32)
        self._dark = self._range = self._explained = 0.0
        self._n_frames = 0

    @property
    def matters(self) -> bool:
        return self._explained > WORTHWHILE

    def render(self, frame: kernel.Source, field: Field, image: NDArray[np.float32]) -> None:
        seen = self._uncorrected if self.matters else image
        kernel.resample(frame, self._binning, field, seen, self._scratch)
        if self.matters:
            self._cast_shade(field)
            floor = FLOOR * self._range
            kernel.unshade(seen, self._shade, self._statistics, self._dark, floor, LARGEST_GAIN, image)

    def learn(self, frame: kernel.Source, field: Field, image: NDArray[np.float32]) -> None:
        """From the arguments of the last `render`."""
        if not self._n_frames and field is UNMOVED:
            return
        n = self._n_frames = self._n_frames + 1
        if n > EAGER_FRAMES and n % (STRIDE if self.matters else 4 * STRIDE):
            return
        if self._range > 0:
            self._regress(field, image)
        self._unregistered.fold(frame, UNMOVED)
        if n.bit_count() == 1 or not n % OUTLINE_FRAMES:
            mean = self._unregistered.pixels
            self._dark = kernel.outline_shading(mean, self._cell_bins, self._outline, self._shade)
            ndimage.uniform_filter(self._outline, 3, output=self._outline)  # medians leave terraces
            self._range = float(self._outline.max()) - self._dark

    def _regress(self, field: Field, image: NDArray[np.float32]) -> None:
        if not self.matters:
            self._cast_shade(field)
        seen = self._uncorrected if self.matters else image
        explained = kernel.learn_shading(seen, self._shade, 1 / self._range, MEMORY_SAMPLES, self._statistics)
        self._explained += (explained - self._explained) / RECENT_SAMPLES

    def _cast_shade(self, field: Field) -> None:
        """How much brighter the outline is where each bin now lies than at the bin's own place."""
        kernel.resample(kernel.Source(self._outline), 1, field / self._binning, self._shade, self._scratch)
        self._shade -= self._outline
