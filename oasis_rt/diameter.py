"""How large a movie's cells are, from the spots that light up in its first minute."""

import itertools
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oasis_rt import _checks
from oasis_rt._checks import Polarity
from oasis_rt._front import SMALLEST_DIAMETER, Diameter, Front
from oasis_rt._spots import Spot, Stack, find_spots
from oasis_rt.files.movie import open_movie
from oasis_rt.imaging import inversion
from oasis_rt.imaging.registration import Registration, check_frame

__all__ = ["estimate_diameter"]

MOMENT_S = 1 / inversion.SAMPLES_PER_S  # frames are averaged over about a transient
FEWEST_MOMENTS, MOST_MOMENTS = 8, 180
SIDE, COARSEST = 256, 4  # a view has so many bins a side, of up to so many pixels
RESOLVED = 8.0  # bins across a cell, below which a closer view is taken
ANY_DIAMETER = 12.0  # bins, for the stages that want one before it is known
NOT_SQUARE = 1.5  # no ordinary field's cells are so long in one direction
SPOILT = 2.0  # times the usual noise; a burst's own shot noise stays below it
NOTHING_SEEN = "no cell was seen to light up in the first minute of the movie"


class Estimate(NamedTuple):
    diameter: Diameter | None
    inverted: bool  # against the polarity that was given


def estimate_diameter(
    movie: Any, *, frame_rate: float | None = None, polarity: Polarity = "positive"
) -> float:
    """The diameter of a typical cell body, in pixels. ValueError if no cell is seen to be active.

    `movie` is an array, any iterable of frames, or a file. `frame_rate` may be left out if the file states
    it. If the pixels do not seem square, a warning gives the pair to use, and this is its geometric mean.
    """
    movie = open_movie(movie) if isinstance(movie, str | os.PathLike) else movie
    if frame_rate is None and (frame_rate := getattr(movie, "frame_rate", None)) is None:
        raise ValueError("the movie does not state its frame rate: give frame_rate")
    diameter, inverted = estimate(
        movie, _checks.positive("frame_rate", frame_rate), _checks.polarity(polarity)
    )
    if inverted:
        warnings.warn(inversion.advice(polarity), stacklevel=2)
    if diameter is None:
        raise ValueError(f"the cell diameter cannot be estimated: {NOTHING_SEEN}")
    if isinstance(diameter, tuple):
        warnings.warn(f"The pixels do not seem square: give cell_diameter={diameter}.", stacklevel=2)
        return round(math.sqrt(math.prod(diameter)), 1)
    return diameter


def estimate(
    frames: Iterable[Any], frame_rate: float, polarity: Polarity, *, aspect: float | None = None
) -> Estimate:
    """`aspect` is the rows that a round cell spans over its columns, if that is known."""
    views = _views(frames, frame_rate)
    inverted = False
    for binning, moments in views.items():
        changes = _changes(moments, -1 if polarity == "negative" else 1)
        if len(changes) < FEWEST_MOMENTS:
            break
        if inverted := _looks_inverted(changes):
            changes *= -1
        size = _size(changes, aspect)
        if size is not None and (binning == 1 or min(size) >= RESOLVED):
            rows, columns = (max(round(binning * length, 1), SMALLEST_DIAMETER) for length in size)
            return Estimate(rows if rows == columns else (rows, columns), inverted)
    return Estimate(None, inverted)


