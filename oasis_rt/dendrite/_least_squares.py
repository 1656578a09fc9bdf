"""Least squares in the heights of chosen transients, with a quadratic cost on each event."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from oasis_rt.dendrite._kernels import Symmetric
from oasis_rt.dendrite._problem import Floats, Problem, Sampling
from oasis_rt.dendrite._transients import Transients, heights, jumps, jumps_transposed

_CG_LIMIT = 300
_FIT_TOLERANCE = 1e-3


def explained(problem: Problem, variances: Floats, free: sparse.csr_array, start: Floats) -> Floats:
    """The events' part in the values, under Gaussian priors in place of the penalty and the bound.

    `variances` and `start` are (frames, shapes). An event without variance is zero.
    """
    if not variances.any():
        return np.zeros(problem.values.size)
    system = LeastSquares(problem.sampling, variances > 0, problem.g, free)
    transients, carried = system.transients, system.carried
    stiffness, events = 1 / transients.of(variances), transients.of(start)
    fitted = transients.design @ heights(events, carried)
    descent = system.pull(problem.values - fitted) - jumps_transposed(stiffness * events, carried)
    return fitted + transients.design @ system.solve(stiffness, descent, _FIT_TOLERANCE)


class LeastSquares:
    """The normal equations of `|values - design @ heights - free @ x|**2 + sum(stiffness * events**2)`.

    `free` has orthonormal columns, whose coefficients `x` are eliminated.
    """

    def __init__(
        self, sampling: Sampling, chosen: NDArray[np.bool_], g: float, free: sparse.csr_array | None = None
    ) -> None:
        self.transients = transients = Transients(sampling, chosen, g)
        self.carried = transients.carried(g)
        overlap = transients.design.T @ transients.design
        self._overlap, self._own_overlap = Symmetric(overlap), overlap.diagonal()
        self._free = free
        if free is not None:
            self._to_free = (free.T @ transients.design).tocsr()
            self._from_free = self._to_free.T

    def pull(self, values: Floats) -> Floats:
        """The right-hand side for these values."""
        if self._free is not None:
            values = values - self._free @ (self._free.T @ values)
        return self.transients.design.T @ values

    def curvature(self, direction: Floats) -> Floats:
        """The misfit's Hessian times a direction. The free terms follow, and take their part away."""
        product = self._overlap.times(direction)
        if self._free is not None:
            product -= self._from_free @ (self._to_free @ direction)
        return product

    def solve(self, stiffness: Floats, right: Floats, tolerance: float) -> Floats:
        """Solve `(curvature + D.T @ diag(stiffness) @ D) @ heights = right` by conjugate gradients.

        The preconditioner is exact along time, where the system is tridiagonal, and leaves out the overlap
        between shapes.
        """
        beside = -self.carried * stiffness[1:]
        diagonal = self._own_overlap + stiffness - np.append(self.carried * beside, 0)
        diagonal *= 1 + 1e-12  # stays definite despite rounding
        *factors, _ = lapack.dpttrf(diagonal, beside if beside.size else np.zeros(1))

        def hessian_times(x: Floats) -> Floats:
            return self.curvature(x) + jumps_transposed(stiffness * jumps(x, self.carried), self.carried)

        return _conjugate_gradients(hessian_times, lambda x: lapack.dpttrs(*factors, x)[0], right, tolerance)


def _conjugate_gradients(
    times: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    right: Floats,
    tolerance: float,
) -> Floats:
    """Unlike SciPy's, it judges the residual in the preconditioner's norm, where no stiff row dominates."""
    solution, rest = np.zeros_like(right), right.copy()
    direction = precondition(rest)
    energy = first_energy = rest @ direction
    for _ in range(_CG_LIMIT):
        if energy <= tolerance**2 * first_energy:
            break
        image = times(direction)
        length = energy / (direction @ image)
        solution += length * direction
        rest -= length * image
        eased = precondition(rest)
        energy, previous = rest @ eased, energy
        direction = eased + energy / previous * direction
    return solution
