"""Least squares on a stored movie: traces given footprints, and images given traces."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse

from oasis_rt.cells.profile import Image, Profile, Window
from oasis_rt.scalpel._grid import Grid, Store
from oasis_rt.scalpel._standardised import Standardised
from oasis_rt.scalpel._workers import Workers

Traces = NDArray[np.float32]  # (sources, frames)

STEPS = 40  # of the non-negative fit
SPOT_WIDTH = 0.25  # cell diameters of blur, which is about a matched filter


class Fit(NamedTuple):
    """Traces are in units of the noise that independent bins would give them."""

    traces: Traces  # never negative
    free: Traces  # each source's least-squares trace, given those of the others
    misfit: Traces  # the mean squared residual under each
    units: NDArray[np.float32]  # multiply a trace to give the amount of its profile
    spots: Image  # the residual's highest cell-sized mean at each bin, in standard deviations


def as_matrix(profiles: Sequence[Profile], shape: tuple[int, int]) -> sparse.csr_array:
    """(profiles, bins)"""
    bins, values = [np.zeros(0, np.intp)], [np.zeros(0, np.float32)]
    for profile in profiles:
        rows, columns = np.nonzero(profile.values)
        bins.append((rows + profile.window.top) * shape[1] + columns + profile.window.left)
        values.append(profile.values[rows, columns])
    starts = np.cumsum([len(each) for each in bins])
    size = len(profiles), shape[0] * shape[1]
    return sparse.csr_array((np.concatenate(values), np.concatenate(bins), starts), shape=size)


def whitened(profiles: Sequence[Profile], noise: Image) -> tuple[sparse.csr_array, NDArray[np.float32]]:
    """Footprints of unit norm for a movie in noise units, and what each had to be multiplied by."""
    footprints = as_matrix(profiles, noise.shape)
    footprints.data /= noise.ravel()[footprints.indices]
    units = 1 / np.sqrt(footprints.power(2).sum(axis=1))
    footprints.data *= np.repeat(units, np.diff(footprints.indptr))
    return footprints, units


def demix(footprints: sparse.csr_array, images: NDArray[np.float32]) -> tuple[Traces, Traces]:
    """A `Fit`'s `traces` and `free` for images of (bins, frames), by gradient descent with momentum."""
    scores, gram = footprints @ images, footprints @ footprints.T
    step = 1 / gram.sum(axis=1)[:, None]
    traces = ahead = np.maximum(step * scores, 0)
    for age in range(STEPS):
        new = np.maximum(ahead + step * (scores - gram @ ahead), 0)
        traces, ahead = new, new + age / (age + 3) * (new - traces)
    return traces, traces + scores - gram @ traces


@dataclass(frozen=True)
class Pooled:
    """Profiles and images are in the movie's units. In a fit, each bin counts by one over its variance."""

    movie: Standardised
    workers: Workers

    def fit(self, profiles: Sequence[Profile], *, search: bool = False) -> Fit:
        """`spots` is zero unless it is searched for."""
        store, chunks = self.movie.pooled, self.movie.pooled.grid.chunks
        footprints, units = whitened(profiles, self.movie.noise)
        tasks = (partial(_fit_chunk, footprints, store, chunk, search=search) for chunk in chunks)
        parts, spots = [], np.zeros(store.grid.shape, np.float32)
        for part, highest in self.workers.run("Refining", tasks, len(chunks)):
            parts.append(part)
            np.maximum(spots, highest, out=spots)
        traces, free, misfit = np.concatenate(parts, axis=2)
        return Fit(traces, free, misfit, units, spots)

    def sums(self, weights: sparse.csr_array, windows: Sequence[Window]) -> list[Image]:
        """In each window, the sum of the frames by its row of `weights`. The windows have one size."""
        store, chunks = self.movie.pooled, self.movie.pooled.grid.chunks
        if not windows:
            return []
        tasks = (
            partial(_sum_chunk, weights[:, chunk.start : chunk.stop], windows, store, chunk)
            for chunk in chunks
        )
        totals = np.zeros((len(windows), windows[0].height, windows[0].width), np.float32)
        for part in self.workers.run("Refining", tasks, len(chunks)):
            totals += part
        return [total * self.movie.noise[at.slices] for total, at in zip(totals, windows, strict=True)]


def _fit_chunk(
    footprints: sparse.csr_array, store: Store, chunk: range, *, search: bool
) -> tuple[NDArray[np.float32], Image | float]:
    residual = np.ascontiguousarray(store.read(chunk).reshape(len(chunk), -1).T)
    # Spots are judged against the whole movie: where noise is smooth, a few sources can fit most of it.
    spread = 1.4826 * np.median(np.abs(_spot_means(residual[:, ::8], store.grid)[::2, ::2])) if search else 1
    traces, free = demix(footprints, residual)
    residual -= footprints.T @ traces
    spots = _spot_means(residual, store.grid).max(axis=2) / max(float(spread), 1) if search else 0.0
    misfit = footprints.sign() @ np.square(residual, out=residual)
    return np.array([traces, free, misfit / np.diff(footprints.indptr)[:, None]], np.float32), spots


def _spot_means(images: NDArray[np.float32], grid: Grid) -> NDArray[np.float32]:
    """From (bins, frames) to blurred (rows, columns, frames), by a sparse product along each axis."""
    images = images.reshape(*grid.shape, -1)
    for length in grid.shape:
        blur = ndimage.gaussian_filter1d(
            np.eye(length), SPOT_WIDTH * grid.diameter, mode="constant", radius=math.ceil(grid.diameter / 2)
        )
        unit_noise = sparse.csr_array(blur / np.linalg.norm(blur, axis=1, keepdims=True), dtype=np.float32)
        images = (unit_noise @ images.reshape(length, -1)).reshape(images.shape).swapaxes(0, 1)
    return images


def _sum_chunk(
    weights: sparse.csr_array, windows: Sequence[Window], store: Store, chunk: range
) -> NDArray[np.float32]:
    images = store.read(chunk)
    sums = np.zeros((len(windows), windows[0].height, windows[0].width), np.float32)
    for row in np.flatnonzero(np.diff(weights.indptr)).tolist():
        span = slice(weights.indptr[row], weights.indptr[row + 1])
        sums[row] = np.einsum(
            "t,tyx->yx", weights.data[span], images[weights.indices[span], *windows[row].slices]
        )
    return sums
