"""Running means of registered frames: the image that people see, and the template that frames match."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt.imaging import _registration as kernel
from oasis_rt.imaging._matching import Features, Field, Shape, binned_shape

MEMORY_SECONDS = 60.0
ANCHOR_SECONDS = 10.0
TAPER_FRAMES = 16  # so many frames are folded in whole, so many by halves, by thirds, and so on
LARGEST_STRIDE = 16
PIXELS_PER_FOLD = 8192
REFRESH_FRAMES = 8


class RunningMean:
    """A running mean of shifted images. Once it is clean, each frame adds only some interleaved rows."""

    def __init__(self, shape: Shape, frame_rate: float, binning: int = 1) -> None:
        self.n_frames = 0
        self.pixels = np.full(binned_shape(shape, binning), np.nan, np.float32)  # NaN until seen
        self._binning = binning
        self._counts = np.zeros_like(self.pixels)
        self._scratch = np.empty((2, shape[1]), np.float32)
        self._last_stride = min(max(self.pixels.size // PIXELS_PER_FOLD, 1), LARGEST_STRIDE)
        self._memory = max(MEMORY_SECONDS * frame_rate / self._last_stride, 32.0)

    def fold(self, frame: kernel.Source, field: Field, unit: float = 1.0) -> None:
        stride = min(1 + self.n_frames // TAPER_FRAMES, self._last_stride)
        rows = self.n_frames % stride, stride
        kernel.fold_rows(
            frame, self._binning, field, unit, *rows, self._memory, self.pixels, self._counts, self._scratch
        )
        self.n_frames += 1

    def snapshot(self) -> NDArray[np.float32] | None:
        """A copy, with the mean brightness wherever nothing has been seen. It needs no lock."""
        if not self.n_frames:
            return None
        image = self.pixels.copy()
        unseen = np.isnan(image)
        if unseen.all():
            return None
        if unseen.any():
            image[unseen] = image.mean(where=~unseen, dtype=np.float64)
        return image


def shows_only_the_sensor(image: NDArray[Any]) -> bool:
    """Optics blur tissue, so that near pixels are more alike than far ones. A dark frame's are not."""
    skip = 1 + image.size // PIXELS_PER_FOLD
    with np.errstate(invalid="ignore", over="ignore"):
        near, far = (np.abs(1.0 * image[lag::skip, lag:] - image[:-lag:skip, :-lag]) for lag in (1, 3))
    near, far = near[np.isfinite(near)], far[np.isfinite(far)]
    return not (near.size and far.size and np.median(far) > 1.1 * np.median(near))


class Template:
    """The mean of the registered frames' features, averaged with an anchor that never changes.

    Features are clipped before they enter the mean, so no pixel or frame can spoil it. The mean follows slow
    changes in the tissue's look. The anchor pins the coordinates, so that small errors cannot add up to a
    drift: it is the stored image if there is one, and otherwise an early mean.
    """

    def __init__(self, shape: Shape, step: int, frame_rate: float, stored: Features | None) -> None:
        self.features = Features(shape, step)
        self._mean = RunningMean(binned_shape(shape, step), frame_rate)
        self._scratch = np.empty((2, shape[1]), np.float32)
        self._anchor = np.zeros_like(self.features.fine)
        self._anchor_frames = ANCHOR_SECONDS * frame_rate
        if stored is not None:
            kernel.settle(stored.fine.astype(np.float32), self._anchor, self._scratch)
            self.features.fine[:] = self._anchor
            self._publish()
        self._anchored = self.features.energy > 0

    def learn(self, frame: Features, field: Field, *, has_structure: bool) -> None:
        self._mean.fold(kernel.Source(frame.fine), field, 1 / frame.step)
        n_frames, fine = self._mean.n_frames, self.features.fine
        if n_frames > TAPER_FRAMES and n_frames % REFRESH_FRAMES:
            return
        kernel.settle(self._mean.pixels, fine, self._scratch)
        if self._anchored:
            fine += self._anchor
            fine >>= 1
        elif has_structure and n_frames >= self._anchor_frames:
            self._anchor[:] = fine
            self._anchored = True
        self._publish()

    def _publish(self) -> None:
        self.features.halve()
        self.features.energy = kernel.energy(self.features.fine)
