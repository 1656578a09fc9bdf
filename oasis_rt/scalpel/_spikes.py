"""The cells' spikes, from traces that are neither smoothed nor penalised."""

import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from oasis_rt.cells.profile import Image, Profile
from oasis_rt.scalpel._grid import Store
from oasis_rt.scalpel._pooled import Traces, demix, whitened
from oasis_rt.scalpel._smoothing import fill
from oasis_rt.scalpel._standardised import Standardised
from oasis_rt.scalpel._workers import Workers
from oasis_rt.spikes.batch import deconvolve


def infer_spikes(
    cells: Sequence[Profile], others: Sequence[Profile], movie: Standardised, workers: Workers
) -> NDArray[np.float32]:
    """(cells, frames), in standard deviations of each trace's noise. `others` are only demixed."""
    grid = movie.grid
    if not cells:
        return np.zeros((0, grid.n_frames), np.float32)
    footprints, _ = whitened([*cells, *others], movie.noise)
    tasks = (
        partial(_demix_chunk, footprints, len(cells), movie.unsmoothed, movie.noise, chunk)
        for chunk in grid.chunks
    )
    traces = np.hstack(list(workers.run("Spikes", tasks, len(grid.chunks))))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of estimates for single rows
        fit = deconvolve(traces, frame_rate=grid.frame_rate)
    spikes = fit.spikes / np.where(fit.noise > 0, fit.noise, 1)[:, None]
    return np.nan_to_num(spikes).astype(np.float32)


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
