"""Accuracy of SpikeDetector: recorded neurons, its settings, noise alone, and unseen data sets.

python benchmarks/triggers.py
"""

import dataclasses
import sys
from functools import partial
from pathlib import Path

import numpy as np
from common import SHARED, shared_tool

from oasis_rt import SpikeDetector
from oasis_rt.spikes._detector_model import Priors

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support.trigger_traces import demixed_f1, fire, recorded_data_sets, score_recordings

Scores = dict[str, dict[str, float]]

SCORER = shared_tool("score_spikes")
DATA_SETS = recorded_data_sets(SCORER, SHARED / "data" / "paired")
TOLERANCES = (0.05, 0.5, 5.0)
TRIGGERS = ("kalman", "oasis")
# Not chosen for accuracy.
FIXED = {"warm_up", "refractory", "longest_gap", "overshoot", "lag", "longest_lag", "rise_time", "slowness"}
CANDIDATES = 40


def mean_scores(scores: Scores) -> dict[str, float]:
    keys = next(iter(scores.values()))
    return {key: float(np.mean([row[key] for row in scores.values()])) for key in keys}


def show(name: str, row: dict[str, float]) -> None:
    print(f"{name:24}", *(f"{key} {value:.3f}" for key, value in row.items()))


def show_all(scores: Scores) -> None:
    for name, row in (scores | {"mean": mean_scores(scores)}).items():
        show(name, row)


def white_noise_rate(frame_rate: float, tolerated: float, trigger: str) -> float:
    frames = int(np.clip(600 * frame_rate, 6000, 30_000))
    noise = np.random.default_rng(0).standard_normal((128, frames))
    return triggers_a_minute(noise, frame_rate, false_triggers_per_minute=tolerated, trigger=trigger)


def triggers_a_minute(noise: np.ndarray, frame_rate: float, **settings: object) -> float:
    return float(
        fire(SpikeDetector(len(noise), frame_rate=frame_rate, **settings), noise).mean() * frame_rate * 60
    )


def heavy_tails() -> dict[str, np.ndarray]:
    rng, shape = np.random.default_rng(0), (64, 9000)
    return {
        "Student's t, 3": rng.standard_t(3, shape),
        "1 in 200 is 10 higher": rng.standard_normal(shape) + 10 * (rng.random(shape) < 1 / 200),
        "one photon a frame": rng.poisson(1, shape),
    }


def with_random_priors(rng: np.random.Generator) -> type[SpikeDetector]:
    """Every constant is multiplied by its own random factor between 1/2 and 2."""
    constants = dataclasses.asdict(Priors())
    drawn = {name: value * 2 ** rng.uniform(-1, 1) for name, value in constants.items() if name not in FIXED}
    return type("Variant", (SpikeDetector,), {"_priors": Priors(**drawn)})


def leave_one_out(candidates: list[Scores], key: str) -> Scores:
    """Each data set's score under the candidate that has the best on all the others."""

    def without(held_out: str, scores: Scores) -> float:
        return mean_scores({name: row for name, row in scores.items() if name != held_out})[key]

    return {name: {key: max(candidates, key=partial(without, name))[name][key]} for name in DATA_SETS}


def show_held_out(candidates: list[Scores], key: str) -> None:
    show_all(leave_one_out(candidates, key))
    means = [mean_scores(scores)[key] for scores in candidates]
    print(f"All {CANDIDATES} candidates: {key} {min(means):.3f} to {max(means):.3f}")


def main() -> None:
    recorded = partial(score_recordings, SCORER, DATA_SETS)
    rng = np.random.default_rng(0)
    variants = [with_random_priors(rng) for _ in range(CANDIDATES)]
    for trigger in TRIGGERS:
        print(f"\ntrigger={trigger}\nRecorded neurons")
        show_all(recorded(trigger=trigger))
        print("By false_triggers_per_minute")
        for tolerated in TOLERANCES:
            show(str(tolerated), mean_scores(recorded(trigger=trigger, false_triggers_per_minute=tolerated)))
        print(f"Simulated demixed traces: f1 {demixed_f1(SCORER, 256, 100, trigger=trigger):.3f}")

        print("Triggers a minute on white noise, by frame rate and false_triggers_per_minute")
        for hertz in (2, 7, 30, 120, 500):
            show(f"{hertz} Hz", {f"{rate}:": white_noise_rate(hertz, rate, trigger) for rate in TOLERANCES})
        print("Triggers a minute on noise with heavy tails")
        for name, noise in heavy_tails().items():
            show(
                name, {f"{hertz} Hz:": triggers_a_minute(noise, hertz, trigger=trigger) for hertz in (7, 30)}
            )

        print("Each data set, with constants chosen on the other ones")
        candidates = [recorded(variant, trigger=trigger) for variant in variants]
        show_held_out(candidates, "f1")

    print("\nThe correlation of `deconvolved`, with constants chosen on the other data sets")
    show_held_out(candidates, "r")
    print("By lag")
    for lag in (0, 1, 2, 3, 5, 10):
        show(str(lag), {"r": mean_scores(recorded(lag=lag))["r"]})


if __name__ == "__main__":
    main()
