"""The reading of a pixel that gets no light, found from the noise of the raw frames.

Shot noise has a variance in proportion to the light. So the variances of pixels, drawn against their
levels, lie on a line that reaches zero at the dark level.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt.imaging._registration import PatchNoise
from oasis_rt.imaging.registration import check_frame

PATCHES = 1024  # of 2 x 2 pixels, spread over the frame
BLOCK = 15  # frames that are gathered for each fit; no warm-up is shorter
FEWEST_BLOCKS, MOST_BLOCKS = 8, 64
GROUPS, DARKER_GROUPS = 20, 16  # of patches, by level; the brightest may saturate, or show activity
SETTLED, TOLERATED = 0.02, 0.12  # standard errors, as shares of the typical light


class DarkLevel:
    """`add` raw frames until `done`. `level` is NaN unless it is known.

    With `either_way`, more light may also give a lower reading, as from an inverting amplifier.
    """

    def __init__(
        self, frame_shape: tuple[int, int], *, either_way: bool = False, given: float | None = None
    ) -> None:
        height, width = self._frame_shape = frame_shape
        step = max(2, math.ceil(math.sqrt(height * width / PATCHES)))
        corners = (width * np.arange(0, height - 1, step)[:, None] + np.arange(0, width - 1, step)).ravel()
        self._patches = PatchNoise(corners.astype(np.intp), BLOCK)
        self._either_way, self._n_blocks = either_way, 0
        self.level, self.done = math.nan if given is None else given, given is not None

    def add(self, frame: NDArray[Any]) -> None:
        if not self._patches.add(check_frame(frame, self._frame_shape)):
            return
        self._n_blocks += 1
        if self._n_blocks.bit_count() == 1:
            count, *sums = self._patches.sums[:, self._patches.sums[2] > 0]
            level, error = _intercept(*(sums / count), either_way=self._either_way)
            self.level = level if error < TOLERATED else self.level
            self.done = self._n_blocks >= (FEWEST_BLOCKS if error < SETTLED else MOST_BLOCKS)


def _intercept(
    levels: NDArray[np.float64], variances: NDArray[np.float64], *, either_way: bool
) -> tuple[float, float]:
    """The level without variance, and its standard error over its distance from the typical level."""
    if (size := len(levels) // GROUPS) < 3:
        return math.nan, math.inf
    order = np.argsort(levels)[: size * GROUPS]
    x, y = np.median(np.reshape([levels[order], variances[order]], (2, GROUPS, size)), axis=2)
    sign = -1 if either_way and y[: GROUPS // 2].sum() > y[GROUPS // 2 :].sum() else 1
    x, y = sign * x[::sign][:DARKER_GROUPS], y[::sign][:DARKER_GROUPS]
    weights = (y.min() / y) ** 2  # a variance is uncertain in proportion to itself
    centre, typical = np.average([x, y], axis=1, weights=weights)
    spread = weights @ (x - centre) ** 2
    if not (rise := weights @ ((x - centre) * (y - typical))) > 0:
        return math.nan, math.inf
    slope = rise / spread
    scatter = weights @ (y - typical - slope * (x - centre)) ** 2 / (len(x) - 2)
    return float(sign * (centre - typical / slope)), float(math.sqrt(scatter / spread) / slope)
