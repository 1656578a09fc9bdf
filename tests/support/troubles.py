"""Add light to a simulation, and hold a run's triggers against the true spikes."""

from typing import NamedTuple

import numpy as np

from oasis_rt._simulation import DARK_LEVEL, GAIN

WINDOW = 7  # frames within which a trigger answers a spike: a quarter of a second


def photons(movie):
    """The whole movie without its noise."""
    return np.array([movie.expected_photons(index) for index in range(len(movie))])


def recorded(light, seed=0):
    return (DARK_LEVEL + GAIN * np.random.default_rng(seed).poisson(np.maximum(light, 0))).astype(np.uint16)


def flares(n_frames, onsets, decay_frames=15):
    """A calcium-like time course with a peak of 1, shaped to multiply an image."""
    since = np.arange(n_frames)[:, None] - np.asarray(onsets)
    return np.where(since >= 0, np.exp(-np.abs(since) / decay_frames), 0).sum(axis=1)[:, None, None]


def refused(run):
    return [result.index for result in run.results if result.status != "ok"]


class Tally(NamedTuple):
    answered: float  # share of the events; spikes within a window of each other are one event
    false_share: float  # of the triggers


def tally(run, movie, *, start, true_ids=None):
    """From frame `start` on. `true_ids` maps the run's ids to the movie's, unless its cells were given."""
    true_ids = {cell_id: cell_id for cell_id in movie.cells.ids} if true_ids is None else true_ids
    triggers = [(frame, true_ids.get(cell_id)) for frame, cell_id in run.events() if frame >= start]
    false = [cell is None or not movie.spikes[cell, t - WINDOW : t + 1].any() for t, cell in triggers]
    answered = [
        any((t + delay, cell) in triggers for delay in range(WINDOW + 1))
        for cell, t in np.argwhere(movie.spikes).tolist()
        if start <= t < len(movie) - WINDOW and not movie.spikes[cell, t - WINDOW : t].any()
    ]
    return Tally(np.mean(answered), np.sum(false) / max(len(false), 1))
