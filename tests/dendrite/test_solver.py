import numpy as np
import pytest
from scipy import sparse

import oasis_rt as rt
from oasis_rt import dendrite
from oasis_rt.dendrite import _barrier
from oasis_rt.dendrite._least_squares import explained
from oasis_rt.dendrite._problem import Problem, Sampling
from support import needs
from support.dendrites import random_tree, simulate

pytestmark = pytest.mark.filterwarnings("error")


def small_case(seed):
    """Frames differ in their sites, and some have none."""
    rng = np.random.default_rng(seed)
    tree = random_tree(60, seed=seed, fork_every=10)
    data = simulate(tree, n_frames=30, sites=5, global_rate=4, local_rate=4, local_width=8, seed=seed)
    frames, nodes, values = data.table
    kept = (rng.random(frames.size) < 0.8) & (frames % 7 != 3)
    return tree, frames[kept], nodes[kept], values[kept]


def convex_minimum(shapes, frames, nodes, values, g, penalty):
    cp = needs.module("cvxpy")
    levels = cp.Variable(penalty.shape)
    events = cp.vstack([levels[:1], levels[1:] - g * levels[:-1]])
    fitted = cp.sum(cp.multiply(levels[frames], shapes[nodes].toarray()), axis=1)
    cost = cp.sum_squares(values - fitted) / 2 + cp.sum(cp.multiply(penalty, events))
    return cp.Problem(cp.Minimize(cost), [events >= 0]).solve("CLARABEL", canon_backend="SCIPY")


@pytest.mark.parametrize(("seed", "g", "lam"), [(0, 0.95, 0.3), (1, 0.6, 0.01), (2, 0.99, 3), (3, 0.0, 0.1)])
def test_the_objective_agrees_with_a_convex_solver(seed, g, lam):
    tree, frames, nodes, values = small_case(seed)
    settings = {"g": g, "lam": lam, "baseline": 0.1, "spacing": 15, "stimulus_times": [0.2]}
    fit = dendrite.smooth(tree, frames, nodes, values, frame_rate=50, wide_events=False, **settings)
    penalty = np.full(fit.weights.shape, float(lam))
    penalty[10:12] /= 2
    events = fit.weights - g * np.vstack([0 * fit.weights[:1], fit.weights[:-1]])
    objective = np.sum((values - 0.1 - fit.calcium[frames, nodes]) ** 2) / 2 + np.sum(penalty * events)
    assert events.min() > -1e-12
    assert fit.objective == pytest.approx(objective)
    assert objective == pytest.approx(
        convex_minimum(fit.basis, frames, nodes, values - 0.1, g, penalty), 1e-5
    )


@pytest.mark.parametrize("seed", range(3))
def test_so_does_that_of_the_default_model(seed):
    tree, frames, nodes, values = small_case(seed)
    fit = dendrite.smooth(tree, frames, nodes, values, frame_rate=50, spacing=12)
    penalty = np.tile(fit._model.penalty * fit.noise, (len(fit.weights), 1))
    minimum = convex_minimum(fit._model.shapes, frames, nodes, values - fit.baseline[nodes], fit.g, penalty)
    assert fit.objective == pytest.approx(minimum, 1e-5)


@pytest.fixture(scope="module")
def problem():
    tree, frames, nodes, values = small_case(5)
    shapes = dendrite.smooth(tree, frames, nodes, values, frame_rate=50, spacing=12)._model.shapes
    penalty = np.random.default_rng(0).uniform(0.05, 0.5, (30, shapes.shape[1]))
    return Problem(Sampling(shapes, frames, nodes, 30), values, 0.9, penalty)


def test_the_barrier_method_needs_no_warm_start(problem):
    sampling = problem.sampling
    found = problem.objective(_barrier.minimise(problem, sampling.no_events()))
    table = sampling.frames, sampling.nodes, problem.values
    assert found == pytest.approx(convex_minimum(sampling.shapes, *table, problem.g, problem.penalty), 1e-5)


def test_the_fit_under_gaussian_priors_agrees_with_dense_least_squares(problem):
    rng, sampling, size = np.random.default_rng(0), problem.sampling, problem.values.size
    variances = rng.uniform(0.1, 10, problem.penalty.shape) * (rng.random(problem.penalty.shape) < 0.1)
    starts, shapes = np.nonzero(variances)
    ages = sampling.frames[:, None] - starts
    design = sampling.shapes[sampling.nodes].toarray()[:, shapes] * problem.g**ages * (ages >= 0)
    offset = np.full((size, 1), size**-0.5)
    rows = np.block(
        [[design, offset], [np.diag(variances[starts, shapes] ** -0.5), np.zeros((starts.size, 1))]]
    )
    events = np.linalg.lstsq(rows, np.append(problem.values, np.zeros(starts.size)), rcond=None)[0][:-1]
    assert events.min() < 0
    found = explained(problem, variances, sparse.csr_array(offset), 0.01 * variances)
    np.testing.assert_allclose(found, design @ events, atol=0.01)


@pytest.mark.parametrize("tree", [dendrite.Tree([-1]), random_tree(40)])
@pytest.mark.parametrize("missing", [0, 0.3])
def test_one_basis_function_gives_the_answer_of_deconvolve(tree, missing):
    rng = np.random.default_rng(0)
    trace = simulate(dendrite.Tree([-1]), sites=1, baseline=2).measured[:, 0]
    trace[rng.random(trace.size) < missing] = np.nan
    settings = {"g": 0.95, "lam": 0.7, "baseline": 2}
    nodes = rng.integers(len(tree), size=trace.size)
    fit = dendrite.smooth(
        tree, np.arange(trace.size), nodes, trace, frame_rate=50, spacing=np.inf, **settings
    )
    expected = rt.deconvolve(trace, **settings)
    assert fit.basis.shape[1] == 1
    np.testing.assert_allclose(fit.calcium[:, -1], expected.calcium, atol=1e-6)
    np.testing.assert_allclose(fit.spikes[:, 0], expected.spikes, atol=1e-6)