def _views(frames: Iterable[Any], frame_rate: float) -> dict[int, list[NDArray[Any]]]:
    """By their binning, widest first: the middle of the field in each moment."""
    views: dict[int, list[NDArray[Any]]] = {}
    for moment in itertools.islice(_moments(frames, max(1, round(MOMENT_S * frame_rate))), MOST_MOMENTS):
        widest = min(round(max(moment.shape) / SIDE), COARSEST, min(moment.shape))
        for binning in sorted({max(widest, 1), 1}, reverse=True):
            rows, columns = (min(length // binning, SIDE) for length in moment.shape)
            top, left = (moment.shape[0] - rows * binning) // 2, (moment.shape[1] - columns * binning) // 2
            middle = moment[top : top + rows * binning, left : left + columns * binning]
            corners = itertools.product(range(binning), repeat=2)
            with np.errstate(invalid="ignore", over="ignore"):
                view = np.sum([middle[y::binning, x::binning] for y, x in corners], axis=0)
            views.setdefault(binning, []).append(view)
    return views


def _moments(frames: Iterable[Any], length: int) -> Iterator[NDArray[np.float32]]:
    total = None
    for index, given in enumerate(frames):
        frame = check_frame(given, None if total is None else total.shape)
        with np.errstate(invalid="ignore", over="ignore"):
            total = (
                np.add(total, frame, out=total)
                if total is not None and index % length
                else frame.astype("f4")
            )
        if (index + 1) % length == 0:
            yield total


def _changes(moments: Sequence[NDArray[Any]], sign: int) -> Stack:
    """Registered, and less each pixel's median."""
    registration = Registration(moments[0].shape, frame_rate=1 / MOMENT_S, cell_diameter=ANY_DIAMETER)
    images = []
    with warnings.catch_warnings(action="ignore"), np.errstate(invalid="ignore"):
        for moment in moments:
            if registration.align(sign * moment).ok:
                images.append(registration.image.copy())
                registration.learn()
        changes = np.array(images, np.float32)
        if images:
            changes -= np.sort(changes, axis=0)[len(changes) // 2]
    missing = ~np.isfinite(changes)
    changes[missing | (10 * missing.sum(axis=0) > len(changes))] = 0  # the edge has no level to speak of
    return _evenly_noisy(changes) if changes.size else changes


def _evenly_noisy(changes: Stack) -> Stack:
    """A moment that is far noisier than most, as under interference, is scaled down to their noise."""
    noise = np.median(np.abs(np.diff(changes[:, ::4], prepend=0)), axis=(1, 2))
    if typical := np.median(noise):
        changes /= np.where(noise > SPOILT * typical, noise / typical, 1)[:, None, None]
    return changes


def _looks_inverted(changes: Stack) -> bool:
    check = inversion.Inversion(frame_rate=1 / MOMENT_S, cell_diameter=ANY_DIAMETER)
    for index, change in enumerate(changes):
        if not check.done and index % check.period == 0:
            check.add(change)
    return check.found


def _size(changes: Stack, aspect: float | None) -> tuple[float, float] | None:
    """The rows and columns of the round spots that hold the light."""
    spots = None
    if aspect is None:
        if not (spots := find_spots(changes)):
            return None
        aspect = _typical(spots, "aspect")
        aspect = aspect if max(aspect, 1 / aspect) > NOT_SQUARE else 1.0
    front = Front((changes.shape[1], changes.shape[2]), (aspect, 1.0))
    measured = spots is not None and front.is_stretched
    if spots is None or front.is_stretched:
        spots = find_spots(np.array([front.frame_in(change) for change in changes]))
    if not (spots := [spot for spot in spots if spot.is_round]):
        return None
    diameter = _typical(spots, "diameter")
    rest = math.sqrt(_typical(spots, "aspect")) if measured else 1.0  # smoothing had hidden some of it
    return diameter * front.stretch[0] * rest, diameter * front.stretch[1] / rest


def _typical(spots: Sequence[Spot], measure: str) -> float:
    """The median by light, so that specks count little; then the mean of those near it, by contrast."""
    values, light = np.transpose(sorted((getattr(spot, measure), spot.light) for spot in spots))
    median = values[np.searchsorted(light.cumsum(), light.sum() / 2)]
    near = np.abs(np.log(values / median)) < math.log(1.5)
    return math.exp(np.average(np.log(values[near]), weights=light[near] / values[near] ** 2))
