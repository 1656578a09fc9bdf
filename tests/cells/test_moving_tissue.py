"""Motion within a frame and in depth, from frames to triggers."""

import numpy as np
import pytest

from oasis_rt._simulation import Simulation
from oasis_rt.pipeline import DEFAULT_FALSE_TRIGGERS_PER_MINUTE
from support.runs import Run, answers
from support.troubles import photons, recorded, refused, tally

FIELD = {"n_frames": 1500, "shape": (96, 96)}
SETTLED = 750


def focus(run):
    return np.array([result.focus for result in run.results])


def test_motion_within_a_frame_leaves_cells_and_triggers_true():
    movie = Simulation(jolts=4, motion=2, spike_rate=0.3, seed=7, **FIELD)
    run = Run(movie)
    true_ids = movie.match(run.cells)
    answered, false_share = tally(run, movie, start=SETTLED, true_ids=true_ids)
    assert len(refused(run)) <= 0.01 * len(movie)
    assert len(true_ids) >= 0.94 * max(len(run.cells), len(movie.cells))
    assert answered >= 0.9 and false_share <= 0.15


@pytest.mark.parametrize(
    ("depth", "per_minute"),
    [(0.5, 0.002), (0.5, DEFAULT_FALSE_TRIGGERS_PER_MINUTE), (1.0, DEFAULT_FALSE_TRIGGERS_PER_MINUTE)],
)
def test_motion_in_depth_fires_few_triggers(depth, per_minute):
    movie = Simulation(depth=depth, seed=8, **FIELD)
    run = Run(movie, cells=movie.cells, false_triggers_per_minute=per_minute)
    answered, false_share = tally(run, movie, start=SETTLED)
    assert len(refused(run)) <= 0.01 * len(movie)
    assert answered >= 0.9 and false_share <= 0.15


@pytest.mark.parametrize("depth", [0.5, 1.0])
def test_focus_follows_the_true_depth_with_either_sign(depth):
    movie = Simulation(depth=depth, seed=8, **FIELD)
    run = Run(movie)
    ok = np.setdiff1d(np.arange(SETTLED, len(movie)), refused(run))
    assert abs(np.corrcoef(focus(run)[ok], movie.focus[ok])[0, 1]) > 0.8


def test_slow_drift_shows_in_focus():
    movie = Simulation(depth=1, seed=9, **FIELD)
    movie.focus = np.clip((np.arange(len(movie)) - 300) / 900, 0, 1)
    distance = np.abs(focus(Run(movie)))
    early, midway, late = (distance[start : start + 100].mean() for start in (200, 800, 1400))
    assert early < 0.1 and early < midway < late and late > 0.3


@pytest.mark.parametrize("burst_rate", [0, 0.3])
def test_focus_stays_near_zero_in_still_tissue(burst_rate):
    run = Run(Simulation(burst_rate=burst_rate, seed=9, **FIELD))
    assert np.abs(focus(run)[200:]).max() < 0.15


def test_a_cell_that_fires_on_half_of_the_licks_keeps_its_triggers():
    still = Simulation(depth=1, seed=10, **FIELD)
    licks = np.arange(90, len(still) - 30, 40)
    spikes = still.spikes.copy()
    spikes[0] = np.isin(np.arange(len(still)), licks[::2])
    movie = Simulation(spikes=spikes, depth=1, seed=10, **FIELD)
    movie.focus = np.convolve(np.isin(np.arange(len(movie)), licks), [0.4, 0.7, 0.5, 0.2])[: len(movie)]
    fired = [t for t in Run(recorded(photons(movie)), cells=movie.cells).fired(0) if t >= SETTLED]
    with_spike, without = (some[some >= SETTLED] for some in (licks[::2], licks[1::2]))
    assert np.mean([answers(fired, [lick], within=7) for lick in with_spike]) >= 0.9
    assert np.mean([answers(fired, [lick], within=7) for lick in without]) <= 0.15
