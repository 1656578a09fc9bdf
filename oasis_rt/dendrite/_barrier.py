"""The log-barrier Newton method.

It minimises `objective(s) - z * sum(log(s))` for a falling weight `z`, each time from the last solution.
Most events are zero at the minimum, so Newton steps are taken in a working set, which grows until no
event outside it would lower the objective. The objective is then within `z` per member of its minimum.
"""

import math
import warnings

import numpy as np
from numpy.typing import NDArray

from oasis_rt.dendrite._least_squares import LeastSquares
from oasis_rt.dendrite._problem import Floats, Problem
from oasis_rt.dendrite._transients import heights, jumps, jumps_transposed

_FIRST_GAP, _LAST_GAP = 1e-2, 3e-6  # relative to the objective
_WEIGHT_FALL = 8
_OVERDUE = 1e-3  # an event must join the working set if its pull exceeds its penalty by this share
_NEARLY_DUE = 0.05  # and may, if it falls short by less than this one
_LEAST_SHARE = 0.1  # of its value that a variable keeps in one step
_MAX_STAGES, _MAX_STEPS = 50, 50
_STEP_TOLERANCE = 0.15


def minimise(problem: Problem, events: Floats) -> Floats:
    """The events at the minimum, starting from any `events >= 0`."""
    gap = _FIRST_GAP * problem.objective(events)
    if gap == 0:
        return events
    chosen, working_set, is_final = np.zeros(events.shape, bool), None, False
    for _ in range(_MAX_STAGES):
        urge = -problem.gradient(events) / problem.penalty
        if (((events > 0) | (urge > _OVERDUE)) & ~chosen).any():
            chosen |= (events > 0) | _newcomers(np.where(chosen, -np.inf, urge))
            working_set = WorkingSet(problem, chosen, events, gap)
        elif is_final or working_set is None:
            return events
        events, is_centred = working_set.centre(gap)
        enough = _LAST_GAP * problem.objective(events)
        is_final = is_centred and gap <= enough
        gap = max(gap / _WEIGHT_FALL, 0.9 * enough)
    warnings.warn("The estimate has not fully converged", stacklevel=4)
    return events


def _newcomers(urge: Floats) -> NDArray[np.bool_]:
    """The events that are due, or nearly. Of a run of frames only the most urgent joins."""
    joins = urge > -_NEARLY_DUE
    joins[1:] &= urge[1:] >= urge[:-1]
    joins[:-1] &= urge[:-1] >= urge[1:]
    return joins


class WorkingSet:
    """The barrier problem in the chosen events, with the heights of their transients as unknowns.

    `prices` estimate the multipliers `z / events`. Taking the barrier's curvature from them keeps the
    first step after each fall of `z` from overshooting.
    """

    def __init__(self, problem: Problem, chosen: NDArray[np.bool_], start: Floats, gap: float) -> None:
        self.system = system = LeastSquares(problem.sampling, chosen, problem.g)
        self.transients = transients = system.transients
        self.carried, self.pull = system.carried, system.pull(problem.values)
        self.penalty = transients.of(problem.penalty)
        # Events at zero move inside, by about as far as the barrier will hold them.
        weight, slope = gap / self.penalty.size, np.abs(transients.of(problem.gradient(start)))
        least_slope = math.sqrt(weight) * problem.sampling.visibility(problem.g)[transients.shapes]
        self.events = np.maximum(transients.of(start), weight / np.maximum(slope, least_slope))
        self.prices = weight / self.events

    def centre(self, gap: float) -> tuple[Floats, bool]:
        """Minimise at the weight that leaves this gap. Returns all events, and whether that succeeded."""
        weight = gap / self.events.size
        is_centred = any(self.step(weight) <= gap for _ in range(_MAX_STEPS))
        return self.transients.on_grid(self.events), is_centred

    def step(self, weight: float) -> float:
        """One Newton step. Returns twice the gain that it promised."""
        pull = self.pull - self.system.curvature(heights(self.events, self.carried))
        descent = pull + jumps_transposed(weight / self.events - self.penalty, self.carried)
        stiffness = self.prices / self.events
        height_step = self.system.solve(stiffness, descent, _STEP_TOLERANCE)
        step, gain = jumps(height_step, self.carried), float(descent @ height_step)
        self.prices = np.maximum(weight / self.events - stiffness * step, _LEAST_SHARE * self.prices)
        self.events = self._line_search(weight, pull, step)
        return gain

    def _line_search(self, weight: float, pull: Floats, step: Floats) -> Floats:
        """Backtrack along a path that bends at the bounds, so that one event cannot hold up the others."""
        best, least = self.events, 0.0
        for length in 0.5 ** np.arange(40):
            change = np.maximum(length * step, (_LEAST_SHARE - 1) * self.events)
            moved = heights(change, self.carried)
            cost = moved @ (self.system.curvature(moved) / 2 - pull) + self.penalty @ change
            cost -= weight * np.log1p(change / self.events).sum()
            if cost < least:
                best, least = self.events + change, cost
            elif least < 0:
                break
        return best
