"""Whether a movie looks upside down: its spots mostly leave their usual level by getting darker."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from oasis_rt._checks import Polarity

SAMPLES, SAMPLES_PER_S, ROUNDS = 32, 3.0, 4  # each round is judged alone
SIDE = 40  # blocks of half a cell, in the middle of the field
SURROUNDINGS = 5  # blocks across
LARGEST_SKEW = 3.0  # no sample counts for more, so that a few spoilt ones decide nothing
CLEAR_SKEW = 0.7  # motion and focus alone stay below it


def advice(polarity: Polarity) -> str:
    if polarity == "negative":
        return "Cells seem to brighten when they are active, but the polarity is set to negative."
    return (
        "Cells seem to get darker when they are active. If the indicator dims or the signal is inverted, "
        'set polarity="negative" (--polarity negative).'
    )


class Inversion:
    """`add` every `period`-th frame until `done`. Then `found` tells."""

    def __init__(self, *, frame_rate: float, cell_diameter: float) -> None:
        self.period = max(1, round(frame_rate / SAMPLES_PER_S))
        self.done = self.found = False
        self._block = max(1, round(cell_diameter / 2))
        self._samples: list[NDArray[Any]] = []
        self._rounds = 0

    def add(self, image: NDArray[Any]) -> None:
        size = self._block
        rows, columns = (min(length // size, SIDE) for length in image.shape)
        if min(rows, columns) < SURROUNDINGS:
            self.done = True
            return
        top, left = (image.shape[0] - rows * size) // 2, (image.shape[1] - columns * size) // 2
        middle = image[top : top + rows * size, left : left + columns * size]
        with np.errstate(invalid="ignore", over="ignore"):
            bands = middle.reshape(rows, size, -1).sum(axis=1, dtype=np.float32)
            self._samples.append(np.add.reduceat(bands, np.arange(columns) * size, axis=1))
            if len(self._samples) == SAMPLES:
                skew, self._samples = _skew(np.array(self._samples, np.float64)), []
                self._rounds += 1
                self.found, self.done = skew < -CLEAR_SKEW, abs(skew) > CLEAR_SKEW or self._rounds == ROUNDS


def _skew(samples: NDArray[np.float64]) -> float:
    """Of each spot's change from its median, less that of its surroundings."""
    changes = samples - np.sort(samples, axis=0)[len(samples) // 2]
    changes[~np.isfinite(changes)] = 0
    changes -= ndimage.uniform_filter(changes, (1, SURROUNDINGS, SURROUNDINGS))
    squares = changes * changes
    if not (variance := float(np.median(squares.mean(axis=(1, 2))))):
        return 0.0
    skews = (squares * changes).mean(axis=(1, 2)) / variance**1.5
    return float(skews.clip(-LARGEST_SKEW, LARGEST_SKEW).mean())
