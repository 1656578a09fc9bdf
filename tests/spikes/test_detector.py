import copy

import numpy as np
import pytest

import oasis_rt as rt
from support import needs
from support.trigger_traces import calcium, demixed_f1, fire, recorded_data_sets, score_recordings

SECONDS = np.arange(1800) / 30
SPIKES = np.arange(1800) % 150 == 120  # every 5 s, from 4 s on


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def regular(n=8, size=8.0, **kinetics):
    return size * calcium(SPIKES, 30, **kinetics) + noise(n, SPIKES.size)


def during(start, end=np.inf):
    return (start <= SECONDS) & (end > SECONDS)


def hits_and_false(traces):
    """Per neuron: spikes of SPIKES that were answered within two frames, and all other triggers."""
    fired = fire(rt.SpikeDetector(len(traces), frame_rate=30), traces)
    hits = sum(np.roll(fired, -delay, axis=1)[:, SPIKES] for delay in range(3)).sum()
    return hits / len(traces), (fired.sum() - hits) / len(traces)


def test_recorded_neurons():
    scorer = needs.shared_tool("score_spikes")
    scores = score_recordings(scorer, recorded_data_sets(scorer, needs.shared_file("data/paired"))).values()
    assert np.mean([score["f1"] for score in scores]) >= 0.74
    assert np.mean([score["precision"] for score in scores]) >= 0.75
    assert np.mean([score["delay_ms"] for score in scores]) <= 60
    assert min(score["f1"] for score in scores) >= 0.45


def test_demixed_traces():
    assert demixed_f1(needs.shared_tool("score_spikes"), 96, 100) >= 0.92


@pytest.mark.parametrize("frame_rate", [2, 7.5, 30, 500])
@pytest.mark.parametrize("tolerated", [0.1, 0.5, 5])
def test_white_noise_fires_no_more_than_tolerated(frame_rate, tolerated):
    detector = rt.SpikeDetector(64, frame_rate=frame_rate, false_triggers_per_minute=tolerated)
    fired = fire(detector, noise(64, 6000))
    assert fired.mean() * frame_rate * 60 <= 2 * tolerated


def test_more_tolerance_catches_more_small_spikes():
    traces = regular(32, size=2.5)
    answers = np.convolve(SPIKES, np.ones(6))[: SPIKES.size] > 0
    few, more, most = (
        fire(rt.SpikeDetector(32, frame_rate=30, false_triggers_per_minute=rate), traces)[:, answers].sum()
        for rate in (0.02, 0.5, 10)
    )
    assert few < more < most


@pytest.mark.parametrize("frame_rate", [2, 7, 30, 120, 500])
def test_each_clear_spike_fires_once_on_its_own_frame(frame_rate):
    spikes = np.zeros(40 * frame_rate, dtype=bool)
    spikes[10 * frame_rate :: 4 * frame_rate] = True
    traces = 12 * calcium(spikes, frame_rate, decay_time=0.7) + noise(16, spikes.size)
    fired = fire(rt.SpikeDetector(16, frame_rate=frame_rate), traces)
    assert fired[:, spikes].mean() > 0.95
    assert fired[:, ~spikes].sum() < 16


@pytest.mark.parametrize(("scale", "offset"), [(100, 0), (1, 1000), (1e-9, -1e-6), (1e12, 3e15)])
def test_scale_and_offset_change_nothing(scale, offset):
    traces = regular(size=4)
    plain, changed = rt.SpikeDetector(8, frame_rate=30), rt.SpikeDetector(8, frame_rate=30)
    for samples in traces.T[:900]:
        expected, result = plain.step(samples), changed.step(scale * samples + offset)
        assert np.array_equal(result.fired, expected.fired)
        assert np.allclose(result.spikes, expected.spikes, atol=1e-6)


@pytest.mark.parametrize("decay_time", [0.15, 0.5, 1.5])
def test_baseline_noise_and_decay_are_learnt(decay_time):
    detector = rt.SpikeDetector(8, frame_rate=30)
    assert not detector.ready.any() and np.isnan(detector.noise).all()
    fire(detector, 200 + 5 * regular(size=15, decay_time=decay_time))
    assert np.median(detector.baseline) == pytest.approx(200, abs=5)
    assert np.median(detector.noise) == pytest.approx(5, rel=0.1)
    assert np.median(detector.decay_time) == pytest.approx(decay_time, rel=0.2)


