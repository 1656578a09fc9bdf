"""The cell diameter of a command that has a movie to look at: estimated, or else checked."""

import warnings

import click
import numpy as np

from oasis_rt import _checks, diameter
from oasis_rt._front import Diameter, checked_diameter
from oasis_rt.files.movie import Movie
from oasis_rt.imaging import inversion

TOO_LARGE, TOO_SMALL = 1.6, 0.5  # times the estimate; a diameter that is too large costs more cells


def diameter_for(movie: Movie, frame_rate: float, given: Diameter | None, polarity: str | None) -> Diameter:
    """Warns if the given diameter or the polarity looks wrong."""
    given = None if given is None else checked_diameter(given)
    direction, aspect = _checks.polarity(polarity or "positive"), None
    if isinstance(given, tuple):
        aspect = given[0] / given[1]
    elif movie.pixel_size:
        aspect = movie.pixel_size[1] / movie.pixel_size[0]
    try:
        found, inverted = diameter.estimate(
            movie, _checks.positive("frame_rate", frame_rate), direction, aspect=aspect
        )
    except (OSError, ValueError):
        if given is None:
            raise
        return given  # the command meets the same damage, once it has saved what lies before it
    if inverted:
        warnings.warn(inversion.advice(direction), stacklevel=2)
    if given is not None:
        if found is not None and _disagree(given, found):
            warnings.warn(
                f"The cell diameter is set to {_in_words(given)} pixels, but the cells that light up look "
                f"about {_in_words(found)}. If few are found, try --cell-diameter {_in_words(found)}.",
                stacklevel=2,
            )
        return given
    if found is None:
        raise ValueError(f"give --cell-diameter, which cannot be estimated: {diameter.NOTHING_SEEN}")
    click.echo(
        f"Cells look about {_in_words(found)} pixels across: using --cell-diameter {_in_words(found)}",
        err=True,
    )
    return found


def _disagree(given: Diameter, found: Diameter) -> bool:
    ratios = np.divide(given, found)
    least, most = float(ratios.min()), float(ratios.max())
    return most > TOO_LARGE or least < TOO_SMALL or most > diameter.NOT_SQUARE * least


def _in_words(size: Diameter) -> str:
    return "x".join(f"{length:g}" for length in np.atleast_1d(size))
