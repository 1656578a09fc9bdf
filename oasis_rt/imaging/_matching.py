"""Where a frame lies on a template: features of both, and the peak of their correlation."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from oasis_rt.imaging import _registration as kernel
from oasis_rt.imaging._rim import Rim

Shape = tuple[int, int]
Shift = tuple[float, float]
Field = NDArray[np.float64]  # (strips, segments, 2): the shift of each block of the template

ORIGIN = (0.0, 0.0)
UNMOVED: Field = np.zeros((1, 1, 2))
RANGE = 0.25  # the largest shift from the template, as a fraction of the frame
SMALLEST_GRID = 24  # bins a side; a smaller frame holds too little to register
CLIP_LEVEL = 2.0  # times the contrast: a cell that lights up counts for little more than its surroundings
RIM_FRAMES = 256  # between looks for the rim of a lens
CORRELATED_BINS = 8.0  # how many neighbouring features amount to one independent sample


def field_of(shift: Shift, bends: Field | None = None) -> Field:
    if bends is not None:
        return bends + shift
    return UNMOVED if shift == ORIGIN else np.array(shift, ndmin=3)


def binned_shape(shape: Shape, binning: int) -> Shape:
    return -(-shape[0] // binning), -(-shape[1] // binning)


def matching_step(shape: Shape, cell_diameter: float) -> int:
    """Raw pixels per bin of the grid that is matched: 2, or up to 4 for large cells in a large frame."""
    if min(shape) < 96:
        return 1
    return max(2, min(int(cell_diameter / 4 + 0.5), min(shape) // 128, 4))


class Features:
    """What is matched of an image: its detail at the scale of cells, whatever its gain and offset."""

    def __init__(self, frame_shape: Shape, step: int) -> None:
        self.step = step
        self.fine = np.zeros(binned_shape(frame_shape, step), np.int16)
        self.coarse = np.zeros((self.fine.shape[0] // 2, self.fine.shape[1] // 2), np.int16)
        self.energy = 0.0  # the mean square of `fine`; 0 if there is nothing to match

    def halve(self) -> None:
        kernel.halve(self.fine, self.coarse)


class FeatureExtractor:
    def __init__(self, frame_shape: Shape, step: int, cell_diameter: float) -> None:
        self.contrast = 0.0  # of the last image: the upper quartile of its detail; 0 if it was blank
        self._grid = np.empty(binned_shape(frame_shape, step), np.float32)
        self._rim = Rim(self._grid.shape, cell_diameter / step)
        self._count = 0
        self._samples = np.empty((16, 32), np.float32)
        self._scratch = np.empty((2, frame_shape[1]), np.float32)

    def extract(self, image: kernel.Source, features: Features) -> None:
        kernel.bin_and_despeckle(image, features.step, self._grid, self._scratch)
        self.contrast = self._measure_contrast()
        if self.contrast and not self._count:
            self.learn()
        if self.contrast:
            kernel.band_pass(self._grid, CLIP_LEVEL * self.contrast, features.fine, self._scratch)
            if self._rim.clear is not None:
                features.fine *= self._rim.clear
        features.energy = kernel.energy(features.fine) if self.contrast else 0.0

    def learn(self) -> None:
        """Now and then, look for a rim in the last image, which must not have been blank."""
        if not self._count % RIM_FRAMES:
            self._rim.find(self._grid, self.contrast)
            if self._rim.clear is not None:  # it has swollen the contrast, and so hidden its own skirts
                self._rim.find(self._grid, self._measure_contrast() or self.contrast)
                self.contrast = self._measure_contrast()
        self._count += 1

    def _measure_contrast(self) -> float:
        count = kernel.sample_contrast(self._grid, self._rim.clear, self._samples, self._scratch)
        if not count:
            return 0.0
        samples = self._samples.reshape(-1)[:count]
        samples.partition(3 * count // 4)
        return float(samples[3 * count // 4])


class Match(NamedTuple):
    shift: Shift = ORIGIN  # raw pixels
    error: Shift = (math.inf, math.inf)  # the standard error of each
    correlation: float = 0.0
    significance: float = 0.0  # the correlation, in standard deviations of that between unrelated images
    bends: Field | None = None  # what each block adds to `shift`; None if the frame moved as one


NO_MATCH = Match()


def significance_of(correlation: float, n_features: float) -> float:
    return correlation * math.sqrt(n_features / CORRELATED_BINS)


def match_near(template: Features, frame: Features, guess: Shift) -> Match:
    """The peak of the correlation that lies uphill of `guess`."""
    if not (template.energy and frame.energy):
        return NO_MATCH
    step = frame.step
    peak = kernel.climb(template.fine, frame.fine, round(guess[0] / step), round(guess[1] / step))
    if peak is None:
        return NO_MATCH
    y, x, y_error, x_error, product, overlap = peak
    correlation = min(max(product / math.sqrt(template.energy * frame.energy), 0.0), 1.0)
    significance = significance_of(correlation, overlap)
    return Match((step * y, step * x), (step * y_error, step * x_error), correlation, significance)


class Search:
    """Tries every offset within `reach`, a fraction of the frame, on coarse features.

    Its cost is bounded by `effort` products per fine feature: a larger search looks at fewer rows.
    """

    def __init__(self, like: Features, *, reach: float, effort: int) -> None:
        self._radii = [math.ceil(reach * size) for size in like.coarse.shape]
        self._scores = np.empty([2 * radius + 1 for radius in self._radii], np.int64)
        self._budget = effort * max(like.fine.size, 256 * 256)

    def best_match(self, template: Features, frame: Features, centre: Shift) -> Match:
        step = 2 * frame.step
        top, left = (round(at / step) - radius for at, radius in zip(centre, self._radii, strict=True))
        frame.halve()
        kernel.search(template.coarse, frame.coarse, top, left, self._budget, self._scores)
        row, column = divmod(int(self._scores.argmax()), self._scores.shape[1])
        return match_near(template, frame, (step * (top + row), step * (left + column)))