def test_sizes_are_in_noise_units():
    detector = rt.SpikeDetector(8, frame_rate=30)
    results = [detector.step(samples) for samples in 50 * regular(size=10).T]
    fired, spikes, amplitude, level = np.array(results).swapaxes(0, 1)
    for size in (spikes, amplitude, level):
        assert size[SPIKES].mean() == pytest.approx(10, rel=0.15)
    assert spikes.min() >= 0 and spikes[~SPIKES].mean() < 0.05
    assert np.array_equal(amplitude > 0, fired)


@pytest.mark.parametrize(
    ("traces", "least_hits", "most_false"),
    [
        pytest.param(regular() + 200 * np.exp(-SECONDS / 100), 11.5, 1, id="bleaching"),
        pytest.param(regular() + SECONDS, 11.5, 1, id="rising baseline"),
        pytest.param(regular() + 1000 * during(21), 11.5, 4, id="step up"),
        pytest.param(regular() - 100 * during(21), 11.5, 1, id="step down"),
        pytest.param((regular() + 500) * ~during(20, 23), 11.5, 1, id="blank frames"),
        pytest.param((regular() + 500) * during(5.5), 10.5, 1, id="constant at first"),
        pytest.param(regular() - 1000 * (SECONDS == 21), 11.5, 1, id="one dark frame"),
        pytest.param(regular() + 1e6 * (SECONDS == 21), 11.5, 2, id="one bright frame"),
        pytest.param(np.minimum(regular() + 300 * during(21, 23), 40), 11.5, 3, id="saturation"),
        pytest.param(regular() * (1 + 9 * during(21)), 11, 15, id="gain raised"),
        pytest.param(regular() / (1 + 9 * during(21)), 10, 1, id="gain lowered"),
        pytest.param(regular(size=1000), 12, 2, id="very bright"),
        pytest.param(np.where(noise(8, 1800, seed=1) > 1, np.nan, regular()), 11.5, 1, id="missing samples"),
    ],
)
def test_mishaps(traces, least_hits, most_false):
    hits, false = hits_and_false(traces)
    assert hits >= least_hits
    assert false <= most_false


@pytest.mark.parametrize("value", [0.0, 1234.5, np.nan, np.inf, 1e308])
def test_a_dead_trace_never_fires_nor_spoils_its_neighbour(value):
    traces = regular(2)[:, :600]
    traces[0] = value
    fired = fire(rt.SpikeDetector(2, frame_rate=30), traces)
    assert not fired[0].any()
    assert np.array_equal(fired[1:], fire(rt.SpikeDetector(1, frame_rate=30), traces[1:]))


def test_wild_input_leaves_results_finite_and_missing_samples_never_fire():
    rng = np.random.default_rng(0)
    traces = noise(32, 1500) * 10.0 ** np.repeat(rng.integers(-30, 30, (32, 30)), 50, axis=1)
    traces[rng.random(traces.shape) < 0.1] = np.nan
    detector = rt.SpikeDetector(32, frame_rate=30)
    for samples in traces.T:
        result = detector.step(samples)
        assert not result.fired[np.isnan(samples)].any()
        assert np.isfinite(result.spikes).all() and result.spikes.min() >= 0
    assert np.isfinite(detector.baseline).all() and np.isfinite(detector.noise).all()


@pytest.mark.parametrize("frames_into_transient", [0, 2, 10])
def test_a_neuron_added_in_a_transient_ignores_it_and_is_ready_at_once(frames_into_transient):
    spikes = np.isin(np.arange(90), [0, 45])
    traces = (15 * calcium(spikes, 30, rise_time=0.03) + noise(32, 90))[:, frames_into_transient:]
    detector = rt.SpikeDetector(0, frame_rate=30)
    detector.add(32, baseline=0, noise=1)
    fired = fire(detector, traces)
    assert fired[:, 45 - frames_into_transient].all()
    assert fired.sum() <= 33
    assert np.abs(detector.baseline.mean()) < 0.5


