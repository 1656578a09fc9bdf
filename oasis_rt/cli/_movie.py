"""What the commands that read a movie share."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from oasis_rt.files._movies import names, sources
from oasis_rt.files.movie import Movie, open_movie


def open_arguments(paths: Sequence[Path], **choices: Any) -> Movie:
    """A shell may expand a pattern in any order, so files that are named alike go by their numbers."""
    paths = [path for path in paths if not sources.is_note(path)] or paths
    if len({(path.parent, names.series(path)) for path in paths}) == 1:
        ordered = names.in_order(paths)
        if ordered != names.as_meant(paths):
            warnings.warn(
                f"The files are read in the order of their numbers, from {ordered[0].name}.", stacklevel=2
            )
        paths = ordered
    return open_movie(paths, **choices)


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
