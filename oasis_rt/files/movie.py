"""Recorded movies, read frame by frame."""

import operator
import os
import re
import warnings
import weakref
from collections.abc import Generator, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from oasis_rt._checks import whole
from oasis_rt.files._movies import lazy, names, sources
from oasis_rt.files._movies.part import Part, Selection, join

PathLike = str | os.PathLike[str]
is_lazy = lazy.is_lazy


class Movie:
    """One channel of one plane of a recording. Make one with `open_movie`.

    `movie[i]` is a frame; a slice or a list of indices gives an array of frames. Only what is asked for is
    read. Threads may share a movie, and a pickled one reads the same files in another process.
    """

    def __init__(self, part: Part) -> None:
        self._part = part
        self._iterations: weakref.WeakSet[Generator[NDArray[Any], None, None]] = weakref.WeakSet()
        self.paths: tuple[Path, ...] = part.paths
        self.frame_shape: tuple[int, int] = part.frame_shape
        self.frame_rate: float | None = part.frame_rate
        self.pixel_size: tuple[float, float] | None = part.pixel_size  # micrometres: rows, columns
        self.dtype: np.dtype[Any] = part.dtype.newbyteorder("=")

    @property
    def frame_numbers(self) -> NDArray[np.int64]:
        """Each frame's place in time, counted in frames. The numbers of lost frames are skipped."""
        return np.arange(len(self)) if self._part.numbers is None else self._part.numbers.copy()

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self), *self.frame_shape

    def __len__(self) -> int:
        return self._part.n_frames

    def __iter__(self) -> Iterator[NDArray[Any]]:
        iteration = self._read(range(len(self)))
        self._iterations.add(iteration)
        return iteration

    def __getitem__(self, key: int | slice | Sequence[int] | NDArray[np.integer]) -> NDArray[Any]:
        if isinstance(key, tuple):
            raise TypeError("a movie is indexed by frame only: write movie[frames][..., rows, columns]")
        if isinstance(key, slice):
            indices: Sequence[int] = range(len(self))[key]
        elif isinstance(key, Iterable):
            indices = [self._position(index) for index in key]
        else:
            (frame,) = self._read([self._position(key)])
            return frame
        frames = np.empty((len(indices), *self.frame_shape), self.dtype)
        for row, frame in enumerate(self._read(indices)):
            frames[row] = frame
        return frames

    def close(self) -> None:
        """End any unfinished iteration. Nothing else keeps a file open."""
        for iteration in list(self._iterations):
            if not iteration.gi_running:  # type: ignore[attr-defined]
                iteration.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return Movie, (self._part,)

    def __repr__(self) -> str:
        height, width = self.frame_shape
        return f"<Movie {self._part.path.name}: {len(self)} frames of {height} x {width} {self.dtype}>"

    def _position(self, index: Any) -> int:
        if isinstance(index, bool | np.bool_):
            raise TypeError("a movie is indexed by frame numbers: write movie[np.flatnonzero(mask)]")
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"there is no frame {index} in a movie of {len(self)} frames")
        return int(index) % len(self)

    def _read(self, indices: Iterable[int]) -> Generator[NDArray[Any], None, None]:
        for frame in self._part.frames(indices):
            yield np.ascontiguousarray(frame, self.dtype)


def open_movie(
    path: PathLike | Sequence[PathLike] | Any,
    *,
    channel: int | None = None,
    plane: int | None = None,
    dataset: str | None = None,
    axes: str | None = None,
) -> Movie:
    """Open a file, a folder, a pattern with `*`, a list of these, an array or a roiextractors object.

    `channel` and `plane` count from 0 among those in the recording, and `dataset` names one of several
    movies or positions. `axes` labels those of an array, as in "YXT", with C for channels and Z for planes.
    Each is needed only where there is a choice; nothing is guessed.
    """
    selection = Selection(
        channel=None if channel is None else whole("channel", channel),
        plane=None if plane is None else whole("plane", plane),
        dataset=dataset,
        axes=None if axes is None else _checked_axes(axes),
    )
    if isinstance(path, str | os.PathLike):
        part = sources.read([Path(path).expanduser().absolute()], selection)
    elif lazy.is_lazy(path):
        part = lazy.read(path, selection)
    elif not isinstance(path, Iterable):
        raise TypeError(f"a movie is a path, an array or an imaging extractor, not {type(path).__name__}")
    elif paths := [Path(each).expanduser().absolute() for each in path]:
        part = sources.read(paths, selection)
    else:
        raise ValueError("the list of movie files is empty")
    movie = Movie(join([part], part.path))
    if part.numbers is not None and (lost := part.numbers[-1] + 1 - part.n_frames):
        first = np.argmax(part.numbers != np.arange(part.n_frames))
        warnings.warn(f"{part.path}: {lost} frames are lost, the first before frame {first}", stacklevel=2)
    return movie


def _checked_axes(axes: str) -> str:
    labels = axes.upper()
    if (
        not re.fullmatch("[TZCYX]+", labels)
        or len(set(labels)) < len(labels)
        or not {"Y", "X"} <= set(labels)
    ):
        raise ValueError(f"axes must be Y, X and any of T, Z and C, each once, as in 'YXT', not {axes!r}")
    return labels


def in_series_order(paths: Sequence[Path]) -> Sequence[Path]:
    """A shell may expand a pattern in any order, so files that are named alike go by their numbers."""
    paths = [path for path in paths if not sources.is_note(path)] or paths
    if len({(path.parent, names.series(path)) for path in paths}) > 1:
        return paths
    ordered = names.in_order(paths)
    if ordered != names.as_meant(paths):
        warnings.warn(
            f"The files are read in the order of their numbers, from {ordered[0].name}.", stacklevel=2
        )
    return ordered
