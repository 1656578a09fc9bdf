"""The refined dictionary that step 2 ends with, and the choice among it that step 3 starts with."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from oasis_rt.cells.cell import Cell
from oasis_rt.cells.profile import Profile, Window
from oasis_rt.cells.shapes import Cutter
from oasis_rt.scalpel._grid import Grid
from oasis_rt.scalpel._minimax import Indices, Merge, cut_tree, representative
from oasis_rt.scalpel._outlines import CELL_LIKE
from oasis_rt.scalpel._segmentation import Dictionary
from oasis_rt.scalpel._settings import Settings

RARE = 0.3  # a bin that a smaller share of a cluster's members cover is not part of its footprint
COVERED = 0.6  # share of a footprint that lies on larger clusters, above which it is a duplicate
APART = 0.4  # the same share, below which two footprints are of two cells


@dataclass(frozen=True, kw_only=True)
class Cluster:
    cell: Cell
    profile: Profile
    bins: Indices  # of its representative
    frames: Indices  # of the smoothed movie: one for each member, the brightest first
    is_body: bool  # it looks like a cell body
    is_credible: bool = True  # refinement can tell that it is noise or glow ...
    is_duplicate: bool = False  # ... or part of another


def clusters_of(
    dictionary: Dictionary, graph: sparse.csr_array, merges: list[Merge], grid: Grid, settings: Settings
) -> list[Cluster]:
    """Numbered from the largest down, so that a cell's id does not depend on which others are chosen."""
    elements, cutter = dictionary.elements, Cutter(grid.diameter, keep_dendrites=False)
    groups = cut_tree(merges, len(elements), settings.cut)
    groups.sort(key=lambda members: -dictionary.weights[members].sum())
    masks, clusters = np.split(elements.masks.indices, elements.masks.indptr[1:-1]), []
    for number, members in enumerate(groups):
        chosen = representative(graph, members)
        drawn = members if settings.soft_footprints else np.array([chosen])
        profile = _coverage([masks[each] for each in drawn], dictionary.weights[drawn], grid)
        cell = grid.binning.cell_of(profile, id=number, quality=cutter.likeness(cutter.measure(profile)))
        frames = elements.frames[members[np.argsort(-elements.brightness[members], kind="stable")]]
        bins, is_body = masks[chosen].astype(np.intp), cell.quality >= CELL_LIKE
        clusters.append(Cluster(cell=cell, profile=profile, bins=bins, frames=frames, is_body=is_body))
    return clusters


def choose(clusters: list[Cluster], grid: Grid, settings: Settings) -> list[Cluster]:
    if settings.keep is not None:
        if unknown := [number for number in settings.keep if number >= len(clusters)]:
            raise ValueError(f"keep names cluster {unknown[0]}, but there are only {len(clusters)}, from 0")
        return [clusters[number] for number in settings.keep]
    chosen = [cluster for cluster in clusters if len(cluster.frames) >= settings.min_cluster_size]
    chosen = [each for each in chosen if (each.is_credible if settings.keep_dendrites else each.is_body)]
    if settings.keep_duplicates:
        return chosen
    if settings.refine:
        return [cluster for cluster in chosen if not cluster.is_duplicate]
    return _distinct(_single(chosen), grid)


def _coverage(masks: list[NDArray[np.integer]], weights: NDArray[np.float64], grid: Grid) -> Profile:
    """The weighted share of the masks that cover each bin, without what only a few of them add."""
    bins, which = np.unique(np.concatenate(masks), return_inverse=True)
    shares = np.bincount(which, np.repeat(weights, list(map(len, masks))))
    common = shares >= RARE * shares.max()
    rows, columns = np.divmod(bins[common], grid.shape[1])
    top, left = int(rows.min()), int(columns.min())
    values = np.zeros((rows.max() - top + 1, columns.max() - left + 1), np.float32)
    values[rows - top, columns - left] = shares[common] / shares.max()
    return Profile(values, Window(top, left, *values.shape))


def _single(clusters: list[Cluster]) -> list[Cluster]:
    """Without pairs of cells that fire together. The lasso drops a pair only if its cells do not overlap."""
    centres = np.reshape([cluster.cell.centre for cluster in clusters], (-1, 2))

    def is_pair(whole: Cluster) -> bool:
        near = np.flatnonzero(np.abs(centres - whole.cell.centre).max(axis=1) < max(whole.cell.weights.shape))
        better = [clusters[each].profile for each in near if clusters[each].cell.quality > whole.cell.quality]
        parts = [profile for profile in better if _share(profile, whole.profile) > COVERED]
        return any(max(_share(a, b), _share(b, a)) < APART for a, b in itertools.combinations(parts, 2))

    return [cluster for cluster in clusters if not is_pair(cluster)]


def _share(part: Profile, other: Profile) -> float:
    """How much of one footprint lies on another."""
    return float(np.minimum(part.values, other.within(part.window)).sum() / part.values.sum())


def _distinct(clusters: list[Cluster], grid: Grid) -> list[Cluster]:
    """Without what lies mostly on the clusters before it: a part of a cell, or another view of it."""
    taken, distinct = np.zeros(grid.shape, np.float32), []
    for cluster in clusters:
        profile = cluster.profile
        under = taken[profile.window.slices]
        if _share(profile, Profile(under, profile.window)) <= COVERED:
            distinct.append(cluster)
            np.maximum(under, profile.values, out=under)
    return distinct
