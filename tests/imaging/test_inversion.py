"""The warning that a movie looks upside down."""

import numpy as np
import pytest

from oasis_rt._simulation import DARK_LEVEL, Simulation
from oasis_rt.imaging.inversion import Inversion

TROUBLES = {  # the frames that it strikes, and their gain
    "flash": (slice(8, 20), 3),
    "dimming": (slice(8, 20), 0.4),
    "late shutter": (slice(14), 0),
    "very late shutter": (slice(20), 0),
    "gap": (slice(10, 13), np.nan),
}


def looks_inverted(frames, frame_rate):
    check = Inversion(frame_rate=frame_rate, cell_diameter=10)
    for index, frame in enumerate(frames):
        if not check.done and index % check.period == 0:
            check.add(frame)
    return check.found


@pytest.mark.parametrize("seed", range(6))
def test_transients_that_outlast_the_first_round_are_told_apart_from_dips(seed):
    kinetics = {"frame_rate": 3, "rise_time": 2, "decay_time": 8}
    movie = Simulation(n_frames=300, shape=(60, 60), spike_rate=0.02, seed=seed, **kinetics).array()
    assert not looks_inverted(movie, 3) and looks_inverted(~movie, 3)


@pytest.mark.parametrize("trouble", TROUBLES)
@pytest.mark.parametrize("spike_rate", [1e-6, 0.2])
def test_only_activity_decides_whatever_the_light_does(trouble, spike_rate):
    movie = Simulation(n_frames=260, frame_rate=3, shape=(60, 60), photons=100, spike_rate=spike_rate)
    frames, (struck, gain) = movie.array() - float(DARK_LEVEL), TROUBLES[trouble]
    frames[struck] *= gain
    frames += np.random.default_rng(0).normal(DARK_LEVEL, 3, frames.shape)
    assert not looks_inverted(frames, 3)
    assert looks_inverted(-frames, 3) == (spike_rate > 0.1)


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_units_do_not_matter_and_a_blank_movie_is_upright(scale):
    frames = scale * Simulation(n_frames=70, frame_rate=3, shape=(60, 60)).array().astype(np.float32)
    assert looks_inverted(-frames, 3)
    assert not looks_inverted(0 * frames, 3) and not looks_inverted(np.nan * frames, 3)
