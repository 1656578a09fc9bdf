"""Movies that another library holds: arrays that read on demand, and roiextractors' imaging objects."""

import math
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt.files._movies.arrays import Layout, lay_out, letters
from oasis_rt.files._movies.part import Part, Selection, check_dtype
from oasis_rt.files._movies.scales import clock_of, plausible_rate, stated_rate

_BLOCK_BYTES = 64 * 2**20
_EXTRACTOR_LOCK = threading.Lock()  # most extractors share one open file


@dataclass(frozen=True, kw_only=True)
class LazyPart(Part):
    array: Any
    layout: Layout
    files: tuple[Path, ...] = ()

    @property
    def paths(self) -> tuple[Path, ...]:
        return self.files

    def frames(self, indices: Iterable[int]) -> Iterator[NDArray[Any]]:
        """A chunk that spans many frames is decoded once for all of them."""
        length, held = self._block_length(), None
        for index in indices:
            start = index - index % length
            if start != held:
                held = start
                block = self.layout.take(self.array, slice(start, min(start + length, self.n_frames)))
            yield block[index - start].copy()

    def _block_length(self) -> int:
        chunks = getattr(self.array, "chunks", None)
        if not isinstance(chunks, tuple) or None not in self.layout.where:
            return 1
        chunk = int(np.ravel(chunks[self.layout.where.index(None)])[0])  # Dask lists the length of each
        return max(min(chunk, _BLOCK_BYTES // (math.prod(self.frame_shape) * self.dtype.itemsize)), 1)


class _Series:
    """An imaging extractor as an array of (time, rows, columns) or (time, rows, columns, planes)."""

    def __init__(self, extractor: Any) -> None:
        self._extractor = extractor
        self.shape = (int(extractor.get_num_samples()), *map(int, extractor.get_sample_shape()))
        self.dtype = extractor.get_dtype()
        self.dims = "tyxz"[: len(self.shape)]

    def __getitem__(self, key: tuple[Any, ...]) -> NDArray[Any]:
        frames, *rest = key
        start, stop = (frames.start, frames.stop) if isinstance(frames, slice) else (frames, frames + 1)
        with _EXTRACTOR_LOCK:
            series = np.asarray(self._extractor.get_series(start, stop))
        if series.shape not in ((stop - start, *self.shape[1:]), self.shape[1:]):
            name = type(self._extractor).__name__
            raise ValueError(f"{name} states samples of shape {self.shape[1:]}, but gave {series.shape[1:]}")
        series = series.reshape(-1, *self.shape[1:])
        return series[slice(None) if isinstance(frames, slice) else 0, *rest]


def is_lazy(source: Any) -> bool:
    if isinstance(source, np.ndarray) and source.dtype.kind in "OSU":  # the names of files
        return False
    return hasattr(source, "get_series") or all(hasattr(source, a) for a in ("shape", "dtype", "__getitem__"))


def read(source: Any, selection: Selection) -> LazyPart:
    name = Path(f"<{type(source).__name__}>")
    selection.refuse_dataset(name)
    numbers = None
    if hasattr(source, "get_series"):
        array, rate = _Series(source), plausible_rate(source.get_sampling_frequency())
        if source.has_time_vector():
            numbers = clock_of(source.get_timestamps()).numbers
    else:
        array, rate = source, stated_rate(getattr(source, "attrs", {}))
    names = [getattr(each, "label", each) for each in getattr(array, "dims", ())]
    layout = lay_out(array.shape, letters(names), selection, name)
    return LazyPart(
        path=name,
        n_frames=layout.n_frames,
        frame_shape=layout.frame_shape,
        dtype=check_dtype(name, np.dtype(getattr(array.dtype, "numpy_dtype", array.dtype))),
        frame_rate=rate,
        numbers=numbers,
        array=array,
        layout=layout,
    )
