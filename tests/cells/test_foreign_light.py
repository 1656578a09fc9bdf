"""Light that falls on a cell without being its own neither fires it nor changes its outline."""

import numpy as np
import pytest

from oasis_rt._simulation import Simulation
from support.runs import Run, answers, likeness, spike_trains
from support.troubles import flares, photons, recorded, refused

N_FRAMES, SHAPE, CENTRE = 720, (72, 72), (36, 36)
OWN, FOREIGN = [130, 370, 670], [190, 250, 310, 430, 490, 550, 610]
DOWN, RIGHT = np.indices(SHAPE) - np.reshape(CENTRE, (2, 1, 1))


@pytest.fixture(scope="module")
def movie():
    spikes = spike_trains(N_FRAMES, OWN, [], [])
    return Simulation(spikes=spikes, centres=[CENTRE, (14, 54), (58, 16)], shape=SHAPE, seed=11)


def run_under(movie, light):
    """`light` is in photons at its peak. One spike adds about 16 to the cell."""
    return Run(recorded(photons(movie) + flares(N_FRAMES, FOREIGN) * light), cells=movie.cells)


def assert_only_own_spikes_fire(run):
    assert not refused(run)
    assert answers(run.fired(0), OWN, within=7)
    assert [frame for frame in run.fired(0) if not any(0 <= frame - spike <= 7 for spike in OWN)] == []


@pytest.mark.parametrize(("width", "peak"), [(15, 20), (25, 60)])
def test_a_one_photon_glow_over_a_cell_does_not_fire_it(movie, width, peak):
    run = run_under(movie, peak * np.exp(-(DOWN**2 + RIGHT**2) / (2 * width**2)))
    assert_only_own_spikes_fire(run)
    assert run.cells.ids == movie.cells.ids


@pytest.fixture(scope="module", params=[15, 40], ids="{} photons".format)
def crossed(request, movie):
    """A dendrite about three pixels wide runs through the cell, a little off its centre."""
    return run_under(movie, request.param * np.exp(-((0.8 * DOWN - 0.6 * RIGHT - 1) ** 2) / (2 * 1.2**2)))


def test_a_dendrite_across_a_cell_seldom_fires_it(crossed):
    assert not refused(crossed) and answers(crossed.fired(0), OWN, within=7)
    assert sum(answers(crossed.fired(0), [onset], within=20) for onset in FOREIGN) <= 1


def test_a_given_cell_keeps_its_outline_under_a_dendrite(movie, crossed):
    assert likeness(crossed.cells.select([0])[0], movie.cells[0]) > 0.95
