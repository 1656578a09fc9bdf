"""Online OASIS inside the detector: its estimate, its trigger, glitches and known kinetics."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest

import oasis_rt as rt
from support import needs
from support.trigger_traces import calcium, deconvolved, fire, recorded_data_sets, score_recordings

SPIKES = np.arange(1800) % 150 == 120
both_triggers = pytest.mark.parametrize("trigger", ["kalman", "oasis"])


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def regular(n=8, size=12.0, **kinetics):
    return size * calcium(SPIKES, 30, **kinetics) + noise(n, SPIKES.size)


def ready(n, **settings):
    detector = rt.SpikeDetector(0, frame_rate=30, **settings)
    detector.add(n, baseline=0, noise=1)
    return detector


def test_recorded_neurons():
    scorer = needs.shared_tool("score_spikes")
    data_sets = recorded_data_sets(scorer, needs.shared_file("data/paired"))
    scores = score_recordings(scorer, data_sets, trigger="oasis").values()
    assert np.mean([score["r"] for score in scores]) >= 0.80
    assert np.mean([score["f1"] for score in scores]) >= 0.71


@pytest.mark.parametrize("frame_rate", [0.5, 4, 5, 7.5, 9, 10, 29.97, 30, 500])
def test_the_default_lag_is_at_most_a_fifth_of_a_second(frame_rate):
    assert 0.16 * frame_rate - 1 < rt.SpikeDetector(1, frame_rate=frame_rate).lag <= 0.2 * frame_rate


@pytest.mark.parametrize("lag", [None, 0, 1, 7, 40])
def test_a_spike_comes_out_after_the_lag_in_noise_units(lag):
    estimate = deconvolved(rt.SpikeDetector(8, frame_rate=30, lag=lag), 300 + 7 * regular(size=20))
    assert estimate[:, SPIKES].mean() == pytest.approx(20, rel=0.15)
    assert estimate.min() >= 0 and estimate[:, ~SPIKES].max() < estimate[:, SPIKES].min()


@pytest.mark.parametrize(
    ("frame_rate", "rise_time", "loss"), [(30, 0, 0.02), (30, 0.06, 0.05), (120, 0.06, 0.08)]
)
def test_it_is_nearly_as_good_as_the_exact_offline_fit_with_the_true_kinetics(frame_rate, rise_time, loss):
    scorer = needs.shared_tool("score_spikes")
    spikes = np.random.default_rng(1).random((8, 80 * frame_rate)) < 0.5 / frame_rate
    traces = 5 * calcium(spikes, frame_rate, decay_time=1, rise_time=rise_time) + noise(*spikes.shape)
    offline = rt.deconvolve(traces, frame_rate=frame_rate, decay_time=1, rise_time=rise_time, baseline=0)
    online, exact = (
        np.mean(
            [
                scorer.correlation(row, frame_rate, (np.flatnonzero(true) - 0.5) / frame_rate)
                for row, true in zip(estimate, spikes, strict=True)
            ]
        )
        for estimate in (deconvolved(rt.SpikeDetector(8, frame_rate=frame_rate), traces), offline.spikes)
    )
    assert online > exact - loss


@pytest.mark.parametrize("rise_time", [0, 0.04, 0.08])
def test_the_rise_is_learnt(rise_time):
    detector = rt.SpikeDetector(8, frame_rate=30)
    fire(detector, regular(size=20, decay_time=1.2, rise_time=rise_time))
    assert np.median(detector.rise_time) == pytest.approx(rise_time, abs=0.02)


def test_scale_and_offset_change_nothing():
    traces = regular(size=4)[:, :900]
    plain, changed = (rt.SpikeDetector(8, frame_rate=30, trigger="oasis") for _ in range(2))
    for samples in traces.T:
        expected, result = plain.step(samples), changed.step(100 * samples + 1000)
        assert np.array_equal(result.fired, expected.fired)
        assert np.allclose(result.deconvolved, expected.deconvolved, atol=1e-6)


def test_a_detection_still_unpacks_as_four_arrays_and_keeps_its_estimate():
    detection = ready(2).step([0, 1])
    fired, _, _, _ = detection
    assert fired is detection.fired
    assert np.array_equal(pickle.loads(pickle.dumps(detection)).deconvolved, detection.deconvolved)


@both_triggers
def test_adding_and_removing_leaves_the_others_alone(trigger):
    traces = regular(40, size=4)[:, :700]
    settings = {"frame_rate": 30, "trigger": trigger}
    detector = rt.SpikeDetector(35, **settings)
    fire(detector, traces[:35, :272])  # a spike is undecided
    detector.remove([0, 17, 34])
    detector.add(5)
    kept = np.delete(np.arange(35), [0, 17, 34])
    old, new = rt.SpikeDetector(32, **settings), rt.SpikeDetector(5, **settings)
    fire(old, traces[kept, :272])
    for samples in traces.T[272:]:
        result = detector.step(samples[np.r_[kept, 35:40]])
        parts = old.step(samples[kept]), new.step(samples[35:])
        assert np.array_equal(result.deconvolved, np.concatenate([part.deconvolved for part in parts]))
        assert np.array_equal(result.fired, np.concatenate([part.fired for part in parts]))


@both_triggers
def test_a_transient_under_way_in_a_new_neuron_is_no_spike(trigger):
    traces = (20 * calcium(np.isin(np.arange(90), [0, 45]), 30) + noise(16, 90))[:, 3:]
    estimate, fired = deconvolved(ready(16), traces), fire(ready(16, trigger=trigger), traces)
    assert estimate[:, :42].max() < 4 and estimate[:, 42].min() > 14
    assert fired[:, 42].all() and fired.sum() <= 17


@pytest.mark.parametrize("lag", [0, 5, 12])
@pytest.mark.parametrize("count", [0, 1, 5, 6, 9, 40])
def test_skipping_equals_missing_samples_and_loses_no_spike(count, lag):
    traces = regular()
    skipping = rt.SpikeDetector(8, frame_rate=30, lag=lag)
    fire(skipping, traces[:, :422])
    stepping, pending = copy.deepcopy(skipping), skipping.pending()
    decided = skipping.skip(count)
    stepped = np.reshape([stepping.step(np.full(8, np.nan)).deconvolved for _ in range(count)], (count, 8)).T
    assert np.array_equal(decided, stepped[:, :lag]) and np.array_equal(decided, pending[:, :count])
    assert not stepped[:, lag:].any()
    assert lag == 0 or pending[:, -2].min() > 8
    after = traces[:, 422 + count : 700]
    np.testing.assert_allclose(deconvolved(skipping, after), deconvolved(stepping, after), atol=0.5)


@pytest.mark.parametrize(("count", "is_reported"), [(3, True), (12, False)])
def test_a_spike_in_a_gap_goes_to_the_next_sample_unless_it_is_too_old(count, is_reported):
    traces = regular(size=20)[:, :500]
    traces[:, 420 : 420 + count] = np.nan
    estimate = deconvolved(rt.SpikeDetector(8, frame_rate=30), traces)
    assert not estimate[:, 420 : 420 + count].any()
    assert ((estimate[:, 420 + count : 430 + count].max(axis=1) > 8) == is_reported).all()


@both_triggers
@pytest.mark.parametrize(
    "mishap",
    [
        pytest.param(1000.0 * (np.arange(1800) >= 630), id="step up"),
        pytest.param(-100.0 * (np.arange(1800) >= 630), id="step down"),
        pytest.param(1e6 * (np.arange(1800) == 630), id="one bright frame"),
        pytest.param(1e6 * np.isin(np.arange(1800), [630, 631]), id="two bright frames"),
        pytest.param(200 * np.exp(-np.arange(1800) / 3000), id="bleaching"),
    ],
)
def test_spikes_are_found_again_after_a_mishap(mishap, trigger):
    traces, later = regular() + mishap, np.arange(1800) >= 700
    estimate = deconvolved(rt.SpikeDetector(8, frame_rate=30), traces)
    assert estimate[:, SPIKES & later].min() > 6 and estimate[:, ~SPIKES & later].max() < 5
    fired = fire(rt.SpikeDetector(8, frame_rate=30, trigger=trigger), traces)
    assert fired[:, SPIKES & later].mean() > 0.95 and fired[:, ~SPIKES].sum() <= 5 * 8


def test_wild_input_leaves_the_estimate_finite():
    rng = np.random.default_rng(0)
    traces = noise(32, 1500) * 10.0 ** np.repeat(rng.integers(-90, 90, (32, 30)), 50, axis=1)
    traces[rng.random(traces.shape) < 0.1] = np.nan
    traces[0], traces[1] = 5, np.nan
    detector = rt.SpikeDetector(32, frame_rate=30, trigger="oasis")
    estimate = deconvolved(copy.deepcopy(detector), traces)
    assert np.isfinite(estimate).all() and estimate.min() >= 0
    assert not estimate[np.isnan(traces)].any() and not estimate[:2].any()
    assert not fire(detector, traces)[np.isnan(traces)].any()


def test_memory_does_not_grow_on_rising_input():
    detector = ready(200, trigger="oasis")
    tracemalloc.start()
    try:
        for frame in range(2000):
            detector.step(np.full(200, frame))
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < 10_000


@pytest.mark.parametrize("frame_rate", [2, 7.5, 30, 120])
@pytest.mark.parametrize("tolerated", [0.1, 0.5, 5])
def test_pools_fire_on_white_noise_no_more_than_tolerated(frame_rate, tolerated):
    detector = rt.SpikeDetector(
        64, frame_rate=frame_rate, false_triggers_per_minute=tolerated, trigger="oasis"
    )
    assert fire(detector, noise(64, 6000)).mean() * frame_rate * 60 <= 2 * tolerated


@pytest.mark.parametrize("frame_rate", [2, 7, 30, 120])
def test_pools_fire_once_for_each_clear_spike_and_give_its_size(frame_rate):
    spikes = np.zeros(40 * frame_rate, dtype=bool)
    spikes[10 * frame_rate :: 4 * frame_rate] = True
    traces = 12 * calcium(spikes, frame_rate, decay_time=0.7) + noise(16, spikes.size)
    detector = rt.SpikeDetector(16, frame_rate=frame_rate, trigger="oasis")
    fired, _, amplitude, _ = np.array([detector.step(samples) for samples in traces.T]).swapaxes(0, 1)
    assert fired[spikes].mean() > 0.95 and fired[~spikes].sum() < 16
    assert np.array_equal(amplitude > 0, fired)
    assert amplitude[spikes][-3:].mean() == pytest.approx(12, rel=0.35)


@both_triggers
def test_among_known_glitches_a_bright_frame_does_not_fire_and_a_spike_does(trigger):
    glitches = np.arange(1800) % 75 == 10
    traces = regular(16) + 15 * glitches
    detector = rt.SpikeDetector(16, frame_rate=30, trigger=trigger)
    estimate, fired = deconvolved(copy.deepcopy(detector), traces)[:, 600:], fire(detector, traces)[:, 600:]
    assert not fired[:, glitches[600:]].any()
    assert np.roll(fired, -1, axis=1)[:, SPIKES[600:]].mean() > 0.95
    assert estimate[:, glitches[600:]].max() < 2


def test_known_glitches_do_not_deafen_a_strict_detector():
    traces = regular(16, size=20) + 15 * (np.arange(1800) % 75 == 10)
    fired = fire(rt.SpikeDetector(16, frame_rate=30, false_triggers_per_minute=0.002), traces)
    assert np.roll(fired, -1, axis=1)[:, 600:][:, SPIKES[600:]].mean() > 0.95


@pytest.mark.parametrize(("trigger", "most"), [("kalman", 1.5), ("oasis", 4)])
def test_heavy_tailed_noise_seldom_fires(trigger, most):
    traces = np.random.default_rng(0).standard_t(3, (32, 5400))
    assert fire(rt.SpikeDetector(32, frame_rate=30, trigger=trigger), traces).mean() * 1800 < most


def test_spikes_that_last_one_slow_frame_are_not_taken_for_glitches():
    spikes = np.arange(1000) % 20 == 19
    traces = 15 * calcium(spikes, 5, decay_time=0.1) + noise(8, 1000)
    assert fire(rt.SpikeDetector(8, frame_rate=5), traces)[:, spikes].mean() > 0.95


def test_an_indicator_stands_for_its_times():
    named, timed = ready(8, indicator="GCaMP6s"), ready(8, decay_time=1.2, rise_time=0.06)
    assert named.decay_time == pytest.approx(1.2) and named.rise_time == pytest.approx(0.06)
    traces = regular(decay_time=1.2, rise_time=0.06)[:, :600]
    assert np.array_equal(deconvolved(named, traces), deconvolved(timed, traces))
    assert named.rise_time == pytest.approx(0.06)


@both_triggers
def test_a_slow_transient_fires_about_once_if_its_times_are_given(trigger):
    spikes = np.arange(1600) % 200 == 100
    traces = 25 * calcium(spikes, 4, decay_time=8, rise_time=2) + noise(16, 1600)
    detector = rt.SpikeDetector(16, frame_rate=4, decay_time=8, rise_time=2, trigger=trigger)
    fired = fire(detector, traces)
    assert np.mean([fired[:, t : t + 16].any(axis=1) for t in np.flatnonzero(spikes)]) > 0.95
    assert fired.sum() < 1.5 * 16 * spikes.sum()


@pytest.mark.parametrize(
    ("settings", "error", "cause"),
    [
        ({"trigger": "OASIS "}, ValueError, '"kalman" or "oasis"'),
        ({"lag": -1}, ValueError, "lag"),
        ({"lag": 0.2}, TypeError, "lag"),
        ({"lag": 10**9}, ValueError, "at most 1000"),
        ({"indicator": "GFP"}, ValueError, "Unknown indicator"),
        ({"indicator": "GCaMP6s", "decay_time": 1}, ValueError, "only one"),
        ({"rise_time": 0.1}, ValueError, "needs decay_time"),
        ({"decay_time": 0}, ValueError, "decay_time"),
        ({"decay_time": 0.1, "rise_time": 1}, ValueError, "must not exceed"),
        ({"decay_time": 400}, ValueError, "seconds"),
    ],
)
def test_bad_settings_are_named(settings, error, cause):
    with pytest.raises(error, match=cause):
        rt.SpikeDetector(2, frame_rate=30, **settings)
