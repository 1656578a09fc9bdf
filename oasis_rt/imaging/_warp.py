"""Motion within a frame: the tissue moves while its rows are scanned, and it deforms."""

import math

import numpy as np
from numpy.typing import NDArray

from oasis_rt.imaging import _registration as kernel
from oasis_rt.imaging._evidence import Bending
from oasis_rt.imaging._matching import NO_MATCH, Features, Match, Shift, significance_of

BLOCKS = (16, 12)  # at most: strips down, segments across
SMALLEST_BLOCK = (6, 8)  # features
ROW_DEGREE = 7  # of the polynomial that follows the scan
DEFORMATION_DEGREE = 4
SCALES = (1e-3, 0.05, 0.15, 0.5, 1.5, 5.0)  # pixels rms, of a mode of the first degree; the first is rigid
CONVERGED = 0.5  # pixels rms
MOST_STEPS = 6
PATH_RADIUS = 8  # coarse features


def _polynomials(n_points: int, degree: int) -> NDArray[np.float64]:
    """(degrees, points): orthogonal, each with a mean square of 1. The first is 1 throughout."""
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, n_points), degree + 1, increasing=True))[0].T
    return np.ascontiguousarray(basis * np.sign(basis[:, -1:]) * math.sqrt(n_points))


class Warp:
    """Fits a field of shifts: polynomials of the row and the column, each smaller by its degree squared."""

    def __init__(self, like: Features) -> None:
        height, width = like.fine.shape
        strips, segments = np.minimum(np.floor_divide((height, width), SMALLEST_BLOCK), BLOCKS)
        down = _polynomials(strips, min(ROW_DEGREE, strips // 2))
        across = _polynomials(segments, min(DEFORMATION_DEGREE, segments // 2))
        modes = [(i, j) for i, j in np.ndindex(len(down), len(across)) if not j or i + j < len(across)]
        i, j = np.array(modes[::-1], np.int32).T.copy()
        sizes = np.append(1 / (i + j)[:-1] ** 2, np.inf)
        buffers = np.empty((height // strips + 1, width), np.float32), np.empty(width, np.float32)
        self._fit = kernel.WarpFit(down[i], across, j, sizes, np.array(SCALES), *buffers)
        self._field = np.zeros((strips, segments, 2))
        self._scores = np.empty((strips, 2 * PATH_RADIUS + 1, 2 * PATH_RADIUS + 1))
        self._path = np.empty((strips, 2))
        self._bending = Bending()

    def refine(self, template: Features, frame: Features, rigid: Match) -> Match:
        """The best smooth field near `rigid`, or `rigid` itself if the frame shows no bends."""
        if not self._bending.is_suspected(rigid):
            return rigid
        self._field[:] = rigid.shift
        match = self._converge(template, frame)
        return match if self._bending.is_shown(0.0 if match is NO_MATCH else self._fit.evidence) else rigid

    def trace(self, template: Features, frame: Features, centre: Shift) -> Match:
        """The best smooth field along a path that is searched for, strip by strip, around `centre`."""
        step = 2 * frame.step
        top, left = (round(at / step) - PATH_RADIUS for at in centre)
        frame.halve()
        kernel.trace_path(template.coarse, frame.coarse, top, left, self._scores, self._path)
        self._field[:] = step * self._path[:, None]
        return self._converge(template, frame)

    def _converge(self, template: Features, frame: Features) -> Match:
        fit, source = self._fit, kernel.Source(frame.fine)
        for _ in range(MOST_STEPS):
            if not fit.improve(template.fine, source, frame.step, self._field):
                return NO_MATCH
            if fit.change < CONVERGED or fit.evidence < 0:
                break
        significance = significance_of(fit.correlation, fit.overlap)
        return Match(fit.shift, fit.error, fit.correlation, significance, self._field - fit.shift)
