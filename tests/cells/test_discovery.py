import numpy as np
import pytest

import oasis_rt as rt
from oasis_rt._simulation import Simulation
from support.runs import Run, answers, likeness, spike_trains

PAIR = {"shape": (56, 64), "centres": [(28, 28), (28, 35)]}


@pytest.fixture(scope="module")
def movie():
    return Simulation(n_frames=900, spike_rate=0.3, seed=1)


@pytest.fixture(scope="module")
def run(movie):
    return Run(movie)


def test_each_cell_is_found_once_and_whole(movie, run):
    pairs = movie.match(run.cells)
    assert len(pairs) == len(run.cells) == len(movie.cells)
    for cell in run.cells:
        assert likeness(cell, movie.cells[pairs[cell.id]]) > 0.9
        assert np.corrcoef(run.trace(cell.id)[600:], movie.calcium[pairs[cell.id], 600:])[0, 1] > 0.9 or (
            not movie.spikes[pairs[cell.id], 600:].any()
        )
        assert 0.5 < cell.quality <= 1


def test_changes_account_for_every_id_and_none_is_reused(run):
    ids, retired = set(), set()
    for result in run.results:
        for change in result.changes:
            after = {cell.id for cell in change.after}
            assert ids >= set(change.before) and not after & retired
            retired |= set(change.before) - after
            ids = (ids - set(change.before)) | after
        assert ids == set(result.cell_ids.tolist())
        assert result.cell_ids.shape == result.fluorescence.shape == result.spikes.shape == result.fired.shape


def test_a_candidate_is_reported_before_it_is_a_cell():
    run = Run(Simulation(shape=(48, 48), centres=[(20, 27)], spikes=spike_trains(140, [90])))
    first = next(result for result in run.results if result.candidates)
    assert 90 < first.index < 98 and not first.cell_ids.size
    assert first.candidates[0].centre == pytest.approx((20, 27), abs=1.5)
    assert first.candidates[0].activity > 5
    assert run.cells.ids == [0] and not run.results[-1].candidates and not run.events()


def test_a_footprint_improves_with_later_transients():
    movie = Simulation(
        shape=(48, 48), centres=[(24, 24)], spikes=spike_trains(900, range(80, 900, 50)), photons=2
    )
    pipeline, found = rt.Pipeline(frame_rate=30, cell_diameter=10), []
    for frame in movie:
        pipeline.process(frame)
        found += pipeline.cells
    errors = [1 - likeness(cell, movie.cells[0]) for cell in (found[0], found[-1])]
    assert errors[1] < 0.7 * errors[0] and found[-1].quality > found[0].quality


def test_overlapping_cells_are_told_apart():
    spikes = [80, 200, 320, 440], [140, 260, 380, 500]
    movie = Simulation(spikes=spike_trains(540, *spikes), **PAIR)
    run = Run(movie)
    assert movie.match(run.cells) == {0: 0, 1: 1} and len(run.cells) == 2
    for cell_id in (0, 1):
        assert answers(run.fired(cell_id), spikes[cell_id][1:])
        assert not any(answers(run.fired(cell_id), [spike], within=20) for spike in spikes[1 - cell_id])


def test_two_cells_first_seen_together_are_split():
    movie = Simulation(
        spikes=spike_trains(500, [80, 200, 320, 440], [80, 260, 380]),
        shape=(56, 64),
        centres=[(28, 28), (28, 33)],
    )
    run = Run(movie)
    assert [(change.kind, change.before) for change in run.changes] == [("added", ()), ("split", (0,))]
    pairs = movie.match(run.cells)
    assert sorted(pairs.values()) == [0, 1]
    assert all(likeness(cell, movie.cells[pairs[cell.id]]) > 0.9 for cell in run.cells)


def flashing(n_frames, *sources, shape=(64, 64), seed=0):
    """Noise, plus (image, onsets) pairs that light up and decay."""
    movie = np.random.default_rng(seed).normal(100, 1, (n_frames, *shape))
    for image, onsets in sources:
        for onset in onsets:
            movie[onset:] += np.exp(-np.arange(n_frames - onset) / 12)[:, None, None] * image
    return movie


def ellipse(centre, radii, shape=(64, 64)):
    rows, columns = np.indices(shape)
    return 1.0 * (np.hypot((rows - centre[0]) / radii[0], (columns - centre[1]) / radii[1]) <= 1)


