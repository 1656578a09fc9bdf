"""Smoothing a whole recording: `smooth`."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from oasis_rt import _checks
from oasis_rt.dendrite import _barrier, _basis, _estimation, _measurements
from oasis_rt.dendrite._model import Model, checked_stimuli
from oasis_rt.dendrite._problem import Floats, Problem, Sampling, decayed
from oasis_rt.dendrite.tree import Tree
from oasis_rt.spikes import kinetics

_WARM_START_SWEEPS = 24


@dataclass(frozen=True, eq=False, repr=False)
class Smoothing:
    """The estimate, in the units of the values and without the baseline, and the parameters behind it.

    `calcium` is `weights @ basis.T`. It and `spikes` are computed when they are first read.
    """

    _model: Model
    _events: Floats  # (frames, shapes)
    spacing: float = field(kw_only=True)
    sparsity: float | None = field(kw_only=True)  # None if `lam` was given
    objective: float = field(kw_only=True)

    def __repr__(self) -> str:
        return (
            f"<Smoothing of {len(self._events)} frames on {len(self.tree)} nodes: noise {self.noise:.3g}, "
            f"baseline {np.median(self.baseline):.3g}, decay time {self.decay_time:.3g} s>"
        )

    @cached_property
    def calcium(self) -> Floats:
        """(frames, nodes)."""
        return self.weights @ self.basis.T

    @cached_property
    def spikes(self) -> Floats:
        """(frames, nodes): the rise of calcium in each frame."""
        return self._events @ self._model.shapes.T

    @cached_property
    def weights(self) -> Floats:
        """(frames, basis functions)."""
        return decayed(self._events, self.g) @ self._model.event_shapes.T

    @property
    def basis(self) -> sparse.csr_array:
        """(nodes, basis functions)."""
        return self._model.basis

    @property
    def tree(self) -> Tree:
        return self._model.tree

    @property
    def frame_rate(self) -> float:
        return self._model.frame_rate

    @property
    def noise(self) -> float:
        """The standard deviation of one measurement."""
        return self._model.noise

    @property
    def baseline(self) -> Floats:
        """(nodes,)."""
        return self._model.baseline

    @property
    def g(self) -> float:
        """The share of calcium that is left after one frame."""
        return self._model.g

    @property
    def decay_time(self) -> float:
        return -1 / (self.frame_rate * math.log(self.g)) if self.g else 0.0


def smooth(
    tree: Tree,
    frames: ArrayLike,
    nodes: ArrayLike,
    values: ArrayLike,
    *,
    frame_rate: float,
    n_frames: int | None = None,
    spacing: float | None = None,
    wide_events: bool = True,
    noise: float | None = None,
    baseline: ArrayLike | None = None,
    decay_time: float | None = None,
    indicator: str | None = None,
    g: float | None = None,
    sparsity: float | None = None,
    lam: float | None = None,
    stimulus_times: ArrayLike | None = None,
    stimulus_duration: float = 0.02,
    stimulus_factor: float = 0.5,
) -> Smoothing:
    """Estimate calcium at every node and frame. Whatever is not given is estimated.

    Parameters
    ----------
    frames, nodes, values
        One entry for each measurement, in any order. Frames and nodes count from 0. A value that is not
        finite is a missing measurement.
    frame_rate
        In hertz.
    n_frames
        By default the result ends with the last frame in `frames`.
    spacing
        Between basis functions, in micrometres: by default 20, or less on a very small tree.
    wide_events
        Whether one event may also be a wider bump, or fade with distance from the soma. With False the
        basis functions are independent.
    noise, baseline
        In the units of `values`. `baseline` is a number, or one for each node.
    decay_time, indicator, g
        The decay: in seconds, by a name such as "GCaMP6f", or as the factor for one frame.
    sparsity
        How many standard deviations an event must stand out from the noise by to be kept. Unless
        `baseline` is given, a fade from the soma needs only 0.6 times as many.
    lam
        In place of `sparsity`: the penalty on a unit event of one basis function, as in `deconvolve`.
    stimulus_times, stimulus_duration, stimulus_factor
        From each of these times, in seconds after frame 0, the penalty is multiplied by the factor for
        the duration.
    """
    if not isinstance(tree, Tree):
        raise TypeError(f"tree must be a Tree, such as Tree.from_swc(path), not {tree!r}")
    frame_rate = _checks.positive("frame_rate", frame_rate)
    if lam is not None and sparsity is not None:
        raise ValueError("Give sparsity or lam, not both: each of them sets the penalty")
    lam = _positive_or_none("lam", lam)
    given = _estimation.Given(
        g=_given_g(frame_rate, g, decay_time, indicator),
        noise=_positive_or_none("noise", noise),
        baseline=None if baseline is None else _checked_baseline(baseline, len(tree)),
        sparsity=_positive_or_none("sparsity", sparsity) if lam is None else 1.0,
    )
    stimuli = checked_stimuli(frame_rate, stimulus_duration, stimulus_factor)
    spacing = _basis.checked_spacing(tree, spacing)
    basis, centres = _basis.bumps(tree, spacing)
    wide_events = _checks.flag("wide_events", wide_events)
    event_shapes, discounts = _basis.event_shapes(tree, centres, spacing, wide_events)
    if lam is not None or baseline is not None:  # cheap fades would fill the gap above too low a baseline
        discounts = np.ones_like(discounts)
    sampling, measured = _in_order(basis @ event_shapes, frames, nodes, values, n_frames)
    relief = stimuli.relief(stimulus_times, sampling.n_frames)

    found = _estimation.estimate(sampling, measured, relief, discounts, frame_rate, given)
    if lam is None:
        penalty = found.sparsity * discounts * sampling.visibility(found.g)
    else:
        penalty = lam / found.noise * np.sqrt(event_shapes.power(2).sum(axis=0))
    problem = Problem(sampling, found.in_noise_units(sampling, measured), found.g, np.outer(relief, penalty))
    events = _solve(problem)
    model = Model(
        tree=tree,
        frame_rate=frame_rate,
        basis=basis,
        event_shapes=event_shapes,
        shapes=sampling.shapes,
        g=found.g,
        noise=found.noise,
        baseline=found.baseline,
        penalty=penalty,
        discounts=discounts,
        stimuli=stimuli,
    )
    return Smoothing(
        model,
        found.noise * events,
        spacing=spacing,
        sparsity=found.sparsity if lam is None else None,
        objective=found.noise**2 * problem.objective(events),
    )


def _solve(problem: Problem) -> Floats:
    """Sweeps give the barrier method its start, and afterwards set to zero what it left barely positive."""
    sweeper, events = problem.sampling.sweeper(), problem.sampling.no_events()
    problem.improve(events, sweeper, _WARM_START_SWEEPS)
    events = _barrier.minimise(problem, events)
    problem.improve(events, sweeper, 1)
    return events


def _in_order(
    shapes: sparse.csr_array, frames: ArrayLike, nodes: ArrayLike, values: ArrayLike, n_frames: int | None
) -> tuple[Sampling, Floats]:
    """The measurements that are not missing, by frame."""
    if n_frames is not None:
        n_frames = _checks.whole("n_frames", n_frames, minimum=1)
    frames = _measurements.checked_frames(frames, n_frames)
    nodes = _measurements.checked_nodes(nodes, shapes.shape[0])
    values = _measurements.checked_values(values)
    _measurements.check_aligned(frames=frames, nodes=nodes, values=values)
    present = np.isfinite(values)
    if not present.any():
        raise ValueError(
            "There are no measurements: " + ("no value is finite" if values.size else "the arrays are empty")
        )
    n_frames = n_frames or int(frames.max()) + 1
    frames, nodes, values = frames[present], nodes[present], values[present]
    order = np.lexsort((nodes, frames))
    return Sampling(shapes, frames[order], nodes[order], n_frames), values[order]


def _given_g(
    frame_rate: float, g: float | None, decay_time: float | None, indicator: str | None
) -> float | None:
    """The model has no rise time, so of an indicator only the decay counts."""
    if g is not None:
        kinetics.check_coefficients(_checks.finite("g", g))
    chosen = kinetics.given_g(
        g=g, frame_rate=frame_rate, decay_time=decay_time, rise_time=None, indicator=indicator
    )
    return None if chosen is None else float(kinetics.roots(kinetics.checked_g(chosen, 1))[0][0])


def _checked_baseline(baseline: ArrayLike, n_nodes: int) -> Floats:
    values = np.asarray(baseline)
    if (
        values.dtype.kind not in "iuf"
        or values.shape not in ((), (n_nodes,))
        or not np.isfinite(values).all()
    ):
        raise ValueError(f"baseline must be a finite number, or one for each of the {n_nodes} nodes")
    return np.full(n_nodes, values, np.float64)


def _positive_or_none(name: str, value: float | None) -> float | None:
    return None if value is None else _checks.positive(name, value)
