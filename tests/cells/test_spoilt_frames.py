"""Light that belongs to rows, margins that hold no data, and interference that nothing explains."""

import numpy as np
import pytest

from oasis_rt._simulation import Simulation
from support.runs import Run, answers, spike_trains
from support.troubles import photons, recorded, refused, tally

N_FRAMES, SHAPE = 330, (80, 96)
CENTRES = [(row, column) for row in (14, 40, 66) for column in (16, 48, 80)]
SPOILT = [*range(150, 180), *range(240, 270)]
SPIKES = {0: [160], 1: [250], 7: [170], 8: [240]}  # none in the middle rows, where the stripe falls

T, ROW, COLUMN = np.ogrid[:N_FRAMES, : SHAPE[0], : SHAPE[1]]
IS_SPOILT = np.isin(T, SPOILT)
STRIPE = (abs(ROW - 40) <= 4) & (T % 10 < 3)
ROW_LIGHT = {  # in photons; a resting pixel has 20
    "hum": 4 * np.sin(ROW / 3 + 1.9 * T),
    "screen bands": 10 * ((ROW + 7 * T) % 22 < 9),
    "stripe": 40 * STRIPE,
}


@pytest.fixture(scope="module")
def movie():
    spikes = spike_trains(N_FRAMES, *(SPIKES.get(cell, []) for cell in range(len(CENTRES))))
    return Simulation(spikes=spikes, centres=CENTRES, shape=SHAPE, seed=5)


@pytest.mark.parametrize("motion_correction", [True, False])
@pytest.mark.parametrize("kind", ROW_LIGHT)
def test_light_on_rows_fires_nothing_and_spikes_in_those_frames_are_answered(movie, kind, motion_correction):
    frames = recorded(photons(movie) + IS_SPOILT * ROW_LIGHT[kind])
    run = Run(frames, cells=movie.cells, motion_correction=motion_correction)
    assert not refused(run)
    assert tally(run, movie, start=60) == (1, 0)
    assert run.cells.ids == movie.cells.ids


@pytest.mark.parametrize("motion_correction", [True, False])
@pytest.mark.parametrize("light", [100, 1000])
def test_a_blinding_stripe_fires_nothing_and_spoils_no_other_frame(movie, light, motion_correction):
    run = Run(
        recorded(photons(movie) + IS_SPOILT * STRIPE * light),
        cells=movie.cells,
        motion_correction=motion_correction,
    )
    assert set(refused(run)) <= set(np.flatnonzero((IS_SPOILT * STRIPE).any(axis=(1, 2))))
    assert tally(run, movie, start=60) == (1, 0)


@pytest.mark.parametrize("kind", ["ripples", "snow"])
def test_interference_that_nothing_explains_is_refused_until_it_ends(movie, kind):
    rng, spoilt = np.random.default_rng(0), list(range(195, 215))
    frames = recorded(photons(movie)).astype(np.float32)
    for index in spoilt:
        ripples = np.sin(0.6 * COLUMN[0] + 0.25 * ROW[0] + rng.uniform(0, 2 * np.pi))
        frames[index] += 200 * (ripples if kind == "ripples" else rng.standard_normal(SHAPE))
    run = Run(frames, cells=movie.cells)
    assert refused(run) == spoilt
    assert all(np.isnan(run.results[index].fluorescence).all() for index in spoilt)
    assert all(answers(run.fired(cell_id), spikes) for cell_id, spikes in SPIKES.items())
    assert tally(run, movie, start=60).false_share == 0


@pytest.mark.parametrize("motion_correction", [True, False])
def test_black_margins_that_change_on_each_frame_are_missing_not_dark(motion_correction):
    movie = Simulation(n_frames=1200, shape=(80, 80), spike_rate=0.3, seed=6)
    frames = movie.array()
    margins = np.random.default_rng(0).integers(-5, 6, (len(frames), 2))
    for frame, (down, right) in zip(frames, margins, strict=True):
        frame[np.s_[:down] if down >= 0 else np.s_[down:]] = 0
        frame[:, np.s_[:right] if right >= 0 else np.s_[right:]] = 0
    run = Run(frames, motion_correction=motion_correction)
    true_ids = movie.match(run.cells)
    answered, false_share = tally(run, movie, start=600, true_ids=true_ids)
    assert not refused(run)
    assert len(true_ids) == len(run.cells) == len(movie.cells)
    assert answered >= 0.9 and false_share <= 0.05
