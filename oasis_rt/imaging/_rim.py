"""The rim of a lens stays where it is. Where it rivals the tissue's detail, it must not be matched."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from oasis_rt.imaging import _registration as kernel

GUARD = 5  # features across, left out around each one of an edge
SKIRT = 11  # features across, around each dark one, within which an edge belongs to the rim
SHORTEST = 1.5  # dark features of edge, for each one of the shorter side; they lie about two deep
LEAST_CLEAR = 0.1  # of the image; edges that would leave less are what there is to match


class Rim:
    """Long, sharp edges at which an image goes dark and stays so up to its border."""

    def __init__(self, shape: tuple[int, ...], cell_diameter: float) -> None:
        self._cell_diameter = cell_diameter
        self._outline, self._spare = np.empty((2, *shape), np.float32)
        self._edges, self._mask = np.zeros((2, *shape), np.int16)

    def find(self, image: NDArray[np.float32], contrast: float) -> NDArray[np.int16] | None:
        """0 near the rim and 1 elsewhere; None without a rim."""
        outline, edges, dark, levels = self._outline, self._edges, self._mask, self._spare.reshape(-1)
        darkest = kernel.outline_shading(image, self._cell_diameter, outline, self._spare)
        kernel.fill_valleys(outline, self._spare)  # vessels are landmarks
        self._spare[:] = outline
        levels.partition(3 * levels.size // 4)
        bright = float(levels[3 * levels.size // 4])
        np.minimum(outline, bright, out=outline)  # and so are bright clusters
        kernel.band_pass(outline, contrast, edges)
        np.abs(edges, out=edges)
        edges >>= 6  # 1 from half the contrast
        np.less(outline, (darkest + bright) / 2, out=dark)
        if np.einsum("ij,ij->", edges, dark, dtype=np.int32) > SHORTEST * min(edges.shape):
            edges &= ndimage.maximum_filter(dark, SKIRT, output=dark)
            ndimage.maximum_filter(edges, GUARD, output=self._mask)
            self._mask ^= 1
            if self._mask.mean() > LEAST_CLEAR:
                return self._mask
        return None
