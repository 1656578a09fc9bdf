"""The rim of a lens stays where it is. Where it outshines the tissue's detail, it must not be matched."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from oasis_rt.imaging import _registration as kernel

GUARD = 5  # features across, left out around each one of an edge


class Rim:
    """Long, sharp edges at which an image goes dark and stays so up to its border."""

    def __init__(self, shape: tuple[int, ...], cell_diameter: float) -> None:
        self._cell_diameter = cell_diameter
        self._outline, self._spare = np.empty((2, *shape), np.float32)
        self._edges, self._clear = np.zeros((2, *shape), np.int16)
        self._found = False

    def find(self, image: NDArray[np.float32], contrast: float) -> None:
        outline, edges, levels = self._outline, self._edges, self._spare.reshape(-1)
        kernel.outline_shading(image, self._cell_diameter, outline, self._spare)
        kernel.fill_valleys(outline, self._spare)  # vessels are landmarks
        self._spare[:] = outline
        levels.partition(3 * levels.size // 4)
        np.minimum(outline, levels[3 * levels.size // 4], out=outline)  # and so are bright clusters
        kernel.band_pass(outline, 2 * contrast, edges, self._spare)
        np.abs(edges, out=edges)
        edges >>= 6  # 1 from half the clip level, which is `contrast`
        self._found = bool(np.count_nonzero(edges) > min(edges.shape))
        if self._found:
            ndimage.maximum_filter(edges, GUARD, output=self._clear)
            self._clear ^= 1

    def erase(self, features: NDArray[np.int16]) -> None:
        if self._found:
            features *= self._clear
