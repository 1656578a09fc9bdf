"""Cell-sized bright spots in what the known sources leave unexplained."""

from collections.abc import Iterator

import numpy as np

from oasis_rt.cells._seudo import BLOB_SPACING, blur, gaussian_taps, summit
from oasis_rt.cells.profile import Image

THRESHOLD = 4.25  # standard deviations
WIDTH = 0.25  # cell diameters of blur, which with a blob's own width make the filter that best fits a disc
MEMORY = 200  # images over which the spread of each place is learnt


class SpotFinder:
    """Each place is judged against its own past: neuropil and motion trouble some more than others."""

    def __init__(self, shape: tuple[int, ...], *, cell_diameter: float, rest: int) -> None:
        """`shape` is that of the blobs' scores. A spot is offered again only after `rest` images."""
        self._taps = gaussian_taps(WIDTH * cell_diameter / BLOB_SPACING)
        self._reach = max(1, round(cell_diameter / 3 / BLOB_SPACING))
        self._variance = np.zeros(shape, np.float32)
        self._resting_until = np.zeros(shape, np.int64)
        self._rest, self._n_images = rest, 0

    def find(self, scores: Image, noise: float) -> Iterator[tuple[int, int]]:
        """The bins at the spots' centres, brightest first. `noise` is that of the scores."""
        height = blur(scores, self._taps)
        self._n_images += 1
        if self._n_images == 1:
            self._variance[:] = (2 * noise) ** 2
        spread = np.sqrt(np.maximum(self._variance, np.float32((1.5 * noise) ** 2)))
        height /= spread
        rate = np.float32(max(1 / (self._n_images + 20), 1 / MEMORY))
        self._variance += rate * (np.square(np.minimum(np.abs(height), 2.5) * spread) - self._variance)
        return self._summits(height)

    def _summits(self, height: Image) -> Iterator[tuple[int, int]]:
        above = np.flatnonzero(height > THRESHOLD)
        above = above[self._resting_until.flat[above] < self._n_images]
        for index in above[np.argsort(-height.flat[above], kind="stable")].tolist():
            row, column = divmod(index, height.shape[1])
            if self._resting_until[row, column] < self._n_images and summit(height, row, column) == (
                row,
                column,
            ):
                near = np.s_[
                    max(row - self._reach, 0) : row + self._reach + 1,
                    max(column - self._reach, 0) : column + self._reach + 1,
                ]
                self._resting_until[near] = self._n_images + self._rest
                yield row * BLOB_SPACING, column * BLOB_SPACING
