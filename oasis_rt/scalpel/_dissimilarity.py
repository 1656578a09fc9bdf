"""Step 2: how unlike two elements are, in space and in time (the paper's Eqs. 3 and 4)."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from oasis_rt.scalpel._grid import Store
from oasis_rt.scalpel._workers import Workers

BLOCK = 32  # elements whose products are taken at once
CHUNKS_PER_TASK = 4  # so that the work on each pair outweighs sending it


def dissimilarities(
    masks: sparse.csr_array, store: Store, threshold: float, omega: float, workers: Workers
) -> sparse.csr_array:
    """A symmetric matrix that stores the pairs closer than omega, zeros too. All of those overlap."""
    shared = sparse.csr_array(sparse.triu(masks @ masks.T))  # each row starts with its diagonal
    shared.sort_indices()
    chunks = store.grid.chunks
    batches = [chunks[start : start + CHUNKS_PER_TASK] for start in range(0, len(chunks), CHUNKS_PER_TASK)]
    tasks = (partial(_products, masks, shared, store, batch, threshold) for batch in batches)
    products = np.zeros(shared.nnz)
    for part in workers.run("Comparing", tasks, len(batches)):
        products += part

    rows = np.repeat(np.arange(shared.shape[0], dtype=shared.indices.dtype), np.diff(shared.indptr))
    columns = shared.indices

    def one_minus_cosine(inner: NDArray[np.float64]) -> NDArray[np.float64]:
        norms = np.sqrt(inner[shared.indptr[:-1]])
        norms[norms == 0] = 1
        return np.maximum(1 - inner / norms[rows] / norms[columns], 0)

    values = omega * one_minus_cosine(shared.data.astype(np.float64))
    values += (1 - omega) * one_minus_cosine(products)
    near = (values < omega) & (rows != columns)
    values, rows, columns = values[near].round(7), rows[near], columns[near]  # rounding makes ties exact
    both_ways = np.concatenate([rows, columns]), np.concatenate([columns, rows])
    return sparse.csr_array((np.tile(values, 2), both_ways), shape=shared.shape)


def _products(
    masks: sparse.csr_array, pairs: sparse.csr_array, store: Store, chunks: Sequence[range], threshold: float
) -> NDArray[np.float32]:
    """For each pair, the inner product of the two elements' thresholded fluorescence over these chunks."""
    series = np.hstack([_bright_sums(masks, store, chunk, threshold) for chunk in chunks])
    products = np.empty(pairs.nnz, np.float32)
    for first in range(0, len(series), BLOCK):
        starts = pairs.indptr[first : first + BLOCK + 1]
        span = slice(starts[0], starts[-1])
        others, columns = np.unique(pairs.indices[span], return_inverse=True)
        block = series[first : first + BLOCK].astype(np.float64) @ series[others].astype(np.float64).T
        products[span] = block[np.repeat(np.arange(len(block)), np.diff(starts)), columns]
    return products


def _bright_sums(
    masks: sparse.csr_array, store: Store, chunk: range, threshold: float
) -> NDArray[np.float32]:
    images = store.read(chunk).reshape(-1, store.grid.n_bins)
    images *= images > threshold
    return masks @ images.T
