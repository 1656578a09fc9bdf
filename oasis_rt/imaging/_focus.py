"""Motion in depth: how the field changes with the focus, learnt from the frames themselves.

The pattern is the leading component of the frames' quick changes, by a running power iteration. Activity
has such a component too, so it is used only if it covers the field, adds no light, and goes as fast as
it comes. Lit sources teach it little, so that a cell which fires when the animal moves keeps its spikes.
"""

import math

import numpy as np
from numpy.typing import NDArray

from oasis_rt.imaging._activity import DEPTH, ActivityGrid, accumulate

Image = NDArray[np.float32]

MEMORY_S = 120.0
LIT = 1.0  # noise units a bin, at which a source's light teaches half as much
OWN_DEPTH = 6.0  # ... or this many times the field's change, which the focus can do to a bright cell
BALANCE = 0.7  # a frame's change in brightness, over that in its detail, at which it teaches half as much
CLEAR = 1.5  # the pattern's median size over that of noise, which the iteration alone takes to 1.3
MOST_TILT = 1.0  # the light that the pattern comes with, over its size
MOST_SKEW = 0.6  # of its amount's steps, from 0 to 1; calcium rises at once and decays slowly
SEARCHES_PER_S = 15.0  # frames that teach while there is no pattern
REFRESH_FRAMES = 8
FAINTEST_DETAIL = 0.5  # noise units; a field with less has no focus to speak of
BASELINE_NOISE = 0.015  # the variance, in noise units, by which two baselines of one field differ
_SAMPLE = 2048  # bins


class Focus:
    def __init__(self, grid: ActivityGrid, frame_rate: float, smoothing: float) -> None:
        self._grid, self._smoothing = grid, smoothing
        self._keep = 1 - 1 / (MEMORY_S * frame_rate)
        self._period = max(1, round(frame_rate / SEARCHES_PER_S))
        self._sums, self._change = np.zeros((2, *grid.signal.shape), np.float32)
        self._sample = np.s_[:: self._sums.size // _SAMPLE | 1]
        self._energy = 0.0  # of `_sums`
        self._chance = 0.0  # what that would be, a bin, if the changes were noise
        self._light = 0.0  # brightness, summed with the same weights
        self._amount = 0.0  # in the last frame
        self._skew = self._steps = 0.0  # its steps cubed, with and without their sign
        self._recent_depth = 0.0
        self._n_frames = self._n_learnt = 0
        self._is_clear = self._is_depth = False
        self._first_detail: Image | None = None
        self._detail = self._drift = math.nan
        self._direction = 0.0  # positive if the drift lies along the pattern
        self.shake = 0.0

    @property
    def position(self) -> float:
        return (math.copysign(self._drift, self._direction) + self._grid.amount(DEPTH)) / self._detail

    @property
    def change(self) -> float:
        """Of the position, since the last few frames."""
        return (
            0.0
            if self._first_detail is None
            else (self._grid.amount(DEPTH) - self._recent_depth) / self._detail
        )

    def learn(self, residual: Image) -> None:
        grid, n, keep = self._grid, self._sums.size, self._keep
        depth, brightness = grid.amount(DEPTH) - self._recent_depth, grid.brightness - grid.mean_brightness
        self._recent_depth += self._smoothing * depth
        self._n_frames += 1
        if not self._is_clear and self._n_frames % self._period:
            return
        product, energy = grid.quick_change(
            residual, depth, max(LIT, OWN_DEPTH * abs(depth)), self._sums, self._change
        )
        if not energy:
            return
        amount = product / math.sqrt(self._energy) if self._energy else 1.0
        weight = amount / (1 + (brightness**2 / (BALANCE**2 * energy / n)) ** 2)
        accumulate(self._sums, self._change, keep, weight)
        self._energy = keep**2 * self._energy + 2 * keep * weight * product + weight**2 * energy
        self._chance = keep**2 * self._chance + weight**2 * energy / n
        self._light = keep * self._light + weight * brightness
        step, self._amount = amount - self._amount, amount
        self._skew, self._steps = keep * self._skew + step**3, keep * self._steps + abs(step) ** 3
        self.shake += self._is_depth * self._smoothing * amount / math.sqrt(n)
        self._n_learnt += 1
        if self._n_learnt % REFRESH_FRAMES == 0:
            self._publish()

    def compare(self, detail: Image) -> None:
        """Slow drift passes into the baseline. Measure it there, apart from bleaching."""
        now = detail.reshape(-1)[self._sample]
        limit = 4 * float(np.abs(now).mean())  # so that a few bright cells do not decide
        now = np.clip(now, -limit, limit)
        if self._first_detail is None:
            self._first_detail = now
        first = self._first_detail
        power = float(first @ first) + 1e-9
        faded = float(now @ first) / power
        change = now - np.float32(faded) * first
        self._detail = math.sqrt(faded**2 * power / now.size + FAINTEST_DETAIL**2)
        self._drift = math.sqrt(max(float(change @ change) / now.size - BASELINE_NOISE, 0))
        self._direction += float(change @ self._grid.patterns[DEPTH].reshape(-1)[self._sample])

    def _publish(self) -> None:
        grid, size = self._grid, math.sqrt(self._energy / self._sums.size)
        sample = self._sums.reshape(-1)[self._sample]
        sample = sample[sample != 0]
        self._is_clear = sample.size > 0 and 1.48 * np.median(np.abs(sample)) > CLEAR * math.sqrt(
            self._chance
        )
        self._is_depth = bool(
            self._is_clear
            and abs(self._light + float(sample.mean())) < MOST_TILT * size
            and abs(self._skew) < MOST_SKEW * self._steps
        )
        if self._is_depth:
            np.divide(self._sums, grid.precision, out=grid.patterns[DEPTH])
            grid.patterns[DEPTH] /= np.float32(grid.unit * size)
        grid.use_depth(self._is_depth)
