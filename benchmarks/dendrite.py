"""Dendritic smoothing: its error on a pyramidal cell, its scaling, and its speed against dense Newton steps.

python benchmarks/dendrite.py [accuracy] [bursts] [triggers] [scaling] [dense]
"""

import sys
import time
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
from common import SHARED
from scipy import linalg

from oasis_rt import dendrite
from oasis_rt.dendrite import _barrier

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support.dendrites import (
    BURSTS,
    CONDITIONS,
    PYRAMIDAL_CELL,
    random_tree,
    simulate,
    simulate_burst,
    streamed,
)

RATE = 50


def timed(call):
    """The result, and the processor time: unlike wall time, that means something on a busy machine."""
    start = time.process_time()
    return call(), time.process_time() - start


def pyramidal_cell() -> dendrite.Tree:
    if not (SHARED / PYRAMIDAL_CELL).exists():
        sys.exit(f"This benchmark needs {SHARED / PYRAMIDAL_CELL}; set OASIS_RT_SHARED to move that.")
    return dendrite.Tree.from_swc(SHARED / PYRAMIDAL_CELL)


def accuracy() -> None:
    tree = pyramidal_cell()
    print(f"{'':16}error/simple  lag 10/batch  decay/true  noise/true  baseline (SD)  seconds  ms/frame")
    for seed, (name, condition) in enumerate(CONDITIONS.items(), 100):
        data = simulate(tree, seed=seed, **condition)
        fit, seconds = timed(lambda data=data: dendrite.smooth(tree, *data.table, frame_rate=RATE))
        earlier = simulate(tree, seed=seed + 100, n_frames=250, **condition)
        stream = dendrite.Stream(dendrite.smooth(tree, *earlier.table, frame_rate=RATE), lag=10)
        late, stream_seconds = timed(lambda data=data, stream=stream: streamed(stream, data))
        error = data.error(fit.calcium)
        print(
            f"{name:16}{error / data.simple_error():12.2f}{data.error(late) / error:14.2f}"
            f"{fit.decay_time / data.decay_time:12.2f}{fit.noise / data.noise:12.2f}"
            f"{(fit.baseline.mean() - data.baseline) / data.noise:+15.2f}"
            f"{seconds:9.1f}{1000 * stream_seconds / len(late):10.1f}",
            flush=True,
        )


def bursts() -> None:
    """Short, busy recordings: the range over 20 seeds of the usual one, and over 3 of each variation."""
    tree = pyramidal_cell()
    print(f"{'':20}{'error/simple':>16}{'decay/true':>16}{'baseline (SD)':>16}")
    for name, condition in BURSTS.items():
        rows = []
        for seed in range(3 if condition else 20):
            data = simulate_burst(tree, seed=seed, **condition)
            fit = dendrite.smooth(tree, *data.table, frame_rate=RATE)
            error = data.error(fit.calcium) / data.simple_error()
            offset = (fit.baseline.mean() - data.baseline) / data.noise
            rows.append((error, fit.decay_time / data.decay_time, offset))
        ranges = (f"{column.min():.2f} to {column.max():.2f}" for column in np.transpose(rows))
        print(f"{name:20}" + "".join(f"{text:>16}" for text in ranges), flush=True)


def triggers() -> None:
    """The ten longest branches within 100 µm of the soma, under global events alone."""
    tree = pyramidal_cell()
    starts = {int(tree.branch(node)[0]) for node in np.flatnonzero(tree.distances < 100)[::10]}
    near = [branch for start in sorted(starts) if tree.distances[branch := tree.branch(start)].max() < 100]
    branches = sorted(near, key=len)[-10:]
    calibration = dendrite.smooth(tree, *simulate(tree, seed=1).table, frame_rate=RATE)
    data = simulate(tree, n_frames=1500, global_rate=0.7, local_rate=0, seed=2)
    for lag in (0, 2, 10):
        source = dendrite.BranchSource(calibration, branches, lag=lag)
        fired = np.array(
            [source.process(frame).fired for frame in zip(data.sites, data.measured, strict=True)]
        )
        frames, _ = np.nonzero(fired)
        before = np.append(-np.inf, data.global_frames)
        delays = frames - before[np.searchsorted(before, frames, side="right") - 1]
        is_true = delays <= lag + 10
        print(
            f"lag {lag:2}: {is_true.sum()} of {len(branches) * data.global_frames.size} events fired, "
            f"{np.sum(~is_true)} false, median delay {np.median(delays[is_true]):.0f} frames",
            flush=True,
        )


