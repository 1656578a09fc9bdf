"""Per-neuron state in the layout that the streaming kernels read, and checks of per-neuron input."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oasis_rt.spikes._streaming import BLOCK_LANES, gather_lanes


class LaneTable:
    """A row of numbers for each neuron, stored as `blocks[i // BLOCK_LANES, column, i % BLOCK_LANES]`.

    The first columns have names. Lanes beyond the last neuron hold leftovers, whose results are unused.
    """

    def __init__(self, names: Sequence[str], defaults: Mapping[str, float], extra_columns: int = 0) -> None:
        self.n = 0
        self.width = len(names) + extra_columns
        self.blocks = np.zeros((0, self.width, BLOCK_LANES))
        self._columns = {name: column for column, name in enumerate(names)}
        self._new_row = np.full(self.width, np.nan)
        self._new_row[: len(names)] = [defaults.get(name, 0.0) for name in names]

    def __getitem__(self, name: str) -> NDArray[np.float64]:
        """A copy of one column."""
        return self.blocks[:, self._columns[name]].flatten()[: self.n]

    def __setitem__(self, name: str, values: NDArray[np.float64]) -> None:
        self.blocks[:, self._columns[name]].flat[: self.n] = values

    def append(self, count: int, **columns: ArrayLike) -> None:
        """Add rows. Named columns that are not given get their default, or 0; the others get NaN."""
        rows = np.empty((count, self.width))
        rows[:] = self._new_row
        for name, values in columns.items():
            rows[:, self._columns[name]] = values
        needed = -(-(self.n + count) // BLOCK_LANES)
        if needed > len(self.blocks):
            blocks = _aligned_zeros((max(needed, len(self.blocks) * 5 // 4), self.width, BLOCK_LANES))
            blocks[: len(self.blocks)] = self.blocks
            self.blocks = blocks
        block, lane = divmod(self.n if count == 1 else np.arange(self.n, self.n + count), BLOCK_LANES)
        self.blocks[block, :, lane] = rows
        self.n += count

    def remove(self, indices: ArrayLike) -> None:
        """Drop rows, given as NumPy would index them: by position or by a mask."""
        chosen = np.asarray(indices)
        if chosen.size == 0:
            return
        if chosen.dtype.kind not in "iub":
            raise TypeError(f"indices must be whole numbers or a mask, not {indices!r}")
        keep = np.ones(self.n, dtype=bool)
        try:
            keep[chosen] = False
        except IndexError:
            raise IndexError(f"Cannot remove {indices!r}: there are {self.n} neurons") from None
        kept = keep.nonzero()[0]
        gather_lanes(self.blocks, kept)
        self.n = kept.size


def _aligned_zeros(shape: tuple[int, int, int]) -> NDArray[np.float64]:
    """Zeros that start on a 64-byte cache line, so that no vector load straddles two."""
    size = shape[0] * shape[1] * shape[2]
    spare = np.zeros(size + 8)
    start = -spare.ctypes.data % 64 // spare.itemsize
    return spare[start : start + size].reshape(shape)


def checked_samples(values: ArrayLike, n: int) -> NDArray[np.float64]:
    """One sample for each of `n` neurons, as contiguous float64. Masked entries become NaN."""
    if type(values) is np.ndarray and values.dtype == np.float64 and values.shape == (n,):
        return np.ascontiguousarray(values)
    samples = np.asarray(values)
    if samples.dtype.kind not in "fiu":
        raise TypeError(f"values must be real numbers, not of type {samples.dtype}")
    if samples.shape != (n,) and not (n == 1 and samples.ndim == 0):
        raise ValueError(f"Expected one value for each of {n} neurons, but values has shape {samples.shape}")
    if type(values) is not np.ndarray and hasattr(values, "filled"):
        samples = np.where(np.ma.getmaskarray(np.ma.asarray(values)), np.nan, samples)
    return np.ascontiguousarray(samples, dtype=np.float64)


def per_neuron(name: str, value: ArrayLike, count: int, *, above: float = -np.inf) -> NDArray[np.float64]:
    """A finite setting, given once or for each of `count` neurons."""
    values = np.asarray(value)
    if values.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a number, or one for each neuron, not {value!r}")
    if values.shape not in ((), (count,)):
        raise ValueError(f"{name} must be one number or {count}, but has shape {values.shape}")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, not {value!r}")
    if (values <= above).any():
        raise ValueError(f"{name} must be above {above}, not {value!r}")
    return values.astype(np.float64)
