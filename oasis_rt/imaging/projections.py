"""Two images in which active cells stand out, gathered from images of activity."""

import numpy as np
from numpy.typing import NDArray

Image = NDArray[np.float32]


class Projections:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape, self._count = shape, 0
        # Flat, so that every operation runs over one stretch of memory.
        self._maximum, self._sum, self._squares, self._across, self._down, self._scratch = np.zeros(
            (6, shape[0] * shape[1]), np.float32
        )

    def add(self, activity: Image) -> None:
        """`activity` is the change from rest, and has no NaN."""
        values, scratch = activity.reshape(-1), self._scratch
        np.maximum(self._maximum, values, out=self._maximum)
        self._sum += values
        for sums, offset in (self._squares, 0), (self._across, 1), (self._down, self._shape[1]):
            n = values.size - offset
            sums[:n] += np.multiply(values[:n], values[offset:], out=scratch[:n])
        self._count += 1

    def images(self) -> dict[str, Image]:
        """Each pixel's greatest rise, and its mean correlation with its four neighbours."""
        if self._count < 2:
            return {}
        mean, squares, across, down = (
            sums.reshape(self._shape) / np.float64(self._count)
            for sums in (self._sum, self._squares, self._across, self._down)
        )
        spread = np.sqrt(np.maximum(squares - mean**2, 0))
        total, neighbours = np.zeros((2, *self._shape))
        for products, first, second in (across, np.s_[:, :-1], np.s_[:, 1:]), (down, np.s_[:-1], np.s_[1:]):
            scale = spread[first] * spread[second]
            correlation = (products[first] - mean[first] * mean[second]) / np.where(scale > 0, scale, np.inf)
            for side in first, second:
                total[side] += correlation.clip(-1, 1)
                neighbours[side] += scale > 0
        return {
            "maximum": self._maximum.reshape(self._shape).copy(),
            "correlation": (total / np.maximum(neighbours, 1)).astype(np.float32),
        }
