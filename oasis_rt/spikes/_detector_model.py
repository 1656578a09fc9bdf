"""What the spike detector assumes of any neuron, and the same in the per-frame terms of its kernel."""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

from oasis_rt.spikes.kinetics import Slowness

DEFAULT_FALSE_TRIGGERS_PER_MINUTE = 0.5
_LARGEST_DECAY = 0.7  # per frame; calcium that vanished faster could not be told from noise
_LONGEST_DECAY_TIME = 60.0  # a longer one was most likely meant in milliseconds
_KNOWN_RANGE = 3.0  # the factor by which a preparation's decay may differ from the time that was given


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Times are in seconds, rates in hertz, and sizes in noise units at 30 Hz."""

    warm_up: float = 2.0
    refractory: float = 0.125
    longest_gap: float = 0.25  # a spike hidden by a longer gap is too old to answer
    memory: float = 15.0  # of what is learnt
    long_memory: float = 60.0  # of what is learnt from rare events: the rise, and the chance of a glitch

    # Where learning starts, and its limits.
    decay_time: float = 0.7
    shortest_decay_time: float = 0.07
    longest_decay_time: float = 3.0
    baseline_time: float = 1.0  # over which the baseline is averaged
    shortest_baseline_time: float = 0.3
    longest_baseline_time: float = 5.0
    drift_gain: float = 0.5  # share of the mean unforeseen change that is taken as a steady slope
    event_rate: float = 0.08
    least_event_rate: float = 0.025
    size: float = 7.0
    least_size: float = 1.3
    largest_size: float = 20.0
    shot: float = 0.04  # noise variance added per noise unit of calcium, over that at the baseline

    # How firmly the starting values are held: 1 / the variance of their logarithms.
    decay_evidence: float = 8.0
    size_evidence: float = 3.0
    baseline_time_evidence: float = 6.0
    shot_evidence: float = 8.0
    event_rate_evidence: float = 4.0  # seconds of observation
    glitch_evidence: float = 15.0  # seconds without a glitch
    decay_doubt: float = 5.0  # an error in the decay repeats in every frame, so it counts this many times

    # The shape of an event. Sizes here are shares of the neuron's typical spike.
    active_time: float = 0.18  # for which a spike makes more rise and more spikes likely
    burst_rate: float = 5.0  # of those further spikes
    late_rise: float = 1.5  # per second
    late_rise_variance: float = 3.5  # per second
    size_spread: float = 0.4
    size_tail: float = 0.25  # spread per unit by which a sample exceeds the typical spike
    step_spread: float = 0.07  # of the part of a jump that is a step of the baseline

    # The decision.
    answer_time: float = 0.7  # over which an unanswered spike loses its claim to a trigger
    overshoot: float = 2.0  # evidence passes a threshold by leaps, so noise crosses it this much less often
    false_share: float = 1.25  # tolerance added per event of the neuron, at the default setting
    glitch_rate: float = 1 / 600  # at which Gaussian noise leaps far enough to count as a glitch

    # OASIS.
    lag: float = 1 / 6
    longest_lag: float = 0.2  # to which whole frames may round it
    penalty: float = 2.0  # standard deviations of evidence that a spike needs
    rise_share: float = 0.08  # the longest rise time, over the decay time
    rise_evidence: float = 20.0  # the squared influx that halves the doubt about the rise
    pool_tests: float = 3.0  # noise passes a score z**2 in about this many times exp(-z**2 / 2) of frames

    # What the user knows; see `informed`.
    rise_time: float | None = None
    slowness: float = 1.0  # by which all times of an event are stretched


def informed(priors: Priors, decay_time: float, rise_time: float | None) -> Priors:
    """The priors for known kinetics. To a slow indicator, frames are as short ones are to a fast one."""
    if decay_time > _LONGEST_DECAY_TIME:
        raise ValueError(f"decay_time is in seconds, and at most {_LONGEST_DECAY_TIME:g}, not {decay_time:g}")
    slowness = Slowness.of((decay_time, rise_time))
    longer = slowness.decay / slowness.rise  # the baseline must just outlast the decay
    return replace(
        priors,
        slowness=slowness.rise,
        rise_time=rise_time,
        decay_time=decay_time,
        shortest_decay_time=decay_time / _KNOWN_RANGE,
        longest_decay_time=decay_time * _KNOWN_RANGE,
        baseline_time=priors.baseline_time * longer,
        shortest_baseline_time=priors.shortest_baseline_time * longer,
        longest_baseline_time=priors.longest_baseline_time * longer,
    )


def per_frame(priors: Priors, frame_rate: float, false_triggers_per_minute: float) -> dict[str, float]:
    """The members of the kernel's `Model`."""
    frame, dt = 1 / frame_rate, 1 / (frame_rate * priors.slowness)
    leniency = 2 * false_triggers_per_minute / (false_triggers_per_minute + DEFAULT_FALSE_TRIGGERS_PER_MINUTE)
    size_unit = min(math.sqrt(30 * dt), 2.5)  # a longer frame holds more photons
    return {
        "warm_up": max(round(priors.warm_up * frame_rate), 16),
        "refractory": math.floor(priors.refractory * priors.slowness * frame_rate),
        "longest_gap": max(math.floor(priors.longest_gap * frame_rate), 1),
        "rises_slowly": (priors.rise_time or 0) > priors.longest_gap,
        "keep": math.exp(-min(dt / priors.memory, 1 / 200)),  # at least 200 frames are remembered
        "stay_active": math.exp(-min(dt / priors.active_time, 10)),
        "stay_unanswered": math.exp(-dt / priors.answer_time),
        "burst_chance": min(priors.burst_rate * dt, 0.7),
        "least_spike_chance": priors.least_event_rate * dt,
        "false_chance": priors.overshoot * false_triggers_per_minute / 60 * dt,
        "false_share": priors.false_share * leniency,
        "first_size": priors.size * min(size_unit, 1),
        "least_size": priors.least_size * size_unit,
        "largest_size": priors.largest_size,
        "size_spread": priors.size_spread**2,
        "size_tail": priors.size_tail**2,
        "late_rise": priors.late_rise * min(dt, priors.active_time),
        "late_rise_variance": priors.late_rise_variance * min(dt, priors.active_time),
        "step_variance": priors.step_spread**2,
        "least_decay": min(frame / priors.longest_decay_time, _LARGEST_DECAY),
        "largest_decay": min(frame / priors.shortest_decay_time, _LARGEST_DECAY),
        "least_wander": wander(priors.longest_baseline_time, dt),
        "largest_wander": wander(priors.shortest_baseline_time, dt),
        "drift_gain": priors.drift_gain,
        "decay_evidence": priors.decay_evidence,
        "size_evidence": priors.size_evidence,
        "wander_evidence": priors.baseline_time_evidence,
        "shot_evidence": priors.shot_evidence,
        "decay_doubt": priors.decay_doubt,
        "first_shot": priors.shot,
        "keep_long": math.exp(-min(dt / priors.long_memory, 1 / 800)),
        "least_glitch": NormalDist().inv_cdf(min(priors.glitch_rate * frame, 1e-4) / 2) ** 2,
        "fastest_g": math.exp(-frame / priors.shortest_decay_time),
        "penalty": priors.penalty,
        "oldest_boundary": default_lag(priors, frame_rate),
        "pool_tests": priors.pool_tests,
        "rise_share": priors.rise_share,
        "rise_evidence": priors.rise_evidence,
        "given_rise": math.nan if priors.rise_time is None else given_rise(priors, frame),
    }


