"""A simulated experiment in which stimuli and marks have a known effect."""

import numpy as np

import oasis_rt as rt
from oasis_rt._simulation import Simulation
from support.oracle import Oracle

DECAY_TIME = 0.5
TRIGGER, DRIVEN, SILENCED, REWARDED = 0, (2, 5), 3, 6  # cells


def experiment(path, *, size, sham=0.5, imaged=False, seconds=150, frame_rate=10, seed=0, **movie):
    """Spikes of TRIGGER fire a stimulus that adds `size` to the calcium of DRIVEN, and takes as much from
    SILENCED. A reward about every 4 s adds it to REWARDED. Cell 1 fires with TRIGGER, stimulus or not.
    """
    rng, n_frames = np.random.default_rng(seed), seconds * frame_rate
    spikes = rng.random((12, n_frames)) < 0.15 / frame_rate
    spikes[TRIGGER] = spikes[1] = rng.random(n_frames) < 0.6 / frame_rate
    movie = Simulation(
        **{"shape": (64, 80)} | movie, spikes=spikes, frame_rate=frame_rate, decay_time=DECAY_TIME, seed=seed
    )
    transient = size * np.exp(-np.arange(n_frames) / (DECAY_TIME * frame_rate))
    rewards = set(np.cumsum(rng.integers(2 * frame_rate, 6 * frame_rate, seconds)).tolist())
    source = Oracle(movie)
    if imaged:
        source = rt.Pipeline(frame_rate=frame_rate, cell_diameter=10, cells=movie.cells, pixel_size=1.5)
    rule = rt.OnSpike(cells=[TRIGGER], sham=sham, seed=seed, name="stimulate", pulse=rt.Pulse(width=0.1))
    with rt.ClosedLoop(source, rules=[rule], record=path, blanking=True) as loop:
        for t in range(n_frames):
            if t in rewards:
                loop.mark("reward")
                movie.calcium[REWARDED, t:] += transient[: n_frames - t]
            report = loop.on_frame(movie[t] if imaged else None)
            if any(trigger.outcome == "dry run" for trigger in report.triggers):
                movie.calcium[DRIVEN, t + 1 :] += transient[: n_frames - t - 1]
                movie.calcium[SILENCED, t + 1 :] -= transient[: n_frames - t - 1]
    return movie
