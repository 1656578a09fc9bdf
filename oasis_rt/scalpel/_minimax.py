"""Step 2: prototype clustering, which is agglomerative clustering with minimax linkage, on a sparse graph.

The linkage of two clusters is the least radius within which one of their members reaches all the others.
Each element offers the least radius at which it would reach its own cluster and all of one other. Merges can
only raise an offer, so offers wait in a heap and are brought up to date when they come to the top.
"""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

Indices = NDArray[np.intp]


class Merge(NamedTuple):
    height: float
    prototype: int
    other: int  # a member of the cluster that joins the prototype's


def minimax_merges(graph: sparse.csr_array, height: float = np.inf) -> list[Merge]:
    """The dendrogram up to a height, lowest merge first. Pairs not stored are infinitely far apart."""
    near = graph.data <= height
    starts = np.append(0, near.cumsum())[graph.indptr]
    below = sparse.csr_array((graph.data[near], graph.indices[near], starts), shape=graph.shape)
    return list(_Agglomeration(below).merges())


def cut_tree(merges: list[Merge], n_elements: int, height: float) -> list[Indices]:
    """The members of each cluster."""
    links = np.array([merge[1:] for merge in merges if merge.height <= height], np.int32).reshape(-1, 2)
    return groups_of(sparse.csr_array((np.ones(len(links)), tuple(links.T)), shape=(n_elements, n_elements)))


def groups_of(graph: sparse.csr_array) -> list[Indices]:
    """The connected components, each in ascending order."""
    _, labels = csgraph.connected_components(graph, directed=False)
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels)))[:-1]


def representative(graph: sparse.csr_array, members: Indices) -> int:
    """The member with the least median dissimilarity to the others. The median is the low one."""
    if len(members) <= 2:
        return int(members[0])
    within = graph[members][:, members].tocoo()
    distances = np.full(within.shape, np.inf)
    distances[within.row, within.col] = within.data
    middle = (len(members) - 2) // 2
    return int(members[np.partition(distances, middle, axis=1)[:, middle].argmin()])


class _Agglomeration:
    def __init__(self, graph: sparse.csr_array) -> None:
        count = graph.shape[0]
        self._starts = graph.indptr.tolist()
        order = np.lexsort((graph.data, np.repeat(np.arange(count), np.diff(graph.indptr))))
        self._neighbours, self._distances = graph.indices[order].data, graph.data[order].data  # nearest first
        self._labels = list(range(count))
        self._members = [[element] for element in range(count)]

    def merges(self) -> Iterator[Merge]:
        heap = [offer for element in range(len(self._labels)) if (offer := self._offer(element))]
        heapq.heapify(heap)
        while heap:
            offer = self._offer(heap[0].prototype)
            if offer is None:
                heapq.heappop(heap)
            elif offer.height > heap[0].height:
                heapq.heapreplace(heap, offer)
            else:
                self._join(offer.prototype, offer.other)
                yield offer

    def _offer(self, element: int) -> Merge | None:
        """Walk outwards until the element's own cluster and one other have been met in full."""
        labels, members, own = self._labels, self._members, self._labels[element]
        unmet = {own: len(members[own]) - 1}
        other, start = None, self._starts[element]
        for position, neighbour in enumerate(self._neighbours[start : self._starts[element + 1]], start):
            label = labels[neighbour]
            unmet[label] = left = (unmet.get(label) or len(members[label])) - 1
            if left:
                continue
            if other is None and label != own:
                other = neighbour
            if other is not None and not unmet[own]:
                return Merge(self._distances[position], element, other)
        return None

    def _join(self, first: int, second: int) -> None:
        small, large = sorted(
            (self._labels[first], self._labels[second]), key=lambda n: len(self._members[n])
        )
        for element in self._members[small]:
            self._labels[element] = large
        self._members[large] += self._members[small]
        self._members[small] = []
