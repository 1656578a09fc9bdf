"""Step 0: the two shorter movies that later steps read. One is smoothed, and the other pooled."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from oasis_rt.scalpel._grid import Images, Store

REACH = 3.0  # standard deviations at which the temporal kernel ends


def smooth_chunk(source: Store, store: Store, chunk: range, smoothing: float) -> None:
    """A Gaussian kernel smoother in time and space, at every `stride`th frame."""
    grid = source.grid
    reach = math.ceil(REACH * grid.smoothing_frames)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / grid.smoothing_frames) ** 2)
    images, missing = _means(source, chunk, grid.stride, kernel, -reach)
    ndimage.gaussian_filter(images, (0, smoothing, smoothing), output=images)
    images[missing] = np.nan
    store.write(chunk, images)


def pool_chunk(source: Store, store: Store, chunk: range) -> None:
    """The means of `pool_size` frames. No two share a frame, so their noise is independent."""
    size = source.grid.pool_size
    images, missing = _means(source, chunk, size, np.ones(size), 0)
    images[missing] = np.nan
    store.write(chunk, images)


def fill(images: Images) -> None:
    """Put each bin's mean where it is NaN, so that a gap leaves no mark on what is around it."""
    means = images.mean(axis=0)
    gappy = np.isnan(means)
    if not gappy.any():
        return
    series = images[:, gappy]
    missing = np.isnan(series)
    counts = len(series) - missing.sum(axis=0)
    with np.errstate(invalid="ignore"):
        means[gappy] = series.sum(axis=0, where=~missing, dtype=np.float64) / counts
    if (unseen := np.isnan(means)).all():
        means[:] = 0
    elif unseen.any():
        means = means[
            tuple(ndimage.distance_transform_edt(unseen, return_distances=False, return_indices=True))
        ]
    images[:, gappy] = np.where(missing, means[gappy], series)


def _means(
    source: Store, chunk: range, step: int, kernel: NDArray[np.float64], offset: int
) -> tuple[Images, NDArray[np.bool_]]:
    """Weighted means of the frames from `offset` on, around every `step`th; and where that one is missing.

    Whole frames at a time are far quicker than SciPy's bin after bin.
    """
    grid = source.grid
    means = np.empty((len(chunk), *grid.shape), np.float32)
    missing, at_once = np.empty(means.shape, bool), max(grid.chunk_length // step, 1)
    for first in range(0, len(chunk), at_once):
        centres = step * np.array(chunk[first : first + at_once])
        given = range(max(centres[0] + offset, 0), min(centres[-1] + offset + len(kernel), grid.n_frames))
        images = source.read(given)
        missing[first : first + at_once] = np.isnan(images[centres - given.start])
        fill(images)
        for start, out in zip(centres + offset - given.start, means[first:], strict=False):
            frames = images[max(start, 0) : start + len(kernel)]
            weights = kernel[max(-start, 0) :][: len(frames)]
            np.einsum("t,tyx->yx", (weights / weights.sum()).astype(np.float32), frames, out=out)
    return means, missing
