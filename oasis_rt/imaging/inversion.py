"""Whether a movie looks upside down: its spots mostly leave their usual level by getting darker."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from oasis_rt._checks import Polarity

SAMPLES, SAMPLES_PER_S, ROUNDS = 32, 3.0, 4  # each round spans twice the time of the one before
BRIEF = 4  # samples
SIDE = 40  # blocks of half a cell, in the middle of the field
SURROUNDINGS = 5  # blocks across
LARGEST_SKEW = 4.0  # no sample counts for more, so that a few spoilt ones decide nothing
CLEAR_SKEW = 0.5  # motion and focus alone stay below it


def advice(polarity: Polarity) -> str:
    if polarity == "negative":
        return "Cells seem to brighten when they are active, but the polarity is set to negative."
    return (
        "Cells seem to get darker when they are active. If the indicator dims or the signal is inverted, "
        'set polarity="negative" (--polarity negative).'
    )


class Inversion:
    """`add` every `period`-th frame until `done`; the period grows. Then `found` tells."""

    def __init__(self, *, frame_rate: float, cell_diameter: float) -> None:
        self.period = max(1, round(frame_rate / SAMPLES_PER_S))
        self.done = self.found = False
        self._block = max(1, round(cell_diameter / 2))
        self._samples: list[NDArray[Any]] = []
        self._rounds = 0
        self._verdict: Iterator[None] = iter(())

    def add(self, image: NDArray[Any]) -> None:
        self.gather(image)
        for _ in self._verdict:
            pass

    def ponder(self) -> None:
        """One step of a verdict that is due. A live run calls this on each frame, and `gather` for `add`."""
        next(self._verdict, None)

    def gather(self, image: NDArray[Any]) -> None:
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
            self._verdict = self._judge(np.array(self._samples, np.float32))
            self._samples, self.period = self._samples[1::2], 2 * self.period

    def _judge(self, samples: NDArray[np.float32]) -> Iterator[None]:
        detail = _detail(samples)
        yield
        changes = _changes(detail)
        yield
        skew, self._rounds = _brief_skew(changes), self._rounds + 1
        self.found, self.done = skew < -CLEAR_SKEW, abs(skew) > CLEAR_SKEW or self._rounds == ROUNDS


def _brief_skew(changes: NDArray[np.float32]) -> float:
    """The skew of the spots' changes, less the part that outlasts `BRIEF` samples.

    A cell that is lit for most of the samples has its usual level at the top, and so seems to dip.
    """
    squares = changes * changes
    if not (variance := float(np.median(squares.mean(axis=1)))):
        return 0.0
    own = np.pi / 2 * np.abs(changes).mean(axis=1) ** 2  # larger where the light is brighter, as in a flash
    changes /= np.sqrt(np.maximum(own, variance))[:, None]
    early, late = changes[:-BRIEF], changes[BRIEF:]
    skew, lasting = (
        float(cubes.mean(axis=1).clip(-LARGEST_SKEW, LARGEST_SKEW).mean())
        for cubes in (changes * changes * changes, early * late * (early + late) / 2)
    )
    return skew - float(np.clip(lasting, min(skew, 0), max(skew, 0)))


def _detail(samples: NDArray[np.float32]) -> NDArray[np.float32]:
    """(samples, spots): without what the surroundings account for."""
    if not (seen := np.isfinite(samples)).all():
        with np.errstate(invalid="ignore", over="ignore"):
            samples = np.where(seen, samples, _median(samples))
        samples[:, ~np.isfinite(samples).all(axis=0)] = 0
    samples /= np.abs(samples).max() or 1  # whatever the units, squares must fit
    detail = samples - ndimage.uniform_filter(samples, (1, SURROUNDINGS, SURROUNDINGS))
    return detail.reshape(len(samples), -1)


def _changes(detail: NDArray[np.float32]) -> NDArray[np.float32]:
    """From the median, without what the gain accounts for."""
    pattern = detail.mean(axis=0)
    if size := np.abs(pattern).sum():
        detail -= np.outer((detail * np.sign(pattern)).sum(axis=1) / size, pattern)
    return detail - _median(detail)


def _median(samples: NDArray[np.float32]) -> NDArray[np.float32]:
    """Many times quicker than NumPy's. NaN counts as high."""
    return np.sort(samples, axis=0)[SAMPLES // 2 - 1 : SAMPLES // 2 + 1].mean(axis=0)
