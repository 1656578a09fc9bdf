"""Simulated traces with known spikes, and many traces stepped through a detector at once."""

from collections import defaultdict

import numpy as np
from scipy import signal

import oasis_rt as rt


def calcium(spikes, frame_rate, *, decay_time=0.5, rise_time=0.0):
    """The response to spike counts along the last axis; one spike peaks at 1."""
    poles = np.exp(-1 / (frame_rate * np.array([decay_time, max(rise_time, 1e-9)])))
    peak = signal.lfilter(
        [1], np.poly(poles), signal.unit_impulse(int(frame_rate * (1 + decay_time)) + 1)
    ).max()
    return signal.lfilter([1 / peak], np.poly(poles), spikes)


def demixed_traces(n, seconds, *, seed=0):
    """Traces in noise units as demixing leaves them at 30 Hz, and their spike counts.

    Sparse bursts, single spikes 2 to 12 high, slow neuropil, and 6% of a neighbour.
    """
    rng = np.random.default_rng(seed)
    shape = (n, 30 * seconds)
    spikes = (rng.random(shape) < rng.lognormal(np.log(0.15), 0.7, (n, 1)) / 30) * rng.geometric(0.6, shape)
    cells = np.array([calcium(row, 30, decay_time=rng.uniform(0.3, 0.7), rise_time=0.03) for row in spikes])
    cells *= np.clip(rng.lognormal(np.log(5.5), 0.45, (n, 1)), 2, 12)
    neuropil = 0.3 * signal.lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], rng.standard_normal(shape))
    return cells + 0.06 * np.roll(cells, 1, axis=0) + neuropil + rng.standard_normal(shape), spikes


def fire(detector, traces):
    """Where the detector fires, shaped like the (neurons, frames) traces."""
    return np.array([detector.step(samples).fired for samples in np.ascontiguousarray(traces.T)]).T


def infer(detector, traces):
    """Where the detector fires, and OASIS's spikes at the frames that they describe."""
    steps = [detector.step(samples) for samples in np.ascontiguousarray(traces.T)]
    late = np.hstack([np.transpose([step.deconvolved for step in steps]), detector.pending()])
    return np.transpose([step.fired for step in steps]), late[:, detector.lag :]


def deconvolved(detector, traces):
    return infer(detector, traces)[1]


def score_recordings(scorer, data_sets, make_detector=rt.SpikeDetector, **settings):
    """The mean trigger scores, and OASIS's correlation `r`, of each data set.

    A recording is (trace, frame rate, spike times). Those whose frame rates round to the same whole number
    share a detector at that rate.
    """
    groups, scores = defaultdict(list), defaultdict(list)
    for name, recordings in data_sets.items():
        for recording in recordings:
            groups[round(recording[1])].append((name, *recording))
    for frame_rate, group in groups.items():
        traces = np.full((len(group), max(trace.size for _, trace, _, _ in group)), np.nan)
        for row, (_, trace, _, _) in zip(traces, group, strict=True):
            row[: trace.size] = trace
        results = infer(make_detector(len(group), frame_rate=frame_rate, **settings), traces)
        for fired, estimate, (name, trace, rate, spikes) in zip(*results, group, strict=True):
            r = scorer.correlation(estimate[: trace.size], rate, spikes)
            scores[name].append(scorer.trigger_score(np.flatnonzero(fired), rate, spikes) | {"r": r})
    return {
        name: {key: np.nanmean([score[key] for score in scores[name]]) for key in scores[name][0]}
        for name in data_sets
    }


def recorded_data_sets(scorer, folder):
    return {path.stem: list(scorer.recordings(path)) for path in sorted(folder.glob("*.npz"))}


def demixed_f1(scorer, n, seconds, **settings):
    """The mean F1 on `demixed_traces`, with baseline and noise given as a pipeline gives them."""
    traces, spikes = demixed_traces(n, seconds)
    detector = rt.SpikeDetector(0, frame_rate=30, **settings)
    detector.add(n, baseline=0, noise=1)
    scores = [
        scorer.trigger_score(np.flatnonzero(fired), 30, (np.flatnonzero(counts) - 0.5) / 30)["f1"]
        for fired, counts in zip(fire(detector, traces), spikes, strict=True)
        if counts[330:].any()
    ]
    return np.mean(scores)
