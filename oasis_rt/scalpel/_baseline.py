"""Step 0: from fluorescence to its departure from rest, on one scale for all bins."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from oasis_rt.cells.profile import Image
from oasis_rt.scalpel._bleaching import smoothing_spline
from oasis_rt.scalpel._grid import Grid, Images, Store
from oasis_rt.scalpel._workers import Workers

Frames = NDArray[np.intp]

STRETCH_S, STRETCH_FRAMES = 30.0, 100  # a local baseline is measured over whichever is longer
MOST_STRETCHES = 20
SAMPLE_VALUES, SAMPLE_FRAMES = 2**24, 200  # a median is of evenly spaced frames: whichever is more
JITTER_FRAMES = 200
QUIETEST = 4.0  # no bin is trusted to have less than the typical noise divided by this
LEEWAY = 1.5  # a bin that spreads this many times more than its noise should is taken to be active
ONE_SIGMA_BELOW = 0.1587


@dataclass(frozen=True)
class Baseline:
    """`levels` holds each bin's rest at each of the frames `times`. Departures are divided by `scale`."""

    times: NDArray[np.float64]
    levels: Images
    scale: Image
    bleaching: NDArray[np.float32] | None = None  # of each frame

    def near(self, frames: range) -> "Baseline":
        """No more than these frames need."""
        needed = slice(self._before(frames[0]), self._before(frames[-1]) + 2)
        return Baseline(self.times[needed], self.levels[needed], self.scale, self.bleaching)

    def departures(self, store: Store, frames: range) -> Images:
        """What was not seen counts as at rest."""
        images = store.read(frames)
        for frame, image in zip(frames, images, strict=True):
            if self.bleaching is not None:
                image -= self.bleaching[frame]
            before = self._before(frame)
            image -= self.levels[before]
            if len(self.times) > 1:
                share = (frame - self.times[before]) / (self.times[before + 1] - self.times[before])
                image -= np.float32(min(max(share, 0), 1)) * (self.levels[before + 1] - self.levels[before])
            image /= self.scale
            image[np.isnan(image)] = 0
        return images

    def _before(self, frame: int) -> int:
        return max(min(int(np.searchsorted(self.times, frame)) - 1, len(self.times) - 2), 0)


def global_baseline(store: Store, frames: Frames, workers: Workers) -> Baseline:
    """The paper's: a bleaching curve, each bin's median, and that plus the 10% quantile as the scale."""
    chunks = store.grid.chunks
    tasks = (partial(_medians, store, chunk) for chunk in chunks)
    curve = smoothing_spline(np.concatenate(list(workers.run("Bleaching", tasks, len(chunks)))))
    bleaching = (curve - curve[frames].mean()).astype(np.float32)  # dF/F divides by the movie's level
    frames = _spaced(frames, store.grid)
    sample = store.read(frames)
    sample -= bleaching[frames, None, None]
    (level,) = _quantiles(sample, [0.5])
    scale = level + np.float32(np.nanquantile(sample, 0.1))
    if (scale <= 0).any():
        raise ValueError(
            "the paper's dF/F needs positive fluorescence, but much of this movie is zero or negative: "
            "subtract the digitiser's offset first, or use the default baseline"
        )
    return Baseline(np.zeros(1), level[None], scale, bleaching)


def local_baseline(store: Store, frames: Frames, jitter: Image, workers: Workers) -> Baseline:
    """A line through each bin's rest in stretches of the movie, with its noise as the scale.

    Noise is read from below the median, where transients do not reach. In a bin that is lit much of the
    time they do, so its noise is bounded by its `jitter`, and its rest by its low values.
    """
    grid = store.grid
    length = max(STRETCH_S * grid.slowness.decay * grid.frame_rate, STRETCH_FRAMES)
    count = min(max(int(len(frames) / length), 1), MOST_STRETCHES)
    stretches = [_spaced(each, grid) for each in np.array_split(frames, count)]
    tasks = (partial(_low_and_median, store, each) for each in stretches)
    lows, medians = np.stack(list(workers.run("Baseline", tasks, count)), axis=1)
    spread = _credible(_quantiles(medians - lows, [0.5])[0])
    noise = np.minimum(spread, np.float32(LEEWAY * np.median(spread / jitter)) * jitter)
    noise = ndimage.gaussian_filter(noise, grid.diameter / 8)
    levels = np.minimum(medians, lows + np.float32(LEEWAY) * noise)
    levels = np.where(np.isnan(levels), _quantiles(levels.copy(), [0.5]), levels)
    return Baseline(np.array([each.mean() for each in stretches]), levels, noise)


def jitter_of(store: Store, frames: Frames) -> Image:
    """Each bin's median second difference in time. Calcium is too slow to add much to that."""
    middles = np.clip(frames[:: math.ceil(len(frames) / JITTER_FRAMES)], 1, store.grid.n_frames - 2)
    bends = np.array([np.abs(np.diff(store.read(range(each - 1, each + 2)), 2, 0)[0]) for each in middles])
    return _credible(_quantiles(bends, [0.5])[0])


def _low_and_median(store: Store, frames: Frames) -> Images:
    return _quantiles(store.read(frames), [ONE_SIGMA_BELOW, 0.5])


def _credible(noise: Image) -> Image:
    """With a floor, so that a dead or saturated bin cannot stand out."""
    typical = float(np.median(noise[noise > 0])) if (noise > 0).any() else 1.0
    return np.maximum(np.nan_to_num(noise, nan=typical), np.float32(typical / QUIETEST))


def _medians(store: Store, chunk: range) -> NDArray[np.float64]:
    """Of each frame."""
    return _quantiles(store.read(chunk).reshape(len(chunk), -1).T, [0.5])[0].astype(np.float64)


def _spaced(frames: Frames, grid: Grid) -> Frames:
    return frames[:: math.ceil(len(frames) / max(SAMPLE_VALUES // grid.n_bins, SAMPLE_FRAMES))]


def _quantiles(sample: Images, shares: Sequence[float]) -> Images:
    """Along the first axis, without NaN, and many times quicker than `nanquantile`. Sorts `sample`."""
    sample.sort(axis=0)
    last = np.maximum(len(sample) - 1 - np.isnan(sample).sum(axis=0), 0)
    positions = np.multiply.outer(shares, last)
    low, high = (np.take_along_axis(sample, end(positions).astype(np.intp), 0) for end in (np.floor, np.ceil))
    return (low + (positions % 1) * (high - low)).astype(np.float32)
