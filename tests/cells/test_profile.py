"""Small images of one source."""

import pickle

import numpy as np
import pytest
from scipy import ndimage

from oasis_rt.cells.profile import Binning, Profile, Window
from oasis_rt.cells.shapes import Cutter


def test_a_profile_in_double_precision_is_narrowed_and_never_misread():
    wide, cutter = Profile(np.ones((5, 5)), Window(10, 20, 5, 5)), Cutter(5, keep_dendrites=False)
    assert cutter.measure(wide).centre == cutter.measure(wide.normalised()).centre == pytest.approx((12, 22))


def test_values_must_fill_their_window():
    with pytest.raises(ValueError, match="do not fill"):
        Profile(np.ones((5, 4)), Window(0, 0, 5, 5))


def test_profiles_and_shapes_can_be_sent_to_a_worker():
    profile = Profile(np.arange(12).reshape(3, 4), Window(2, 5, 3, 4))
    shape = Cutter(3, keep_dendrites=False).measure(profile)
    copy, same = pickle.loads(pickle.dumps((profile, shape)))
    np.testing.assert_array_equal(copy.values, profile.values)
    assert (copy.window, same.centre, same.solidity) == (profile.window, shape.centre, shape.solidity)


@pytest.mark.parametrize("top", [-9, 1, 4, 30])
@pytest.mark.parametrize("left", [0, 6, 30])
def test_another_window_shows_the_same_grid(top, left):
    grid = np.zeros((60, 60), np.float32)
    grid[13:18, 14:20] = np.random.default_rng(0).random((5, 6))
    profile = Profile(grid[13:18, 14:20], Window(13, 14, 5, 6))
    window = Window(10 + top, 10 + left, 7, 9)
    np.testing.assert_array_equal(profile.within(window), grid[window.slices])


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_a_cell_is_its_profile_interpolated_and_cut_at_the_frames_edge(size):
    values = np.zeros((6, 7), np.float32)
    values[2:, 1:5] = np.random.default_rng(size).uniform(0.2, 1, (4, 4))
    binning = Binning((9 * size - size // 2, 20 * size), size)
    cell = binning.cell_of(Profile(values, Window(3, 2, 6, 7)), id=0, quality=1)
    expected = np.zeros((9 * size, 20 * size))
    expected[3 * size :, 2 * size : 9 * size] = ndimage.zoom(
        values, size, order=1, mode="nearest", grid_mode=True
    )
    expected = expected[: binning.frame_shape[0]]
    np.testing.assert_allclose(cell.image(), expected / expected.max(), atol=1e-5)
    assert not cell.weights.flags.writeable