def cost(n_nodes: int, n_frames: int, sites: int, local_rate: float) -> tuple[int, float, float]:
    """Basis functions, seconds and peak megabytes of a default call."""
    tree = random_tree(n_nodes, step=4.0)
    data = simulate(tree, n_frames=n_frames, sites=sites, local_rate=local_rate)

    def run():
        fit = dendrite.smooth(tree, *data.table, frame_rate=RATE)
        return fit.basis.shape[1], fit.calcium

    seconds = min(timed(run)[1] for _ in range(3))
    tracemalloc.start()
    size, _ = run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size, seconds, peak / 1e6


def scaling() -> None:
    """The larger tree also has four times the sites and the local events."""
    cases = {"start": (520, 500, 10, 1), "4 x tree": (2080, 500, 40, 4), "4 x frames": (520, 2000, 10, 1)}
    first = None
    for name, case in cases.items():
        size, seconds, megabytes = cost(*case)
        first = first or (seconds, megabytes)
        print(
            f"{name:10} {size:4} basis functions, {case[1]:4} frames: "
            f"{seconds:5.2f} s ({seconds / first[0]:.1f} x), "
            f"{megabytes:4.0f} MB ({megabytes / first[1]:.1f} x)",
            flush=True,
        )


def dense_newton_step(
    seen: list[np.ndarray], g: float, stiffness: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """Solve `(B.T @ B + D.T @ diag(stiffness) @ D) @ x = right` by block LDL, with dense blocks."""
    inverses, x = [], right.copy()
    links = g * np.vstack([stiffness[1:], np.zeros(stiffness.shape[1])])
    for t, rows in enumerate(seen):
        block = rows.T @ rows + np.diag(stiffness[t] + g * links[t])
        if t:
            block -= links[t - 1][:, None] * inverses[-1] * links[t - 1]
            x[t] += links[t - 1] * linalg.blas.dsymv(1, inverses[-1], x[t - 1])
        inverses.append(linalg.lapack.dpotri(linalg.lapack.dpotrf(block)[0])[0])  # the upper triangle
    later = np.zeros(x.shape[1])
    for t in reversed(range(len(seen))):
        x[t] = later = linalg.blas.dsymv(1, inverses[t], x[t] + links[t] * later)
    return x


def dense() -> None:
    """Both work on independent basis functions, since wide events would only enlarge the dense blocks."""
    tree = random_tree(2080, step=4.0)
    data = simulate(tree, n_frames=500)
    settings = {"noise": data.noise, "baseline": 0, "decay_time": data.decay_time, "sparsity": 2}
    with mock.patch.object(
        _barrier.WorkingSet, "step", autospec=True, side_effect=_barrier.WorkingSet.step
    ) as steps:
        fit, ours = timed(
            lambda: dendrite.smooth(tree, *data.table, frame_rate=RATE, wide_events=False, **settings)
        )
    seen = [fit.basis[sites].toarray() for sites in data.sites]
    stiffness, right = np.random.default_rng(0).uniform(0.1, 10, (2, *fit.weights.shape))
    x, theirs = timed(lambda: dense_newton_step(seen, fit.g, stiffness, right))
    forces = stiffness * np.vstack([x[:1], x[1:] - fit.g * x[:-1]])
    forces[:-1] -= fit.g * forces[1:]
    np.testing.assert_allclose(forces + [b.T @ (b @ row) for b, row in zip(seen, x, strict=True)], right)
    print(
        f"{fit.basis.shape[1]} basis functions, 500 frames: the whole fit takes {ours:.2f} s for "
        f"{steps.call_count} Newton steps; one dense step takes {theirs:.2f} s, "
        f"so ours are {theirs * steps.call_count / ours:.0f} times as fast"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, bursts, triggers, scaling, dense)}
    for name in sys.argv[1:] or parts:
        print(f"\n{name}")
        parts[name]()
