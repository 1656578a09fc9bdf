"""HDF5 files, and the NWB files that are built on them."""

import io
import math
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt._checks import import_extra
from oasis_rt.files._movies.arrays import Layout, lay_out
from oasis_rt.files._movies.part import Part, Selection, check_dtype, warn_truncated
from oasis_rt.files._movies.scales import (
    MICROMETRES,
    Clock,
    clock_of,
    plausible_rate,
    plausible_size,
    stated_rate,
)

MAGIC = b"\x89HDF\r\n\x1a\n"
_CHUNK_CACHE = {"rdcc_nbytes": 64 * 2**20, "rdcc_nslots": 10007}  # chunks often span many frames
NWB_AXES = {"TwoPhotonSeries": "TXYZ", "OnePhotonSeries": "TXYZ", "ImageSeries": "TXYC"}


class _Endless(io.FileIO):
    """Hides a file's lost end from the HDF5 library, which would refuse all of it."""

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at_end = whence == os.SEEK_END
        return super().seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        if count < len(view) and view[:4] == b"TREE":  # part of an index node would pass for absent chunks
            raise OSError("the index of chunks is truncated")
        view[count:] = bytes(len(view) - count)
        return len(view)

    def tell(self) -> int:
        return 2**60 if self._at_end else super().tell()


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    h5py = import_extra("h5py", extra="hdf5", purpose=f"Reading {path.name}")
    with ExitStack() as stack:
        try:
            try:
                file = h5py.File(path, "r", **_CHUNK_CACHE)
            except OSError as error:
                if "truncated file" not in str(error):
                    raise
                file = h5py.File(stack.enter_context(_Endless(path)), "r", **_CHUNK_CACHE)
            yield stack.enter_context(file)
        except (OSError, RuntimeError, KeyError) as error:
            raise ValueError(f"{path} is damaged, in use or cannot be read as HDF5: {error}") from error


@dataclass(frozen=True, kw_only=True)
class _DatasetPart(Part):
    layout: Layout
    name: str

    def frames(self, indices: Iterable[int]) -> Iterator[NDArray[Any]]:
        with open_hdf5(self.path) as file:
            data = file[self.name]
            for index in indices:
                yield self.layout.take(data, index)


def read(path: Path, selection: Selection) -> Part:
    with open_hdf5(path) as file:
        data = _choose(file, selection, path)
        check_dtype(path, data.dtype)
        layout = lay_out(data.shape or (), _labels(data), selection, path)
        n_frames = _stored(data, path.stat().st_size) if layout.where[0] is None else layout.n_frames
        if n_frames < layout.n_frames:
            warn_truncated(path, n_frames)
        clock = _clock(data, n_frames)
        return _DatasetPart(
            path=path,
            n_frames=n_frames,
            frame_shape=layout.frame_shape,
            dtype=data.dtype,
            frame_rate=clock.rate,
            numbers=clock.numbers,
            pixel_size=_pixel_size(data),
            layout=layout,
            name=data.name,
        )


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def nwb_type(item: Any) -> str:
    return _text(item.attrs.get("neurodata_type", ""))


def walk(group: Any, seen: set[Any]) -> Iterator[str]:
    """The paths of everything in the file. h5py's `visit` would read each array's whole index of chunks."""
    seen.add(group.id)
    for name in group:
        if not hasattr(group.get(name, getlink=True), "path"):  # not a link to elsewhere
            item = group[name]
            yield item.name.lstrip("/")
            if hasattr(item, "keys") and item.id not in seen:
                yield from walk(item, seen)


def _choose(file: Any, selection: Selection, path: Path) -> Any:
    """The array that `dataset` names by its path, or by its series' name in NWB, or else the only movie."""
    names = list(walk(file, set()))
    if nwb_type(file):
        movies = {name: file[name] for name in names if nwb_type(file[name]) in NWB_AXES}
    else:
        movies = {name: file[name] for name in names if getattr(file[name], "ndim", 0) >= 3}
    wanted = (selection.dataset or "").strip("/")
    matches = [name for name in movies if name.rpartition("/")[2] == wanted]
    if wanted in names or len(matches) == 1:
        chosen = file[wanted if wanted in names else matches[0]]
    elif movies:
        chosen = movies[selection.pick_dataset(list(movies), path)]
    else:
        raise ValueError(
            f"{path} holds no movie: no array of (frames, rows, columns), and no NWB image series"
        )
    if hasattr(chosen, "shape"):
        return chosen
    if "external_file" in chosen:
        raise ValueError(
            f"{path} only points to its frames: open {list(chosen['external_file'].asstr()[:3])}"
        )
    if "data" not in chosen:
        raise ValueError(f"{chosen.name} in {path} is a group, not a movie: choose from {list(movies)}")
    return chosen["data"]


def _labels(data: Any) -> str:
    if axes := NWB_AXES.get(nwb_type(data.parent)):
        return axes[: data.ndim]
    return "".join(dimension.label[:1].upper() for dimension in data.dims)


def _stored(data: Any, file_size: int) -> int:
    """How far along its first axis an array was written, and is still within the file."""
    if data.is_virtual or data.external or not data.size:
        return len(data)
    if data.chunks is None:
        start = data.id.get_offset()
        if start is None:  # never written, or so small that it lies in the header
            return len(data) if data.id.get_storage_size() else 0
        return min(len(data), max(file_size - start, 0) // (data.nbytes // len(data)))
    whole: Counter[int] = Counter()

    def count(chunk: Any) -> None:
        whole[chunk.chunk_offset[0]] += chunk.byte_offset + chunk.size <= file_size

    with suppress(RuntimeError, OSError):  # the index of chunks was cut too
        data.id.chunk_iter(count)
    needed = math.prod(
        -(-length // step) for length, step in zip(data.shape[1:], data.chunks[1:], strict=True)
    )
    end = max((start + data.chunks[0] for start, found in whole.items() if found == needed), default=0)
    return min(len(data), end)


def _clock(data: Any, n_frames: int) -> Clock:
    series = data.parent
    if nwb_type(series) not in NWB_AXES:
        return Clock(stated_rate(data.attrs, series.attrs, data.file.attrs))
    if "starting_time" in series:
        return Clock(plausible_rate(series["starting_time"].attrs.get("rate")))
    times = series["timestamps"][:n_frames] if "timestamps" in series else []
    return clock_of(times) if len(times) == n_frames else Clock(clock_of(times).rate)


def _pixel_size(data: Any) -> tuple[float, float] | None:
    if (spacing := data.parent.get("imaging_plane/grid_spacing")) is not None:
        unit = MICROMETRES.get(_text(spacing.attrs.get("unit", "meters")), 0)
        return plausible_size(*spacing[:2] * unit)
    steps = np.ravel(data.attrs.get("element_size_um", ()))  # as ilastik and Fiji write it: z, y, x
    return plausible_size(*steps[-2:]) if steps.size >= 2 else None
