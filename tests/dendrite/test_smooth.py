import numpy as np
import pytest

from oasis_rt import dendrite
from support import needs
from support.dendrites import (
    BURSTS,
    CONDITIONS,
    PYRAMIDAL_CELL,
    random_tree,
    simulate,
    simulate_burst,
    streamed,
)

pytestmark = pytest.mark.filterwarnings("error")
TREE = random_tree(200, step=3)


def smooth(*table, **settings):
    return dendrite.smooth(TREE, *table, frame_rate=50, **settings)


def as_on_the_pyramidal_cell(local_rate=2, **condition):
    """That cell is eight times as long, so it has eight times the local events."""
    return simulate(TREE, sites=10, local_rate=local_rate / 8, **condition)


@pytest.fixture(scope="module")
def data():
    return simulate(TREE, n_frames=150, sites=8, global_rate=2)


@pytest.fixture(scope="module")
def fit(data):
    return smooth(*data.table)


@pytest.fixture(scope="module")
def tree():
    return dendrite.Tree.from_swc(needs.shared_file(PYRAMIDAL_CELL))


def test_on_the_pyramidal_cell_it_beats_the_simple_smoother_and_the_stream_keeps_up(tree):
    data = simulate(tree, n_frames=250, baseline=1, seed=11)
    fit = dendrite.smooth(tree, *data.table, frame_rate=50)
    assert fit.calcium.shape == (250, 3783)
    assert data.error(fit.calcium) < 2 / 3 * data.simple_error()
    assert data.error(streamed(dendrite.Stream(fit, lag=10), data)) < 1.25 * data.error(fit.calcium)


def test_so_it_does_on_a_short_busy_recording_and_a_stream_calibrated_there(tree):
    data = simulate_burst(tree)
    fit, limit = dendrite.smooth(tree, *data.table, frame_rate=50), 0.6 * data.simple_error()
    assert data.error(fit.calcium) < limit
    assert data.error(streamed(dendrite.Stream(fit, lag=10), data)) < limit


@pytest.mark.parametrize("name", ["usual", "clean", "30 events, no rest", "scattered"])
def test_events_of_an_unknown_shape_do_not_trade_baseline_for_decay(tree, name):
    data = simulate_burst(tree, **BURSTS[name])
    fit = dendrite.smooth(tree, *data.table, frame_rate=50)
    assert fit.baseline.mean() == pytest.approx(data.baseline, abs=data.noise / 4)
    assert fit.decay_time == pytest.approx(data.decay_time, rel=0.06)


@pytest.mark.parametrize("name", CONDITIONS)
def test_parameters_are_recovered(name):
    data = as_on_the_pyramidal_cell(n_frames=400, **CONDITIONS[name])
    fit = smooth(*data.table)
    assert fit.noise == pytest.approx(data.noise, rel=0.15)
    assert fit.decay_time == pytest.approx(data.decay_time, rel=0.25)
    floor = data.truth[50:].min()  # calcium that never goes away cannot be told from baseline
    slack = 0.3 * data.noise + 0.1 * data.truth.mean()
    assert -slack < fit.baseline.mean() - data.baseline < slack + floor


def test_sites_that_are_measured_often_get_their_own_baselines():
    data = as_on_the_pyramidal_cell(n_frames=300, fixed_sites=True)
    frames, nodes, values = data.table
    offsets = np.random.default_rng(0).uniform(5, 10, len(TREE))
    fit = smooth(frames, nodes, values + offsets[nodes])
    np.testing.assert_allclose(fit.baseline[nodes], offsets[nodes], atol=0.5 * data.noise)
    np.testing.assert_allclose(fit.calcium, smooth(*data.table).calcium, atol=0.2 * data.noise)


def test_a_long_recording_is_calibrated_where_something_happens():
    data = simulate(TREE, n_frames=300, sites=20, decay_time=0.2)
    silence = simulate(TREE, n_frames=2000, sites=20, global_rate=0, local_rate=0, seed=1)
    table = map(np.concatenate, zip(silence.table, (data.table[0] + 2000, *data.table[1:]), strict=True))
    assert smooth(*table).decay_time == pytest.approx(0.2, rel=0.2)


def test_noise_alone_gives_almost_no_calcium():
    data = simulate(TREE, n_frames=300, sites=10, global_rate=0, local_rate=0, baseline=3)
    assert data.error(smooth(*data.table).calcium) < 0.05 * data.noise


