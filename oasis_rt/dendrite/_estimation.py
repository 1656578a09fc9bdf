"""Estimating noise, baseline, decay and sparsity from the measurements themselves."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from oasis_rt.dendrite._least_squares import explained
from oasis_rt.dendrite._problem import Floats, Problem, Sampling, decayed

_USUAL_DECAY_TIME = 0.5  # seconds; where the search starts
_LONGEST_DECAY_TIME = 20.0  # seconds
_SHORTEST_DECAY = 0.5  # frames
_SPARSITIES = (3.5, 2.9, 2.4, 2.0, 1.6, 1.3, 1.0)
_USUAL_SPARSITY = 2.5  # for every shape, while the other parameters are fitted
_CLEAR = 3.0  # standard deviations
_SHAPE_DOUBT = 0.2  # the share of its height by which a real event may depart from the fitted shapes
_LEAST_PENALTY = 1e-3  # the share that a clear event keeps, since shapes that overlap are not independent
_FEWEST_MEASUREMENTS = 30
_ENOUGH_MEASUREMENTS, _ENOUGH_DURATION = 30_000, 10.0  # the duration is in seconds
_VISITS_FOR_OWN_BASELINE = 100
_MAX_ROUNDS = 16
_SWEEPS = 6


@dataclass(frozen=True, eq=False, kw_only=True)
class Parameters:
    g: float
    noise: float
    baseline: Floats  # of each node
    sparsity: float

    def in_noise_units(self, sampling: Sampling, values: Floats) -> Floats:
        return (values - self.baseline[sampling.nodes]) / self.noise

    def is_close_to(self, other: "Parameters") -> bool:
        return bool(
            abs(self.noise - other.noise) < 0.02 * self.noise
            and abs(self.g - other.g) < 0.02 * (1 - self.g)
            and np.abs(self.baseline - other.baseline).mean() < 0.02 * self.noise
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Given:
    """The parameters that a caller has fixed."""

    g: float | None
    noise: float | None
    baseline: Floats | None
    sparsity: float | None


def estimate(
    sampling: Sampling, values: Floats, relief: Floats, discounts: Floats, frame_rate: float, given: Given
) -> Parameters:
    """`relief` is the factor on each frame's penalty, and `discounts` that on each shape's."""
    first, last = _liveliest_stretch(sampling, values, frame_rate)
    rows = slice(*np.searchsorted(sampling.frames, [first, last]))
    stretch = Sampling(sampling.shapes, sampling.frames[rows] - first, sampling.nodes[rows], last - first)
    search = _Search(stretch, values[rows], relief[first:last], frame_rate, given)
    is_enough = values.size >= _FEWEST_MEASUREMENTS
    if given.g is None or given.noise is None or given.baseline is None:
        if is_enough:
            search.settle()
        else:
            warnings.warn(
                f"{values.size} measurements are too few to estimate the noise, the baseline and the decay "
                "from, so the result is rough: give these settings",
                stacklevel=3,
            )
    if given.sparsity is None and is_enough:
        search.choose_sparsity(discounts)
    return search.now


def _liveliest_stretch(sampling: Sampling, values: Floats, frame_rate: float) -> tuple[int, int]:
    """The frames to estimate from: in a long recording, those whose values vary most."""
    total = sampling.n_frames
    length = math.ceil(max(_ENOUGH_MEASUREMENTS * total / values.size, _ENOUGH_DURATION * frame_rate))
    if length >= total:
        return 0, total
    running = [np.bincount(sampling.frames + 1, (values - values.mean()) ** p, total + 1) for p in range(3)]
    counts, sums, squares = (sums[length:] - sums[:-length] for sums in np.cumsum(running, axis=1))
    variation = squares - sums**2 / np.maximum(counts, 1)
    first = int(np.argmax(np.where(counts > counts.max() / 2, variation, -np.inf)))
    return first, first + length


class _Baselines:
    """A site that is measured often has a baseline of its own. All others share one."""

    def __init__(self, sampling: Sampling) -> None:
        visits = np.bincount(sampling.nodes, minlength=sampling.shapes.shape[0])
        self._is_own = visits >= _VISITS_FOR_OWN_BASELINE
        labels = np.where(self._is_own[sampling.nodes], sampling.nodes, visits.size)
        _, self.groups, self._counts = np.unique(labels, return_inverse=True, return_counts=True)
        self.columns = sparse.diags_array(self._counts**-0.5, format="csr")[self.groups]  # orthonormal

    def means(self, values: Floats) -> Floats:
        return np.bincount(self.groups, values) / self._counts

    def at_nodes(self, levels: Floats) -> Floats:
        n_own = np.count_nonzero(self._is_own)
        baseline = np.full(self._is_own.size, levels[-1] if levels.size > n_own else levels.mean())
        baseline[self._is_own] = levels[:n_own]
        return baseline


def _lingering(problem: Problem, events: Floats) -> Floats:
    """The derivative of these events' part in the values by the logarithm of the decay time."""
    added = np.zeros_like(events)
    added[1:] = -problem.g * math.log(problem.g) * decayed(events, problem.g)[:-1]
    return problem.operator.predict(added)


