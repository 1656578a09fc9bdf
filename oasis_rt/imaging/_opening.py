"""Noticing that the first frames were dark, and that a shutter has opened since."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt.imaging._registration import SETTLING_FRAMES

BRIGHTER = 1.5  # times the usual contrast
_SAMPLE = 8192  # pixels


class Brightening:
    """Notices when frames gain contrast and keep it."""

    def __init__(self, frames: int) -> None:
        self._frames = frames
        self._usual = 0.0
        self._run = 0
        self.undecided = False  # the last frame was brighter, but may yet prove to be a flash

    def has_lasted(self, contrast: float, ok: bool) -> bool:
        """True once per brightening, on the frame at which it has lasted long enough."""
        if contrast > BRIGHTER * self._usual > 0:
            self._run += 1
            self.undecided = self._run < self._frames
            if ok and not self.undecided:
                self._usual = contrast
            return self._run == self._frames
        self._run, self.undecided = 0, False
        if ok:
            self._usual += (contrast - self._usual) / (SETTLING_FRAMES if self._usual else 1)
        return False


def shows_only_the_sensor(image: NDArray[Any]) -> bool:
    """Optics blur tissue, so that near pixels are more alike than far ones. A dark frame's are not."""
    skip = 1 + image.size // _SAMPLE
    with np.errstate(invalid="ignore", over="ignore"):
        near, far = (np.abs(1.0 * image[lag::skip, lag:] - image[:-lag:skip, :-lag]) for lag in (1, 3))
    near, far = near[np.isfinite(near)], far[np.isfinite(far)]
    return not (near.size and far.size and np.median(far) > 1.1 * np.median(near))