def test_dendrites_are_kept_only_on_request():
    onsets = [80, 160, 240]
    movie = flashing(300, (4 * ellipse((16, 32), (1.8, 18)), onsets), (3 * ellipse((44, 30), (5, 5)), onsets))
    assert [round(cell.centre[0]) for cell in Run(movie).cells] == [44]
    assert sorted(round(cell.centre[0]) for cell in Run(movie, keep_dendrites=True).cells) == [16, 44]


def test_a_cell_that_proves_too_small_is_removed():
    glow, bouton = ellipse((32.5, 32.5), (4.2, 4.2)), ellipse((32.5, 32.5), (2.6, 2.6))
    run = Run(flashing(500, (2 * glow, [80]), (6 * bouton, range(160, 480, 60))))
    assert [change.kind for change in run.changes] == ["added", "removed"]


def test_two_parts_of_one_cell_are_merged():
    whole, left = ellipse((32, 32), (6, 7.5)), np.arange(64) < 32
    parts = (2 * whole * left, [80]), (2 * whole * ~left, [140])
    run = Run(flashing(600, *parts, (4 * whole, range(200, 560, 60))), cell_diameter=9)
    assert [(change.kind, change.before) for change in run.changes[2:]] == [("merged", (0, 1))]
    assert likeness(run.cells[0], rt.Cell.from_image(0, whole)) > 0.9


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("radius", [3.3, 3.8])
def test_a_core_and_its_rim_are_one_cell(radius, seed):
    cell, core = ellipse((32, 32), (5.5, 5.5)), ellipse((32, 32), (radius, radius))
    for first, second in (4 * core, 4 * (cell - core)), (5 * cell, 5 * core), (5 * core, 5 * cell):
        movie = flashing(700, (first, range(80, 700, 120)), (second, range(140, 700, 120)), seed=seed)
        assert len(Run(movie).cells) == 1


def test_a_spot_in_a_single_frame_is_no_cell():
    movie = flashing(200)
    movie[100] += 30 * ellipse((32, 32), (5, 5))
    assert not Run(movie).changes


@pytest.mark.parametrize("settings", [{"photons": 1}, {"neuropil": 0.15}, {"motion": 3}, {"frame_rate": 5}])
def test_a_movie_without_cells_yields_none(settings):
    movie = Simulation(n_frames=600, n_cells=0, **settings)
    assert not Run(movie, frame_rate=movie.frame_rate).cells


def with_source(movie, image, amplitudes, seed=0):
    """The movie, with the light and the shot noise of one more source; `image` peaks at 1."""
    rng, frames = np.random.default_rng(seed), movie.array().astype(np.float32)
    step = np.diff(np.unique(frames[:20])).min()  # of one photon
    return frames + step * rng.poisson(np.asarray(amplitudes)[:, None, None] * image)


def transients(n_frames, onsets):
    return np.convolve(spike_trains(n_frames, onsets)[0], np.exp(-np.arange(90) / 15))[:n_frames]


@pytest.mark.parametrize("seed", range(3))
def test_a_cell_around_an_older_dot_is_found_beside_it(seed):
    spikes = spike_trains(900, [500, 620, 740, 850])
    movie = Simulation(shape=(48, 48), centres=[(24, 24)], spikes=spikes, seed=seed)
    y, x = np.mgrid[:48, :48] - 24
    dot = np.exp(-((y - 2) ** 2 + (x - 2) ** 2) / (2 * 1.4**2))
    run = Run(with_source(movie, dot, 50 * transients(900, [90, 180, 270, 360, 680, 800]), seed))
    assert len(run.cells) == 1 and likeness(run.cells[0], movie.cells[0]) > 0.9
    assert not [frame for frame in run.fired(run.cells.ids[0]) if 680 <= frame < 700 or 800 <= frame < 820]


@pytest.mark.parametrize("seed", range(3))
def test_a_return_from_below_rest_fires_nothing(seed):
    movie = Simulation(shape=(48, 48), centres=[(24, 24)], spikes=spike_trains(600, [100, 550]), seed=seed)
    frames = movie.array().astype(np.float32)
    spike = (frames[102:106].mean(axis=0) - frames[60:100].mean(axis=0))[movie.cells[0].image() > 0.5].mean()
    for start in 250, 400:
        frames[start : start + 45] -= np.linspace(0, spike / 2, 45)[:, None, None] * movie.cells[0].image()
    fired = Run(frames, cells=movie.cells).fired(0)
    assert answers(fired, [100, 550]) and len(fired) == 2