@pytest.mark.parametrize("level", [0, 0.1, 7e5])
def test_constant_values_give_none(data, level):
    fit = smooth(*data.table[:2], np.full(data.measured.size, level))
    np.testing.assert_allclose(fit.calcium, 0, atol=1e-9)
    np.testing.assert_allclose(fit.baseline, level)


def test_values_without_noise_are_followed():
    data = simulate(TREE, n_frames=100, sites=10, noise=0, global_rate=2, local_rate=0)
    assert data.error(smooth(*data.table).calcium) < 0.02


@pytest.mark.parametrize(("scale", "shift"), [(100, 1000), (1e-9, 0)])
def test_units_do_not_matter(data, fit, scale, shift):
    frames, nodes, values = data.table
    np.testing.assert_allclose(
        smooth(frames, nodes, scale * values + shift).calcium / scale, fit.calcium, atol=0.02
    )


def test_order_and_missing_values_do_not_matter(data, fit):
    extra = [3, 4, 5], [0, 0, 0], [np.nan, np.inf, -np.inf]
    order = np.random.default_rng(0).permutation(data.measured.size + 3)
    table = [np.append(*pair)[order] for pair in zip(data.table, extra, strict=True)]
    kept = [column.copy() for column in table]
    np.testing.assert_array_equal(smooth(*table).calcium, fit.calcium)
    np.testing.assert_array_equal(table, kept)


def test_calcium_decays_through_frames_without_measurements(data):
    frames, nodes, values = data.table
    fit = smooth(frames, nodes, np.ma.masked_where(frames >= 120, values), n_frames=160)
    assert len(fit.calcium) == 160
    assert fit.calcium[119].max() > 0
    np.testing.assert_allclose(fit.calcium[159], fit.calcium[119] * fit.g**40)


def test_given_parameters_are_kept(data):
    baseline = np.linspace(0, 0.01, len(TREE))
    fit = smooth(*data.table, noise=0.3, baseline=baseline, indicator="GCaMP6f", sparsity=2.2, spacing=35)
    assert (fit.noise, fit.decay_time, fit.sparsity, fit.spacing) == pytest.approx((0.3, 0.4, 2.2, 35))
    np.testing.assert_array_equal(fit.baseline, baseline)


def test_known_stimuli_help_with_faint_responses():
    data = simulate(TREE, n_frames=400, sites=4, noise=1, local_rate=0)
    settings = {"noise": 1, "baseline": 0, "decay_time": 0.5}
    told = smooth(*data.table, stimulus_times=data.global_frames / 50, **settings)
    assert data.error(told.calcium) < 0.85 * data.error(smooth(*data.table, **settings).calcium)


def test_a_branch_without_sites_stays_within_bounds():
    cable = dendrite.Tree(np.arange(-1, 299), lengths=2)
    data = simulate(cable, n_frames=200, sites=30, local_rate=6)
    frames, nodes, values = data.table
    fit = dendrite.smooth(cable, frames, nodes, np.where(nodes < 100, values, np.nan), frame_rate=50)
    assert fit.calcium[:, 100:].max() < data.truth.max()


def test_a_handful_of_measurements_gives_a_warning_and_a_result():
    with pytest.warns(UserWarning, match="3 measurements are too few"):
        assert np.isfinite(smooth([0, 1, 4], [5, 5, 9], [0, 1, 0.5]).calcium).all()


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (([0, 1], [0, 200], [1, 1]), {}, r"nodes\[1\] is 200, which is unknown"),
        (([0, 1], [-1, 0], [1, 1]), {}, r"nodes\[0\] is -1"),
        (([0, 0.02], [0, 0], [1, 1]), {}, r"frames\[1\] is 0.02, which is not a frame"),
        (([0, 5], [0, 0], [1, 1]), {"n_frames": 5}, "from 0 to 4"),
        (([0, 1], [0], [1, 1]), {}, "shapes differ"),
        (([], [], []), {}, "the arrays are empty"),
        (([0], [0], [np.nan]), {}, "no value is finite"),
        (([0], [0], [1]), {"g": 1.0}, "below 1"),
        (([0], [0], [1]), {"g": 0.9, "decay_time": 1}, "only one of"),
        (([0], [0], [1]), {"lam": 1, "sparsity": 1}, "not both"),
        (([0], [0], [1]), {"spacing": 0}, "spacing must be positive"),
        (([0], [0], [1]), {"baseline": [1, 2]}, "one for each of the 200 nodes"),
        (([0], [0], [1]), {"stimulus_times": [3]}, "outside the recording"),
    ],
)
def test_bad_input_names_the_cause(table, settings, message):
    with pytest.raises(ValueError, match=message):
        smooth(*table, **settings)
