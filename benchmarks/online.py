"""OnlineOasis and SpikeDetector: speed beside oasis-deconv, memory, and accuracy against lag.

pip install oasis-deconv
python benchmarks/online.py [speed | memory | lag]
"""

import resource
import sys
import time
import timeit
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

from oasis_rt import OnlineOasis, SpikeDetector, deconvolve

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support.ar_traces import simulate

# The OASIS paper's simulations: g, noise, and a penalty close to the one that the noise implies.
MODELS = {"AR(1)": (0.95, 0.3, 2.4), "AR(2)": ((1.7, -0.712), 1.0, 25.0)}
LAGS = (0, 1, 2, 3, 5, 10, 20)
NEURONS = 10_000


def step_through(stepper: OnlineOasis, frames: np.ndarray) -> None:
    for samples in frames:
        stepper.step(samples)


def speed() -> None:
    try:
        from oasis.oasis_methods import oasisAR1
    except ImportError:
        sys.exit("This benchmark compares with a peer: pip install oasis-deconv")
    traces, _ = simulate(shape=(300, 3000))  # a repeated trace would teach the branch predictor
    for name, (g, noise, lam) in MODELS.items():
        frames = np.ascontiguousarray(simulate(g, noise, shape=(NEURONS, 190))[0].T[100:])
        bank = OnlineOasis(NEURONS, g=g, lam=lam, lag=5)
        turns = [
            lambda: [oasisAR1(trace, 0.95, lam=2.4) for trace in traces],
            partial(step_through, bank, frames),
        ]
        # In turns and by CPU time, because the machine drifts and has other work.
        seconds = [
            [timeit.timeit(turn, timer=time.process_time, number=1) for turn in turns] for _ in range(25)
        ]
        peer, ours = (1e9 * np.array(seconds) / [traces.size, frames.size]).T
        low, middle, high = np.percentile(ours / peer, [10, 50, 90])
        print(f"oasisAR1: {np.median(peer):.1f} ns a sample")
        print(f"OnlineOasis {name}, {NEURONS} neurons, lag 5: {np.median(ours):.1f} ns")
        print(f"  {middle:.2f} of oasisAR1; 80% of turns from {low:.2f} to {high:.2f}")


def memory() -> None:
    for name, (g, _, lam) in MODELS.items():
        OnlineOasis(1, g=g)  # imports
        tracemalloc.start()
        bank = OnlineOasis(NEURONS, g=g, lam=lam, lag=5)
        print(f"OnlineOasis {name}, lag 5: {tracemalloc.get_traced_memory()[0] / bank.n:.0f} bytes a neuron")
        tracemalloc.stop()

    tracemalloc.start()
    cells = SpikeDetector(NEURONS, frame_rate=30)
    print(f"SpikeDetector, 30 Hz: {tracemalloc.get_traced_memory()[0] / cells.n:.0f} bytes a neuron")
    tracemalloc.stop()

    bank, peaks = OnlineOasis(1, g=0.95, lam=2.4, lag=5), []
    for start in range(0, 10_000_000, 100_000):
        step_through(bank, np.arange(start, start + 100_000, dtype=float)[:, None])
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    print(f"Ten million steps of rising input: peak memory grew by a factor of {peaks[-1] / peaks[1]:.4f}")


def lag() -> None:
    print("Correlation with the true spikes, at lags", *LAGS, "and offline")
    for name, (g, noise, lam) in MODELS.items():
        traces, truth = simulate(g, noise, shape=(100, 3000))
        for settings in ({"lam": lam}, {"lam": 0.0}, {"lam": 0.0, "s_min": 0.5}):
            estimates = [online_spikes(traces, g=g, lag=frames, **settings) for frames in LAGS]
            estimates.append(deconvolve(traces, g=g, baseline=0, **settings).spikes)
            print(f"{name} {settings!s:28}", *(f"{correlation(spikes, truth):.3f}" for spikes in estimates))


def online_spikes(traces: np.ndarray, *, lag: int, **settings: object) -> np.ndarray:
    bank = OnlineOasis(len(traces), lag=lag, **settings)
    decided = np.transpose([bank.step(samples).spikes for samples in traces.T])
    return np.hstack([decided, bank.pending().spikes])[:, lag:]


def correlation(estimates: np.ndarray, truth: np.ndarray) -> float:
    return float(np.mean([np.corrcoef(pair)[0, 1] for pair in zip(estimates, truth, strict=True)]))


if __name__ == "__main__":
    for part in (memory, speed, lag):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
