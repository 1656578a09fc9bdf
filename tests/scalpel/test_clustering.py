import itertools
import statistics

import numpy as np
import pytest
from scipy import sparse

from oasis_rt.scalpel._dissimilarity import dissimilarities
from oasis_rt.scalpel._grid import Grid, Store
from oasis_rt.scalpel._minimax import cut_tree, minimax_merges, representative
from oasis_rt.scalpel._workers import Workers


def distances_of(seed, *, count=28):
    points = np.random.default_rng(seed).random((count, 2))
    return np.linalg.norm(points[:, None] - points, axis=2)


def graph_of(distances, limit):
    rows, columns = np.nonzero((distances < limit) & ~np.eye(len(distances), dtype=bool))
    return sparse.csr_array((distances[rows, columns], (rows, columns)), shape=distances.shape)


def radius(distances, members):
    return distances[np.ix_(members, members)].max(axis=1).min()


def closest_pair(distances, clusters):
    return min(itertools.combinations(clusters, 2), key=lambda pair: radius(distances, pair[0] + pair[1]))


def brute_force(distances, cut):
    clusters = [[element] for element in range(len(distances))]
    while len(clusters) > 1:
        first, second = closest_pair(distances, clusters)
        if radius(distances, first + second) > cut:
            break
        clusters = [each for each in clusters if each not in (first, second)] + [sorted(first + second)]
    return sorted(clusters)


@pytest.mark.parametrize("seed", range(6))
def test_every_cut_of_the_sparse_tree_agrees_with_brute_force(seed):
    distances = distances_of(seed)
    merges = minimax_merges(graph_of(distances, 0.4))
    assert minimax_merges(graph_of(distances, 0.4), 0.25) == [each for each in merges if each.height <= 0.25]
    for cut in (0.1, 0.25, 0.39):
        assert sorted(each.tolist() for each in cut_tree(merges, 28, cut)) == brute_force(distances, cut)


@pytest.mark.parametrize("seed", range(4))
def test_each_merge_is_a_closest_one_even_with_ties_and_identical_elements(seed):
    distances = np.floor(8 * distances_of(seed, count=20)) / 8
    clusters = [[element] for element in range(20)]
    for height, prototype, other in minimax_merges(graph_of(distances, 9)):
        best = closest_pair(distances, clusters)
        first, second = (next(each for each in clusters if member in each) for member in (prototype, other))
        assert height == radius(distances, best[0] + best[1]) == distances[prototype, first + second].max()
        clusters = [each for each in clusters if each not in (first, second)] + [first + second]
    assert [len(each) for each in clusters] == [20]


@pytest.mark.parametrize("seed", range(4))
def test_the_representative_has_the_least_median_dissimilarity(seed):
    distances = distances_of(seed, count=60)
    graph = graph_of(distances, 0.3)
    for members in cut_tree(minimax_merges(graph), 60, 0.29):
        medians = {
            i: statistics.median_low([distances[i, j] for j in members if j != i] or [0]) for i in members
        }
        assert medians[representative(graph, members)] == min(medians.values())


def test_dissimilarities_are_the_papers_wherever_they_are_below_omega(tmp_path):
    rng = np.random.default_rng(0)
    grid = Grid(
        n_frames=1300, frame_shape=(1, 60), frame_rate=5, cell_diameter=6, bin_size=1, smoothing_frames=1
    )
    movie = (
        rng.standard_normal((1300, 6)).repeat(10, axis=1) + 0.2 * rng.standard_normal((1300, 60))
    ).astype("f4")
    store = Store(tmp_path, "movie", grid)
    for chunk in grid.chunks:
        store.write(chunk, movie[chunk, None])
    starts = rng.integers(0, 54, (90, 1))
    masks = ((np.arange(60) >= starts) & (np.arange(60) < starts + rng.integers(4, 7, (90, 1)))).astype("f4")

    def unlike(vectors):
        units = vectors / np.linalg.norm(vectors.astype(float), axis=1, keepdims=True)
        return 1 - units @ units.T

    expected = 0.2 * unlike(masks) + 0.8 * unlike(masks @ np.where(movie > 1, movie, 0).T)
    found = dissimilarities(sparse.csr_array(masks), store, 1.0, 0.2, Workers.of(None)).tocoo()
    stored = np.eye(90, dtype=bool)
    stored[found.row, found.col] = True
    assert (stored == (expected < 0.2)).all()
    assert (found.data == 0).any()
    np.testing.assert_allclose(found.data, expected[found.row, found.col], atol=1e-6)
