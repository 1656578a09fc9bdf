"""When simulated cells fire, and how the indicator follows."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from oasis_rt._checks import non_negative, positive

RECRUITED = 0.8  # share of the cells that join a network burst
RECRUITMENT_TIME = 0.1  # seconds within which they do


def spike_trains(size: tuple[int, int], chance: float, rng: np.random.Generator) -> NDArray[np.float32]:
    """Spike counts: bursts of one to three spikes, with the given mean chance in each frame."""
    spikes = np.zeros(size, np.float32)
    for train in spikes:
        onsets = rng.random(len(train)) < chance * rng.uniform(0.6, 1.4)
        train[onsets] = _spike_counts(onsets.sum(), rng)
    return spikes


def network_spikes(
    size: tuple[int, int], onsets: NDArray[np.intp], frame_rate: float, rng: np.random.Generator
) -> NDArray[np.float32]:
    """Spike counts of the network bursts that begin in the frames `onsets`."""
    spikes = np.zeros(size, np.float32)
    for onset in onsets:
        cells = np.flatnonzero(rng.random(len(spikes)) < RECRUITED)
        frames = onset + rng.uniform(0, RECRUITMENT_TIME * frame_rate, len(cells)).astype(int)
        in_movie = frames < size[1]
        spikes[cells[in_movie], frames[in_movie]] += _spike_counts(in_movie.sum(), rng)
    return spikes


def _spike_counts(n_bursts: int, rng: np.random.Generator) -> NDArray[np.int64]:
    return rng.choice([1, 2, 3], n_bursts, p=[0.6, 0.3, 0.1])


def transients(jumps: NDArray, rise_frames: float, decay_frames: float) -> NDArray[np.float32]:
    """Each jump decays exponentially, and the indicator follows it with a first-order lag."""
    decay = math.exp(-1 / positive("decay_time", decay_frames))
    lag = math.exp(-1 / rise_frames) if non_negative("rise_time", rise_frames) else 0.0
    calcium = np.empty(jumps.shape[::-1], np.float32)
    free = bound = np.zeros(len(jumps))
    for index, jump in enumerate(jumps.T):
        free = decay * free + jump
        calcium[index] = bound = lag * bound + (1 - lag) * free
    return calcium.T


def drift(length: int, scale: float, rng: np.random.Generator) -> NDArray[np.float64]:
    """Noise that is smooth over `scale` frames, with unit variance."""
    noise = ndimage.gaussian_filter1d(rng.standard_normal(length + round(100 * scale) + 2), scale)
    return (noise / noise.std())[:length]