class _Search:
    """Fits events and parameters in turn.

    Noise and baseline start too high. Under a baseline that is too low, a trickle of false events would fill
    the gap, and look like a slow decay.
    """

    def __init__(
        self, sampling: Sampling, values: Floats, relief: Floats, frame_rate: float, given: Given
    ) -> None:
        self.sampling, self.values, self.relief, self.given = sampling, values, relief, given
        self.longest_decay = _LONGEST_DECAY_TIME * frame_rate
        self.baselines = baselines = _Baselines(sampling)
        self.sweeper, self.events = sampling.sweeper(), sampling.no_events()  # events are in noise units
        overlap = sampling.shapes.T @ sampling.shapes
        self.likeness = overlap @ sparse.diags_array(1 / overlap.diagonal())  # [i, j]: j's fit to i
        baseline = baselines.at_nodes(baselines.means(values)) if given.baseline is None else given.baseline
        spread = float(np.std(values - baseline[sampling.nodes]))
        spread = max(spread, 1e-9 * float(np.abs(values).max())) or 1.0
        self.least_noise = 1e-3 * spread
        self.now = Parameters(
            g=self._g_of(_USUAL_DECAY_TIME * frame_rate) if given.g is None else given.g,
            noise=given.noise or spread,
            baseline=baseline,
            sparsity=given.sparsity or _USUAL_SPARSITY,
        )

    def settle(self) -> None:
        for _ in range(_MAX_ROUNDS):
            before = self.now
            factor = self._noise_factor(self._find_events())
            if self.given.g is None or self.given.baseline is None:
                self._refit_baseline_and_decay()
            self.events /= factor
            self.now = replace(self.now, noise=self.now.noise * factor)
            if self.now.is_close_to(before):
                return

    def choose_sparsity(self, discounts: Floats) -> None:
        """Take the level with the least error, as Stein's unbiased estimate of risk tells it."""
        least_risk, chosen, factor = math.inf, _USUAL_SPARSITY, 1.0
        for sparsity in _SPARSITIES:
            residual = self._problem(sparsity * discounts).improve(self.events, self.sweeper, _SWEEPS)
            risk = np.square(residual).sum() + 2 * np.count_nonzero(self.events)
            if risk < least_risk:
                least_risk, chosen, factor = risk, sparsity, self._noise_factor(residual)
            elif sparsity < _SPARSITIES[1]:
                break
        # Events that the usual level left out had passed for noise. The penalty stays as chosen.
        self.now = replace(self.now, noise=self.now.noise * factor, sparsity=chosen / factor)

    def _problem(self, sparsity: float | Floats) -> Problem:
        now, sampling = self.now, self.sampling
        penalty = np.outer(self.relief, sparsity * sampling.visibility(now.g))
        return Problem(sampling, now.in_noise_units(sampling, self.values), now.g, penalty)

    def _find_events(self) -> Floats:
        """Returns the residual. In a second pass, high events pay less and absorb nearby fragments."""
        problem = self._problem(_USUAL_SPARSITY)
        problem.improve(self.events, self.sweeper, _SWEEPS)
        eased = problem.penalty / (1 + self.events * self.sampling.visibility(problem.g) / _CLEAR)
        return replace(problem, penalty=eased).improve(self.events, self.sweeper, _SWEEPS)

    def _refit_baseline_and_decay(self) -> None:
        """Fit the baseline and a first-order change of the decay, along with the heights of the events.

        A lower baseline with a longer decay fits almost as well, so any misfit of the events moves both far.
        Clear events are therefore free in height and shape, and only the fall between them counts.
        """
        problem, now = self._problem(_USUAL_SPARSITY), self.now
        clarity = np.minimum(self.events * self.sampling.visibility(now.g) / _CLEAR, 1)
        is_decay_open = self.given.g is None and clarity.max() == 1
        lingering = (
            _lingering(problem, clarity * self.events) if is_decay_open else np.zeros(self.values.size)
        )
        distinct = self._apart_from_baseline(lingering)
        norm = float(np.linalg.norm(distinct)) or math.inf
        free = sparse.csr_array(distinct[:, None] / norm)
        if self.given.baseline is None:
            free = sparse.hstack([free, self.baselines.columns], format="csr")
        rest = problem.values - explained(problem, self._leeway(problem, clarity), free, self.events)
        lengthening = float(distinct @ rest) / norm**2
        if is_decay_open:
            now = replace(now, g=self._g_of(-np.clip(1 + lengthening, 1 / 3, 3) / math.log(now.g)))
        if self.given.baseline is None:
            shifts = self.baselines.at_nodes(self.baselines.means(rest - lengthening * lingering))
            now = replace(now, baseline=now.baseline + now.noise * shifts)
        self.now = now

    def _leeway(self, problem: Problem, clarity: Floats) -> Floats:
        """The variance of a Gaussian prior on each event, which may then be negative too.

        A faint event is held back as much as by its penalty, or noise would pass for calcium. Under a clear
        one, any shape may correct it, if such a correction could be seen.
        """
        own = self.events / (problem.penalty * np.maximum(1 - clarity**2, _LEAST_PENALTY))
        doubt = _SHAPE_DOUBT * (clarity**2 * self.events) @ self.likeness
        return own + np.where(doubt * self.sampling.visibility(problem.g) > _CLEAR, doubt**2, 0)

    def _apart_from_baseline(self, column: Floats) -> Floats:
        if self.given.baseline is not None:
            return column
        return column - self.baselines.means(column)[self.baselines.groups]

    def _noise_factor(self, residual: Floats) -> float:
        """By how much this residual says that the noise level should change."""
        if self.given.noise is not None:
            return 1.0
        freedom = max(residual.size - np.count_nonzero(self.events), residual.size / 4)
        return max(math.sqrt(np.square(residual).sum() / freedom), self.least_noise / self.now.noise)

    def _g_of(self, decay_frames: float) -> float:
        return math.exp(-1 / max(min(decay_frames, self.longest_decay), _SHORTEST_DECAY))