def default_lag(priors: Priors, frame_rate: float) -> int:
    frames = frame_rate * priors.slowness
    return min(round(priors.lag * frames), math.floor(priors.longest_lag * frames))


def given_rise(priors: Priors, frame: float) -> float:
    return math.exp(-frame / priors.rise_time) if priors.rise_time else 0.0


def wander(baseline_time: float, dt: float) -> float:
    """The variance per frame, over the noise's, of a random walk that is best averaged over this time."""
    return (min(dt, 0.1) / baseline_time) ** 2


def starting_state(priors: Priors, frame_rate: float) -> dict[str, float]:
    """The members of the kernel's `DetectorBlock` that are the same, and not 0, for every new neuron."""
    frame, dt = 1 / frame_rate, 1 / (frame_rate * priors.slowness)
    return {
        "decay_value": min(frame / priors.decay_time, _LARGEST_DECAY),
        "decay_evidence": priors.decay_evidence,
        "wander_value": wander(priors.baseline_time, dt),
        "wander_evidence": priors.baseline_time_evidence,
        "size_evidence": priors.size_evidence,
        "shot_evidence": priors.shot_evidence,
        "spike_chance": priors.event_rate * dt,
        "frames": priors.event_rate_evidence / dt,
        "glitch_frames": priors.glitch_evidence / dt,
        "rise": given_rise(priors, frame),
        "since_restart": math.inf,
        "plateau": math.nan,
        "previous": math.nan,
        "earlier": math.nan,
        "gap": math.inf,  # so that the filter starts from the first sample
    }
