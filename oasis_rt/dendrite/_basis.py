"""Smooth bumps along a tree, and the shapes of events that are built from them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from oasis_rt import _checks
from oasis_rt.dendrite.tree import Tree

_USUAL_SPACING = 20.0  # micrometres
_FEWEST_BUMPS = 16  # about; a tree that is too short for them gets a finer spacing
_REACH = 1.5  # of a quadratic B-spline, in spacings
_WIDER = (8, 4, 2)  # spacings of the wider events, in those of the basis
_FADES = (np.inf, 0.8, 0.4, 0.2, 0.1)  # length constants, as shares of the distance to the farthest tip
_FADE_DISCOUNT = 0.6  # noise has only five fades to pass for, against hundreds of bumps


class Bumps(NamedTuple):
    heights: sparse.csr_array  # (nodes, bumps); each row sums to one
    centres: NDArray[np.int64]  # nodes


class EventShapes(NamedTuple):
    heights: sparse.csr_array  # (bumps, shapes)
    discounts: NDArray[np.float64]  # the factor on each shape's penalty


def checked_spacing(tree: Tree, spacing: float | None) -> float:
    if spacing is None:
        return min(_USUAL_SPACING, float(tree.lengths.sum()) / _FEWEST_BUMPS) or _USUAL_SPACING
    return math.inf if spacing == math.inf else _checks.positive("spacing", spacing)


def bumps(tree: Tree, spacing: float) -> Bumps:
    """B-splines of path length, around centres that lie `spacing` apart from the soma outwards.

    Path length is continuous across a fork, so the bumps are too.
    """
    covered = np.zeros(len(tree), bool)
    centres, columns = [], []
    for node in np.argsort(tree.distances, kind="stable").tolist():
        if not covered[node]:
            near, distances = map(np.array, zip(*tree._around(node, _REACH * spacing), strict=True))
            covered[near[distances < spacing]] = True
            centres.append(node)
            columns.append((near, _spline(distances / spacing)))
    rows, heights = map(np.concatenate, zip(*columns, strict=True))
    heights /= np.bincount(rows, heights)[rows]
    starts = np.cumsum([0, *(len(near) for near, _ in columns)], dtype=np.int32)
    matrix = sparse.csc_array((heights, rows.astype(np.int32), starts), shape=(len(tree), len(centres)))
    return Bumps(matrix.tocsr(), np.array(centres))


def event_shapes(tree: Tree, centres: NDArray[np.int64], spacing: float, wide: bool) -> EventShapes:
    """What one event may add to each bump, as columns: fades from the soma, wide bumps, and single bumps.

    Without the wide shapes, every bump would have to find a shared event in its own few measurements.
    """
    shapes, n_fades = [sparse.eye_array(centres.size)], 0
    if wide and centres.size > 1:
        distances = tree.distances[centres] / (tree.distances.max() or 1)
        fades = sparse.csr_array(np.exp(-distances[:, None] / np.array(_FADES)))
        wider = [bumps(tree, factor * spacing).heights[centres] for factor in _WIDER]
        shapes = [fades, *(level for level in wider if 1 < level.shape[1] < centres.size), *shapes]
        n_fades = len(_FADES)
    stacked = sparse.hstack(shapes, format="csr")
    heights = stacked[:, stacked.sum(axis=0) > 0]
    return EventShapes(heights, np.where(np.arange(heights.shape[1]) < n_fades, _FADE_DISCOUNT, 1.0))


def _spline(x: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.where(x < 0.5, 0.75 - x * x, 0.5 * (_REACH - x) ** 2)
