"""What the commands that read a movie share."""

import math
import warnings
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

from oasis_rt.files.movie import Movie, in_series_order, open_movie


@dataclass(frozen=True)
class MovieArguments:
    """The values of `movie_options`."""

    movie: tuple[Path, ...]
    channel: int | None
    plane: int | None
    dataset: str | None
    axes: str | None

    @classmethod
    def take(cls, options: dict[str, Any]) -> Self:
        """Take them out of a command's options."""
        return cls(*(options.pop(field.name) for field in fields(cls)))

    def open(self, plane: int | None) -> Movie:
        paths = in_series_order(self.movie)
        return open_movie(paths, channel=self.channel, plane=plane, dataset=self.dataset, axes=self.axes)


def describe(movie: Movie) -> str:
    height, width = movie.frame_shape
    size = " of {:.3g} x {:.3g} um".format(*movie.pixel_size) if movie.pixel_size else ""
    rate = f" at {movie.frame_rate:.4g} Hz" if movie.frame_rate else ""
    return f"Reading {len(movie)} frames{rate}, {height} x {width} pixels{size}"


def frame_rate_of(movie: Movie, given: float | None) -> float:
    """A rate that the user gave wins over the file's, with a warning if the two disagree."""
    stated = movie.frame_rate
    if given is None:
        if stated is None:
            raise ValueError(f"{movie.paths[0]} does not state its frame rate: give --frame-rate")
        return stated
    if stated is not None and not math.isclose(given, stated, rel_tol=0.05):
        warnings.warn(
            f"The movie states {stated:.4g} Hz, but {given:.4g} Hz is used, as asked.", stacklevel=2
        )
    return given
