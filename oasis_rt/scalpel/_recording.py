"""A movie in any of the forms that `fit` takes, as excerpts that are cheap to send to a worker."""

import hashlib
import mmap
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt._front import Front
from oasis_rt.files.movie import Movie, is_lazy, open_movie
from oasis_rt.imaging.registration import check_frame

Frame = NDArray[Any]

_READ_AT_ONCE = 16  # frames


@dataclass(frozen=True)
class _RawFile:
    """Frames that lie end to end in a file. Unlike a memory map, it holds none and pickles small."""

    path: Path
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    offset: int = 0

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: int) -> Frame:
        size = self.shape[1] * self.shape[2]
        start = self.offset + index * size * self.dtype.itemsize
        return np.fromfile(self.path, self.dtype, size, offset=start).reshape(self.shape[1:])


@dataclass(frozen=True)
class _Excerpt:
    """Frames that the worker reads for itself."""

    source: Movie | _RawFile
    indices: range

    def __iter__(self) -> Iterator[Frame]:
        if isinstance(self.source, _RawFile):
            yield from map(self.source.__getitem__, self.indices)
            return
        for start in range(0, len(self.indices), _READ_AT_ONCE):
            yield from self.source[self.indices[start : start + _READ_AT_ONCE]]


@dataclass(frozen=True)
class _Mapped:
    frames: Iterable[Frame]
    front: Front

    def __iter__(self) -> Iterator[Frame]:
        return (self.front.frame_in(check_frame(frame, self.front.frame_shape)) for frame in self.frames)


class Recording:
    def __init__(self, movie: Any, scratch: Path) -> None:
        """A movie that can only be iterated is copied to the folder `scratch`."""
        self._copy = scratch / "frames.raw"
        self._frames = _indexable(movie, self._copy)
        self.n_frames = len(self._frames)
        if not self.n_frames:
            raise ValueError("the movie holds no frames")
        rows, columns = check_frame(self._frames[0]).shape
        self.frame_shape = rows, columns
        self.frame_rate: float | None = getattr(self._frames, "frame_rate", None)
        self.front = Front(self.frame_shape, 1.0)  # through which excerpts pass

    def excerpt(self, indices: range) -> Iterable[Frame]:
        frames = self._excerpt(indices)
        return frames if self.front.is_plain else _Mapped(frames, self.front)

    def originals(self) -> Iterator[Frame]:
        for start in range(0, self.n_frames, _READ_AT_ONCE):
            for frame in self._excerpt(range(self.n_frames)[start : start + _READ_AT_ONCE]):
                yield check_frame(frame, self.frame_shape)

    def _excerpt(self, indices: range) -> Iterable[Frame]:
        if isinstance(self._frames, Movie | _RawFile):
            return _Excerpt(self._frames, indices)
        return [self._frames[index] for index in indices]

    def discard_copy(self) -> None:
        self._copy.unlink(missing_ok=True)

    def fingerprint(self) -> str:
        """Files are known by their size, their time and some of their frames; all else by every frame."""
        paths = self._frames.paths if isinstance(self._frames, Movie) else ()
        files = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in paths]
        digest = hashlib.sha256(repr((files, self.n_frames, self.frame_shape, self.front.sign)).encode())
        for index in range(0, self.n_frames, max(self.n_frames // 32, 1) if files else 1):
            frame = check_frame(self._frames[index])
            digest.update(frame.dtype.str.encode() + frame.tobytes())
        return digest.hexdigest()


def _indexable(movie: Any, copy: Path) -> Any:
    if _is_path(movie) or (isinstance(movie, list | tuple) and movie and all(map(_is_path, movie))):
        return open_movie(movie)
    if is_lazy(movie) and not isinstance(movie, np.ndarray | Movie):
        return open_movie(movie)
    if isinstance(movie, np.ndarray) and movie.ndim != 3:
        raise ValueError(f"a movie must be 3-D (frames, rows, columns), but has shape {movie.shape}")
    if isinstance(movie, np.memmap) and _mirrors_its_file(movie):
        return _RawFile(Path(str(movie.filename)), movie.dtype, movie.shape, movie.offset)
    if hasattr(movie, "__len__") and hasattr(movie, "__getitem__"):
        return movie
    if isinstance(movie, Iterable):
        return _copied(movie, copy)
    raise TypeError(f"a movie must be an array, a list of frames or a file, not {type(movie).__name__}")


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _mirrors_its_file(array: np.memmap[Any, Any]) -> bool:
    whole = isinstance(array.base, mmap.mmap) and array.flags.c_contiguous
    return whole and array.mode != "c" and array.filename is not None and Path(array.filename).is_file()


def _copied(frames: Iterable[Any], path: Path) -> _RawFile:
    count, shape, dtype = 0, None, np.dtype(np.float32)
    with path.open("wb") as file:
        for count, given in enumerate(frames, 1):
            frame = check_frame(given, shape)
            if count == 1:
                shape, dtype = frame.shape, frame.dtype
            if not np.can_cast(frame.dtype, dtype):
                raise TypeError(f"frame {count - 1} is of type {frame.dtype}, but the first is {dtype}")
            frame.astype(dtype, copy=False).tofile(file)
    return _RawFile(path, dtype, (count, *(shape or (0, 0))))