def test_adding_and_removing_leaves_the_others_alone():
    traces = regular(40, size=4)[:, :900]
    detector = rt.SpikeDetector(35, frame_rate=30)
    fire(detector, traces[:35, :300])
    detector.remove([0, 17, 34])
    detector.add(5)
    kept = np.delete(np.arange(35), [0, 17, 34])
    fired = fire(detector, traces[np.r_[kept, 35:40], 300:])
    assert np.array_equal(fired[:32], fire(rt.SpikeDetector(32, frame_rate=30), traces[kept])[:, 300:])
    assert np.array_equal(fired[32:], fire(rt.SpikeDetector(5, frame_rate=30), traces[35:, 300:]))


@pytest.mark.parametrize("count", [1, 3])
def test_a_spike_in_a_short_gap_fires_on_return(count):
    traces = regular(size=12)
    detector = rt.SpikeDetector(8, frame_rate=30)
    fire(detector, traces[:, :420])
    stepping = copy.deepcopy(detector)
    detector.skip(count)
    fire(stepping, np.full((8, count), np.nan))
    result = detector.step(traces[:, 420 + count])
    assert result.fired.all()
    assert np.array_equal(result, stepping.step(traces[:, 420 + count]))


@pytest.mark.parametrize("count", [12, 10**30])
def test_a_spike_in_a_long_gap_is_too_old_to_fire(count):
    traces = regular(size=20)
    detector = rt.SpikeDetector(8, frame_rate=30)
    fire(detector, traces[:, :420])
    detector.skip(count)
    assert not fire(detector, traces[:, 432:462]).any()
    assert fire(detector, traces[:, 462:571])[:, -1].all()


@pytest.mark.parametrize("dtype", [np.int16, np.uint16, np.float32])
def test_any_real_strided_read_only_input_is_taken(dtype):
    traces = np.round(1000 + 10 * regular(3)[:, :300])
    typed = traces.astype(dtype)
    typed.flags.writeable = False
    detector = rt.SpikeDetector(3, frame_rate=30)
    fired = np.array([detector.step(samples).fired for samples in typed.T]).T
    assert fired.any() and np.array_equal(fired, fire(rt.SpikeDetector(3, frame_rate=30), traces))


def test_a_masked_value_is_missing():
    detector = rt.SpikeDetector(0, frame_rate=30)
    detector.add(2, baseline=0, noise=1)
    detector.step([0, 0])
    assert detector.step(np.ma.array([20, 20], mask=[True, False])).fired.tolist() == [False, True]


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda d: rt.SpikeDetector(-1, frame_rate=30), ValueError, "n must"),
        (lambda d: rt.SpikeDetector(1, frame_rate=0), ValueError, "frame_rate"),
        (lambda d: rt.SpikeDetector(1, frame_rate=30, false_triggers_per_minute=0), ValueError, "false_trig"),
        (lambda d: d.step([1.0]), ValueError, "2 neurons"),
        (lambda d: d.step([1j, 2j]), TypeError, "real numbers"),
        (lambda d: d.add(baseline=0), ValueError, "both"),
        (lambda d: d.add(baseline=0, noise=0), ValueError, "noise"),
        (lambda d: d.remove([0.5]), TypeError, "indices"),
        (lambda d: d.skip(-1), ValueError, "count"),
    ],
)
def test_bad_calls_are_named(call, error, cause):
    detector = rt.SpikeDetector(2, frame_rate=30)
    with pytest.raises(error, match=cause):
        call(detector)
    assert detector.n == 2


def test_a_very_strict_setting_still_catches_large_spikes():
    detector = rt.SpikeDetector(50, frame_rate=30, false_triggers_per_minute=1e-3)
    fired = np.array([detector.step(values).fired for values in regular(50, size=14.0).T])
    assert all(fired[t : t + 6].any(axis=0).all() for t in np.flatnonzero(SPIKES))


def test_a_neuron_added_as_silent_fires_less_on_noise_and_as_well_on_a_spike():
    rng, counts = np.random.default_rng(0), {}
    samples = rng.standard_normal((300, 2000))
    for silent in (False, True):
        detector = rt.SpikeDetector(0, frame_rate=30)
        detector.add(2000, baseline=0, noise=1, silent=silent)
        counts[silent] = sum(detector.step(values).fired.sum() for values in samples)
        assert detector.step(8 + rng.standard_normal(2000)).fired.mean() > 0.99
    assert counts[True] < counts[False] / 2
