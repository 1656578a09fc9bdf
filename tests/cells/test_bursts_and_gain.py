"""Cells that rise together are activity; a whole image that does is a step in gain."""

import numpy as np
import pytest

from oasis_rt._simulation import Simulation
from support.runs import Run, answers, spike_trains
from support.troubles import photons, recorded, refused, tally


@pytest.mark.parametrize("amplitude", [0.8, 3.0])
@pytest.mark.parametrize("n_cells", [12, 30])
def test_all_cells_firing_in_one_frame_are_answered_and_never_refused(n_cells, amplitude):
    bursts = [150, 240, 330]
    spikes = spike_trains(360, *[bursts] * n_cells)
    movie = Simulation(spikes=spikes, shape=(80, 80), amplitude=amplitude, seed=1)
    run = Run(movie, cells=movie.cells)
    assert not refused(run)
    assert [cell_id for cell_id in movie.cells.ids if not answers(run.fired(cell_id), bursts)] == []
    assert tally(run, movie, start=60).false_share == 0


def test_network_bursts_with_their_neuropil_are_answered_by_discovered_cells():
    movie = Simulation(n_frames=1500, shape=(80, 80), burst_rate=0.3, seed=2)
    run = Run(movie)
    answered, false_share = tally(run, movie, start=750, true_ids=movie.match(run.cells))
    assert (movie.bursts > 750).sum() >= 3 and not refused(run)
    assert answered >= 0.9 and false_share <= 0.1


@pytest.mark.parametrize("gain", [0.7, 1.15, 1.5])
def test_a_step_in_gain_fires_nothing_and_lit_cells_keep_decaying(gain):
    step, lit = 200, range(4)
    movie = Simulation(spikes=3 * spike_trains(260, *[[step - 8]] * len(lit), *[[]] * 8), seed=3)
    frames = np.random.default_rng(0).poisson(photons(movie)).astype(np.float32)
    steady = Run(frames, cells=movie.cells)
    frames[step:] *= gain
    run = Run(frames, cells=movie.cells)
    assert not refused(run)
    assert [event for event in run.events() if event[0] >= step] == []
    for cell_id in lit:
        trace, expected = run.trace(cell_id), steady.trace(cell_id)
        for start in range(step, step + 30, 5):
            assert abs((trace - expected)[start : start + 5].mean()) < 0.15 * expected[step - 1]


def test_a_patchy_surge_of_neuropil_yields_no_cells():
    movie = Simulation(n_frames=1200, n_cells=0, burst_rate=0.4, seed=4)
    assert len(movie.bursts) >= 8
    assert len(Run(recorded(photons(movie))).cells) == 0
