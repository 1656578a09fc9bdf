import numpy as np
import pytest
from scipy import ndimage

from oasis_rt._simulation import DARK_LEVEL, GAIN, Simulation
from oasis_rt.cells.cell import Cell


def test_a_seed_fixes_the_movie_in_any_order_of_reading():
    movie = Simulation(n_frames=6, shape=(40, 56), motion=2, seed=3)
    again = Simulation(n_frames=6, shape=(40, 56), motion=2, seed=3)
    assert movie.array().shape == (6, 40, 56)
    np.testing.assert_array_equal(movie.array()[::-1], [again[-1 - i] for i in range(6)])
    assert not np.array_equal(movie[0], Simulation(n_frames=6, shape=(40, 56), seed=4)[0])


def test_a_given_spike_lights_its_own_footprint_and_decays():
    spikes = np.zeros((2, 40))
    spikes[1, 10] = 1
    movie = Simulation(centres=[(12, 15), (25, 40)], spikes=spikes, shape=(40, 56), neuropil=0, rise_time=0)
    change = movie.expected_photons(10) - movie.expected_photons(9)
    np.testing.assert_allclose(change, 20 * movie.calcium[1, 10] * movie.cells[1].image(), atol=1e-4)
    assert movie.calcium[1, 25] == pytest.approx(movie.calcium[1, 10] / np.e, rel=1e-5)
    assert movie.cells[1].centre == pytest.approx((25, 40), abs=0.3)


@pytest.mark.parametrize("photons", [2, 50])
def test_the_noise_is_shot_noise(photons):
    movie = Simulation(n_frames=200, shape=(24, 30), photons=photons, neuropil=0, spike_rate=0)
    counts = (movie.array() - float(DARK_LEVEL)) / GAIN
    assert counts.mean() == pytest.approx(photons, rel=0.15)
    assert counts.var(axis=0).mean() == pytest.approx(counts.mean(), rel=0.05)


def test_shifts_are_down_and_right():
    still, moving = (Simulation(n_frames=50, motion=motion) for motion in (0, 4))
    assert np.abs(moving.shifts).max() == pytest.approx(4)
    for index in (0, 20, 49):
        expected = ndimage.shift(still.expected_photons(index), moving.shifts[index], order=1)
        np.testing.assert_allclose(
            moving.expected_photons(index)[5:-5, 5:-5], expected[5:-5, 5:-5], rtol=1e-4
        )


def test_jolts_move_each_row_by_its_own_shift():
    still, moving = Simulation(n_frames=300), Simulation(n_frames=300, motion=1, jolts=3)
    rows = np.array([moving.row_shifts(index) for index in range(300)])
    np.testing.assert_allclose(rows.mean(axis=1), moving.shifts, atol=0.01)
    assert not rows[0].any()
    index = np.ptp(rows[..., 0], axis=1).argmax()
    assert np.ptp(rows[index, :, 0]) > 2
    sources = np.indices(still.shape) - rows[index].T[..., None]
    expected = ndimage.map_coordinates(still.expected_photons(index), sources, order=1, mode="reflect")
    np.testing.assert_allclose(moving.expected_photons(index), expected, rtol=1e-4)


def test_a_change_of_focus_brightens_some_cells_dims_others_and_changes_the_grain():
    quiet = {"n_frames": 300, "spike_rate": 0, "neuropil": 0, "depth": 0.5}
    movie, bare = Simulation(**quiet), Simulation(**quiet, n_cells=0)
    index = np.abs(movie.focus).argmax()
    assert (movie.focus[0], abs(movie.focus[index])) == (0, pytest.approx(0.5))
    ratio = movie.expected_photons(index) / movie.expected_photons(0)
    gains = [np.average(ratio, weights=cell.image()) for cell in movie.cells]
    assert min(gains) < 0.92 and max(gains) > 1.08
    first, then = (
        image - ndimage.gaussian_filter(image, 5) for image in map(bare.expected_photons, (0, index))
    )
    assert np.std(then - first) / first.std() == pytest.approx(0.5, rel=0.2)


def test_in_a_network_burst_most_cells_and_an_uneven_neuropil_rise():
    movie = Simulation(n_frames=600, spike_rate=0, neuropil=0, burst_rate=0.2)
    during = np.convolve(np.bincount(movie.bursts, minlength=600), np.ones(3))[:600] > 0
    assert not movie.spikes[:, ~during].any()
    onset = movie.bursts[0]
    assert movie.spikes[:, onset : onset + 3].any(axis=1).mean() > 0.5
    outside = sum(cell.image() for cell in movie.cells) == 0
    rise = (movie.expected_photons(onset + 2) / movie.expected_photons(0) - 1)[outside]
    assert rise.min() > 0.05
    assert rise.std() > 0.2 * rise.mean()


def test_matching_is_one_to_one_and_nearest_first():
    movie = Simulation(n_frames=1, centres=[(20, 20), (50, 60)])
    spots = {7: (22, 20), 8: (20, 21), 9: (50, 70)}
    found = [Cell.from_pixels(id, [row], [column], 1, movie.shape) for id, (row, column) in spots.items()]
    assert movie.match(found) == {8: 0}
    assert movie.match([]) == {}


@pytest.mark.parametrize("n_frames", [0, 1])
def test_a_movie_may_be_empty(n_frames):
    troubles = {"motion": 1, "jolts": 1, "depth": 1, "burst_rate": 30}
    assert Simulation(n_frames=n_frames, n_cells=0, **troubles).array().shape == (n_frames, 96, 128)


def test_too_many_cells_are_refused():
    with pytest.raises(ValueError, match="do not fit"):
        Simulation(shape=(20, 20), n_cells=30)
