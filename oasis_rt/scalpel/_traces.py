"""Step 3: project the movie on the chosen cells, choose the penalty, and solve each overlapping group."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from oasis_rt.scalpel._grid import Store
from oasis_rt.scalpel._lasso import Floats, emptying_penalty, solve
from oasis_rt.scalpel._minimax import Indices, groups_of
from oasis_rt.scalpel._settings import Settings
from oasis_rt.scalpel._standardised import NOISE_QUANTILE, Standardised
from oasis_rt.scalpel._workers import Workers

TRAINING_SHARE = 0.6
N_PENALTIES, PENALTY_RANGE = 20, 100.0  # validation tries so many, down to its largest over this
NEARLY_BEST = 1.05
VALIDATION_TOLERANCE = 1e-4


class Problem(NamedTuple):
    """All that least squares needs of footprints A and a movie Y."""

    gram: sparse.csr_array  # A'A
    scores: NDArray[np.float32]  # A'Y

    def of(self, group: Indices) -> "Problem":
        return Problem(self.gram[group][:, group], self.scores[group])


@dataclass(frozen=True)
class Projection:
    footprints: sparse.csr_array  # (cells, bins): each mask over its area (Section 7.3)
    problem: Problem
    groups: list[Indices]


def project(masks: Sequence[Indices], movie: Standardised, workers: Workers) -> Projection:
    areas = np.array([len(bins) for bins in masks], np.intp)
    footprints = sparse.csr_array(
        (np.repeat(1 / areas, areas), np.concatenate([areas[:0], *masks]), np.append(0, areas.cumsum())),
        shape=(len(masks), movie.grid.n_bins),
    )
    problem, _ = _problem(footprints, movie, workers)
    return Projection(footprints, problem, groups_of(problem.gram))


def fit_traces(
    projection: Projection, movie: Standardised, settings: Settings, workers: Workers
) -> tuple[NDArray[np.float32], Floats]:
    """The traces, as each cell's mean over its bins, and the penalty that each cell got."""
    problem, groups = projection.problem, projection.groups
    traces, lams = np.zeros(problem.scores.shape, np.float32), np.zeros(len(problem.scores))
    if not groups:
        return traces, lams
    penalties = np.broadcast_to(_penalties(projection, movie, settings, workers), len(groups)).tolist()
    tasks = (
        partial(_mean_traces, problem.of(group), lam, settings.alpha)
        for group, lam in zip(groups, penalties, strict=True)
    )
    for number, solved in enumerate(workers.run("Traces", tasks, len(groups))):
        traces[groups[number]], lams[groups[number]] = solved, penalties[number]
    return traces, lams


def in_every_frame(traces: NDArray[np.float32], movie: Standardised) -> NDArray[np.float32]:
    """Interpolate between the smoothed frames. A trace is zero in a frame that was left out."""
    frames = np.arange(movie.grid.n_frames)
    full = np.empty((len(traces), len(frames)), np.float32)
    for trace, out in zip(traces, full, strict=True):
        out[:] = np.interp(frames, frames[:: movie.grid.stride], trace)
    full[:, np.isnan(movie.shifts[:, 0])] = 0
    return full


def training_bins(projection: Projection) -> NDArray[np.bool_]:
    """A fixed random 60% of the bins of each group."""
    rng, training = np.random.default_rng(0), np.zeros(projection.footprints.shape[1], bool)
    for group in projection.groups:
        bins = np.unique(projection.footprints[group].indices)
        training[rng.permutation(bins)[: round(TRAINING_SHARE * len(bins))]] = True
    return training


def _penalties(projection: Projection, movie: Standardised, settings: Settings, workers: Workers) -> Floats:
    """One for all groups, or one for each."""
    if not isinstance(settings.lam, str):
        return np.array(settings.lam)
    if settings.lam == "quantile":
        return np.array(movie.noise_limit / settings.alpha)
    if settings.lam == "cell-quantile":
        limit = -np.median([np.quantile(row, NOISE_QUANTILE) for row in projection.problem.scores])
        return np.array(max(float(limit), 0) / settings.alpha)
    lams, errors = _validate(projection, movie, settings.alpha, workers)
    if settings.lam == "validation":
        errors = errors.sum(axis=0, keepdims=True)
    return lams[np.argmax(errors <= NEARLY_BEST * errors.min(axis=1, keepdims=True), axis=1)]


def _validate(
    projection: Projection, movie: Standardised, alpha: float, workers: Workers
) -> tuple[Floats, Floats]:
    """Appendix A.4. Returns falling penalties, scaled for all bins, and the error of each group at each."""
    footprints, groups, training = projection.footprints, projection.groups, training_bins(projection)
    fitted, _ = _problem(sparse.csr_array(footprints.multiply(training)), movie, workers)
    held_out = sparse.csr_array(footprints.multiply(~training))
    held_out.eliminate_zeros()
    bright, energy = _problem(held_out, movie, workers, threshold=movie.noise_limit)
    lams = emptying_penalty(fitted.scores, alpha) * np.geomspace(1, 1 / PENALTY_RANGE, N_PENALTIES)
    tasks = (partial(_gains, fitted.of(group), bright.of(group), lams, alpha) for group in groups)
    gains = np.array(list(workers.run("Validating", tasks, len(groups))))
    energies = np.array([energy[np.unique(held_out[group].indices)].sum() for group in groups])
    return lams * len(np.unique(footprints.indices)) / training.sum(), np.maximum(
        energies[:, None] - gains, 0
    )


def _gains(fitted: Problem, held_out: Problem, lams: Floats, alpha: float) -> list[float]:
    """By how much each penalty's fit lowers the squared error of the held-out bins. Each starts the next."""
    traces, gains = None, []
    for lam in lams.tolist():
        traces = solve(*fitted, lam, alpha, start=traces, tolerance=VALIDATION_TOLERANCE)
        gains.append(float(np.sum(traces * (2 * held_out.scores - held_out.gram @ traces))))
    return gains


def _mean_traces(problem: Problem, lam: float, alpha: float) -> NDArray[np.float32]:
    traces = solve(*problem, lam, alpha)
    traces *= problem.gram.diagonal()[:, None]  # one over the area
    return traces.astype(np.float32)


def _problem(
    footprints: sparse.csr_array, movie: Standardised, workers: Workers, *, threshold: float = -np.inf
) -> tuple[Problem, Floats]:
    """For the movie without its values up to `threshold`. Also returns the sum of squares of each bin."""
    grid = movie.store.grid
    scores, energy = np.empty((footprints.shape[0], grid.n_frames), np.float32), np.zeros(grid.n_bins)
    chunks, bins = grid.chunks if len(scores) else [], np.unique(footprints.indices)
    used = footprints[:, bins]
    tasks = (partial(_project_chunk, used, bins, movie.store, chunk, threshold) for chunk in chunks)
    for number, (part, squares) in enumerate(workers.run("Projecting", tasks, len(chunks))):
        scores[:, chunks[number].start : chunks[number].stop] = part
        energy[bins] += squares
    return Problem(sparse.csr_array(footprints @ footprints.T), scores), energy


def _project_chunk(
    footprints: sparse.csr_array, bins: Indices, store: Store, chunk: range, threshold: float
) -> tuple[Floats, Floats]:
    values = store.read(chunk).reshape(len(chunk), -1).take(bins, axis=1)
    values = (values * (values > threshold)).T.astype(np.float64, order="C")
    return footprints @ values, np.einsum("bt,bt->b", values, values)
