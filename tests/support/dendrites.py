"""Simulated calcium on a dendritic tree, and the simple smoother that the real one has to beat."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal, sparse
from scipy.sparse.csgraph import dijkstra

from oasis_rt.dendrite.tree import Tree

PYRAMIDAL_CELL = "data/morphology/Scnn1a_473845048_m.swc"

CONDITIONS = {  # changes to the defaults of `simulate`
    "usual": {},
    "noisy": {"noise": 0.6},
    "clean": {"noise": 0.04},
    "busy": {"global_rate": 5, "local_rate": 15, "decay_time": 0.8, "baseline": 1},
    "quiet": {"global_rate": 0.2, "local_rate": 0.3, "noise": 0.3, "baseline": 5},
    "narrow events": {"global_rate": 0.2, "local_rate": 6, "local_width": 10, "noise": 0.1},
    "wide events": {"local_width": 60, "local_rate": 4, "fade": (60, 100), "baseline": -2},
    "fast": {"decay_time": 0.12, "global_rate": 2, "baseline": 300, "scale": 100},
    "slow": {"decay_time": 2, "global_rate": 0.5, "local_rate": 1, "baseline": 0.3},
    "fixed sites": {"fixed_sites": True},
}

BURSTS = {  # changes to the defaults of `simulate_burst`
    "usual": {},
    "baseline 300": {"baseline": 300},
    "fast": {"g": 0.85},
    "slow": {"g": 0.98},
    "clean": {"noise": 0.05},
    "noisy": {"noise": 0.6},
    "30 events": {"n_events": 30},
    "no rest": {"first": 0},
    "30 events, no rest": {"n_events": 30, "first": 0},
    "late": {"first": 150},
    "10 sites": {"sites": 10},
    "100 sites": {"sites": 100},
    "scattered": {"scattered": True},
}


def random_tree(n, *, seed=0, step=2.0, fork_every=25):
    """`n` nodes `step` micrometres apart, with a new branch after about `fork_every` nodes."""
    rng = np.random.default_rng(seed)
    parents = np.arange(-1, n - 1)
    forks = np.flatnonzero(rng.random(n) < 1 / fork_every)
    parents[forks] = np.floor(rng.random(forks.size) * forks) - (forks == 0)
    return Tree(parents, lengths=step)


def graph_of(tree):
    children = np.flatnonzero(tree.parents >= 0)
    ends = children.astype(np.int32), tree.parents[children].astype(np.int32)
    return sparse.csr_array((tree.lengths[children], ends), shape=(len(tree), len(tree)))


@dataclass
class Recording:
    tree: Tree
    truth: np.ndarray  # (frames, nodes), without the baseline
    sites: np.ndarray  # (frames, sites)
    measured: np.ndarray  # (frames, sites)
    baseline: float
    noise: float
    decay_time: float
    global_frames: np.ndarray

    @property
    def table(self):
        """Frames, nodes and values, as `smooth` takes them."""
        frames = np.repeat(np.arange(len(self.sites)), self.sites.shape[1])
        return frames, self.sites.ravel(), self.measured.ravel()

    def error(self, calcium):
        return float(np.sqrt(np.mean((calcium - self.truth) ** 2)))

    def simple_error(self):
        """The error of the nearest site, then the best temporal filter. It is told the baseline."""
        graph, nearest = graph_of(self.tree), np.empty(self.truth.shape, np.float32)
        at_node = np.empty(len(self.tree))
        for frame, (sites, values) in enumerate(zip(self.sites, self.measured, strict=True)):
            *_, source = dijkstra(graph, False, sites, return_predecessors=True, min_only=True)
            at_node[sites] = values - self.baseline
            nearest[frame] = at_node[source]
        best = self.error(nearest)
        for width in 2 ** np.arange(-1, 6, 0.5):
            error = self.error(ndimage.gaussian_filter1d(nearest, width, axis=0))
            if error > best:
                break
            best = error
        for keep in (0.3, 0.5, 0.7, 0.85):
            best = min(best, self.error(signal.lfilter([1 - keep], [1, -keep], nearest, axis=0)))
        return best


def simulate(
    tree,
    *,
    n_frames=500,
    frame_rate=50,
    sites=40,
    noise=0.2,
    decay_time=0.5,
    global_rate=1.0,
    fade=(150, 300),
    local_rate=2.0,
    local_width=20.0,
    baseline=0.0,
    scale=1.0,
    fixed_sites=False,
    seed=0,
):
    """Events of height about `scale` that fade from the soma, plus local Gaussian ones. Rates are in hertz.

    Each global event draws its length constant from `fade`. Nothing here comes from the smoother's bumps.
    """
    rng, graph = np.random.default_rng(seed), graph_of(tree)
    duration, events = n_frames / frame_rate, np.zeros((n_frames, len(tree)))
    from_soma = dijkstra(graph, False, tree.soma)
    global_frames = np.sort(rng.choice(n_frames, round(global_rate * duration), replace=False))
    for frame in global_frames:
        events[frame] += rng.uniform(0.6, 1.4) * np.exp(-from_soma / rng.uniform(*fade))
    for frame in rng.integers(n_frames, size=round(local_rate * duration)):
        distances = dijkstra(graph, False, rng.integers(len(tree)))
        events[frame] += rng.uniform(0.6, 1.4) * np.exp(-0.5 * (distances / local_width) ** 2)
    truth = signal.lfilter([scale], [1, -np.exp(-1 / (decay_time * frame_rate))], events, axis=0)
    chosen, measured = measure(truth, rng, sites, baseline, noise * scale, fixed_sites)
    return Recording(tree, truth, chosen, measured, baseline, noise * scale, decay_time, global_frames)


def simulate_burst(
    tree,
    *,
    n_frames=300,
    sites=40,
    noise=0.2,
    g=0.95,
    n_events=12,
    first=29,
    baseline=0.0,
    scattered=False,
    seed=0,
):
    """A short, busy recording at 50 Hz. Events of height 1 fade over 150 µm of straight distance.

    None of the smoother's shapes fits that. They start at the soma, or if `scattered` at random nodes.
    """
    rng, events = np.random.default_rng(seed), np.zeros((n_frames, len(tree)))
    later = rng.choice(np.arange(first + 1, n_frames), n_events - 1, replace=False)
    frames = np.append(first, np.sort(later))
    for frame in frames:
        origin = tree.positions[rng.integers(len(tree)) if scattered else tree.soma]
        events[frame] = np.exp(-np.linalg.norm(tree.positions - origin, axis=1) / 150)
    truth = signal.lfilter([1], [1, -g], events, axis=0)
    chosen, measured = measure(truth, rng, sites, baseline, noise)
    return Recording(tree, truth, chosen, measured, baseline, noise, -1 / (50 * np.log(g)), frames)


def measure(truth, rng, sites, baseline, noise, fixed_sites=False):
    chosen = np.array([rng.choice(truth.shape[1], sites, replace=False) for _ in truth])
    if fixed_sites:
        chosen[:] = chosen[0]
    return chosen, np.take_along_axis(truth, chosen, 1) + baseline + rng.normal(0, noise, chosen.shape)


def streamed(stream, recording):
    """What a stream makes of a recording, with its lag taken out."""
    rows = [stream.step(*frame) for frame in zip(recording.sites, recording.measured, strict=True)]
    return np.vstack([*rows[stream.lag :], stream.pending()])
