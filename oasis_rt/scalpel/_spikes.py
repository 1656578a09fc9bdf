"""The cells' light and spikes, from traces that are neither smoothed nor penalised."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from oasis_rt.cells.profile import Image, Profile
from oasis_rt.scalpel._clusters import Cluster
from oasis_rt.scalpel._grid import Store
from oasis_rt.scalpel._pooled import Traces, demix, whitened
from oasis_rt.scalpel._settings import Settings
from oasis_rt.scalpel._smoothing import fill
from oasis_rt.scalpel._standardised import Standardised
from oasis_rt.scalpel._workers import Workers
from oasis_rt.spikes.batch import deconvolve

BASELINE_S = 60.0  # a trace's rest follows what is slower


class Signals(NamedTuple):
    """Both are (cells, frames)."""

    light: NDArray[np.float32]  # of a cell's mean pixel above rest, in the movie's units; NaN if left out
    spikes: NDArray[np.float32]  # in standard deviations of each trace's noise


def signals_of(
    cells: Sequence[Cluster],
    others: Sequence[Profile],
    movie: Standardised,
    settings: Settings,
    workers: Workers,
) -> Signals:
    """`others` are only demixed."""
    grid = movie.grid
    if not cells:
        return Signals(*np.zeros((2, 0, grid.n_frames), np.float32))
    footprints, units = whitened([*(each.profile for each in cells), *others], movie.noise)
    tasks = (
        partial(_demix_chunk, footprints, len(cells), movie.unsmoothed, movie.noise, chunk)
        for chunk in grid.chunks
    )
    traces = np.hstack(list(workers.run("Spikes", tasks, len(grid.chunks))))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of estimates for single rows
        fit = deconvolve(
            traces,
            frame_rate=grid.frame_rate,
            indicator=settings.indicator,
            decay_time=settings.decay_time,
            rise_time=settings.rise_time,
            baseline_window=BASELINE_S * grid.slowness.decay,
        )
    spikes = fit.spikes / np.where(fit.noise > 0, fit.noise, 1)[:, None]
    outlines = (grid.binning.profile_of(each.cell) for each in cells)
    means = [
        np.average(each.profile.within(outline.window), weights=outline.values)
        for each, outline in zip(cells, outlines, strict=True)
    ]
    light = (traces - fit.baseline) * (units[: len(cells)] * means)[:, None]
    return Signals(light.astype(np.float32), np.nan_to_num(spikes).astype(np.float32))


def _demix_chunk(
    footprints: sparse.csr_array, count: int, store: Store, noise: Image, chunk: range
) -> Traces:
    """The traces of the first `count` footprints; NaN in a frame that was left out."""
    images = store.read(chunk)
    unseen = np.isnan(images).all(axis=(1, 2))
    fill(images)
    images /= noise
    _, traces = demix(footprints, np.ascontiguousarray(images.reshape(len(chunk), -1).T))
    traces[:, unseen] = np.nan
    return traces[:count]
