"""Step 1: the preliminary dictionary, whose elements are the cell-sized bright patches of single frames."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from oasis_rt.scalpel._grid import Grid, Images, Store
from oasis_rt.scalpel._settings import Settings
from oasis_rt.scalpel._standardised import Standardised
from oasis_rt.scalpel._workers import Workers

Indices = NDArray[np.intp]

RUNG, MOST_RUNGS = 1.75, 8  # each threshold of the ladder is so many times the one below
SITE = 1 / 3  # cell diameters


@dataclass(frozen=True)
class Elements:
    masks: sparse.csr_array  # (elements, bins), of ones
    frames: Indices  # of the smoothed movie
    brightness: NDArray[np.float64]  # the mean over the mask, in its frame
    sites: Indices
    lots: NDArray[np.uint64]  # a crowded site keeps the elements that drew the lowest

    def __len__(self) -> int:
        return len(self.frames)

    @classmethod
    def join(cls, parts: Sequence["Elements"]) -> "Elements":
        columns = zip(*((part.frames, part.brightness, part.sites, part.lots) for part in parts), strict=True)
        return cls(sparse.vstack([part.masks for part in parts], "csr"), *map(np.concatenate, columns))

    def thinned(self, most: int | None) -> "Elements":
        """In order of site, with at most so many at each: a uniform sample, however often it is repeated."""
        order = np.lexsort((self.lots, self.sites))
        if most is not None:
            sites = self.sites[order]
            order = order[np.arange(len(sites)) - np.searchsorted(sites, sites) < most]
        return Elements(*(column[order] for column in vars(self).values()))


@dataclass(frozen=True)
class Dictionary:
    elements: Elements
    weights: NDArray[np.float64]  # how many of the elements that were found each one stands for
    thresholds: tuple[float, ...]


def build_dictionary(movie: Standardised, settings: Settings, workers: Workers) -> Dictionary:
    grid, thresholds, most = movie.store.grid, _thresholds(movie, settings), settings.most_per_site
    tasks = (partial(_segment_chunk, movie.store, chunk, thresholds, settings) for chunk in grid.chunks)
    parts: list[Elements] = []
    found = np.zeros(grid.n_bins)
    for part in workers.run("Segmenting", tasks, len(grid.chunks)):
        found += np.bincount(part.sites, minlength=grid.n_bins)
        parts.append(part)
        if sum(map(len, parts)) > 2 * len(parts[0]):
            parts = [Elements.join(parts).thinned(most)]
    elements = Elements.join(parts).thinned(most)
    return Dictionary(
        elements, found[elements.sites] / np.bincount(elements.sites)[elements.sites], thresholds
    )


def segment(images: Images, frames: range, threshold: float, grid: Grid, settings: Settings) -> Elements:
    """The 4-connected patches above a threshold, in each image, that are within the size limits."""
    lit = np.flatnonzero(images > threshold)
    count, owners = _patches(lit, grid.shape)
    positions, bins = np.divmod(lit, grid.n_bins)
    masks = sparse.csr_array((np.ones(len(lit), np.float32), (owners, bins)), shape=(count, grid.n_bins))
    source = np.empty(count, np.intp)
    source[owners] = frames.start + frames.step * positions

    starts, areas = masks.indptr[:-1], np.diff(masks.indptr)
    cell_area = math.pi / 4 * grid.diameter**2
    fits = (areas >= settings.min_area * cell_area - 1e-9) & (areas <= settings.max_area * cell_area + 1e-9)
    site, centres = max(SITE * grid.diameter, 1), []
    for along in np.divmod(masks.indices.astype(np.intp), grid.shape[1]):
        width = np.maximum.reduceat(along, starts) - np.minimum.reduceat(along, starts) + 1
        fits &= width <= settings.max_width * grid.diameter + 1e-9
        centres.append((np.add.reduceat(along, starts) / areas / site).astype(np.intp))
    kept = np.flatnonzero(fits)
    sites = centres[0][kept] * grid.shape[1] + centres[1][kept]
    lots = _scrambled((source[kept] * grid.n_bins + sites) * grid.n_bins + areas[kept])
    brightness = np.bincount(owners, images.ravel()[lit], count) / areas
    return Elements(masks[kept], source[kept], brightness[kept], sites, lots)


def _patches(lit: Indices, shape: tuple[int, int]) -> tuple[int, Indices]:
    """Count the patches of these ascending positions in a stack, and say which each one lies in.

    Few bins are lit, so linking their runs is many times quicker than labelling every image.
    """
    height, width = shape
    rows, columns = np.divmod(lit, width)
    begins = (np.diff(lit, prepend=-2) > 1) | (columns == 0)
    runs, below = begins.cumsum() - 1, np.minimum(np.searchsorted(lit, lit + width), len(lit) - 1)
    linked = np.flatnonzero((lit[below] == lit + width) & (rows % height < height - 1))
    linked = linked[begins[linked] | begins[below[linked]]]  # once for each pair of runs
    ends = runs[linked].astype(np.int32), runs[below[linked]].astype(np.int32)
    graph = sparse.csr_array((np.ones(len(linked)), ends), shape=(int(begins.sum()),) * 2)
    count, labels = csgraph.connected_components(graph, directed=False)
    return count, labels[runs]


def _thresholds(movie: Standardised, settings: Settings) -> tuple[float, ...]:
    lowest = movie.noise_limit
    if not isinstance(settings.thresholds, str):
        return tuple(settings.thresholds)
    if settings.thresholds == "ladder":
        rungs = [lowest * RUNG**number for number in range(1, MOST_RUNGS)]
        return lowest, *(level for level in rungs if RUNG * level < movie.maximum)
    highest = max(-movie.minimum, lowest)
    return lowest, (lowest + highest) / 2, highest


def _segment_chunk(store: Store, chunk: range, thresholds: Sequence[float], settings: Settings) -> Elements:
    images = store.read(chunk)
    return Elements.join([segment(images, chunk, level, store.grid, settings) for level in thresholds])


def _scrambled(keys: Indices) -> NDArray[np.uint64]:
    """As good as random, yet one element more or less changes no other's lot."""
    mixed = keys.astype(np.uint64)
    for _ in range(3):
        mixed *= np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio
        mixed ^= mixed >> np.uint64(32)
    return mixed
