"""The kernel against Eq. 2 written out with dense matrices."""

import numpy as np
import pytest
from scipy import optimize

from oasis_rt.cells._seudo import Demixer, Footprints, gaussian_taps
from support import needs

SHAPE, BLOB_WIDTH = (22, 24), 1.2


def disc(centre, radius=3.2):
    rows, columns = np.indices(SHAPE)
    return np.clip(radius + 0.5 - np.hypot(rows - centre[0], columns - centre[1]), 0, 1).astype(np.float32)


def blob_matrix():
    taps = gaussian_taps(BLOB_WIDTH).astype(float)
    down, across = (np.array([np.convolve(e, taps, "same") for e in np.eye(n)[::2]]) for n in SHAPE)
    return np.kron(down, across).T


def columns(footprints, precision):
    whitened = np.array([(footprint * precision).ravel() for footprint in footprints], float).T
    return whitened / np.linalg.norm(whitened, axis=0)


def fitted(footprints, image, precision, *, penalty, gamma=0.0, max_patches=16):
    bank = Footprints(SHAPE, len(footprints))
    for slot, footprint in enumerate(footprints):
        bank.put(slot, footprint, np.zeros_like(footprint), 0, 0)
    demixer = Demixer(bank, blob_width=BLOB_WIDTH, margin=24, max_patches=max_patches)
    demixer.weigh(penalty=penalty, relaxed_penalty=penalty, gamma=gamma, tolerance=0.02)
    demixer.begin(image.reshape(SHAPE).astype(np.float32), precision)
    demixer.refit()
    demixer.solve_patches()
    return demixer


def scene(seed, unknown):
    """Three overlapping known cells, and an unknown one of the given brightness beside the first."""
    rng = np.random.default_rng(seed)
    footprints = [disc(c + rng.uniform(-1, 1, 2)) for c in np.array([(11, 11), (8, 7), (14, 7)])]
    precision = rng.uniform(0.7, 1.4, SHAPE).astype(np.float32)
    x = columns(footprints, precision)
    stranger = columns([disc((11 + rng.uniform(-2, 2), 15))], precision)[:, 0]
    y = x @ rng.choice([0, 5, 30], 3) + unknown * stranger + rng.standard_normal(len(x))
    return footprints, precision, x, y


@pytest.mark.parametrize("seed", range(8))
def test_objective_agrees_with_a_general_solver(seed):
    cp = needs.module("cvxpy")
    footprints, precision, x, y = scene(seed, unknown=[8, 20, 60, 150][seed % 4])
    w, penalty, gamma = blob_matrix(), [3.0, 1.0][seed // 4], 1.0
    phi, c = cp.Variable(3, nonneg=True), cp.Variable(w.shape[1], nonneg=True)
    with_blobs = cp.Problem(cp.Minimize(cp.sum_squares(y - x @ phi - w @ c) + 2 * penalty * cp.sum(c)))
    best = min(optimize.nnls(x, y)[1] ** 2, with_blobs.solve(solver="CLARABEL") + gamma)

    amplitudes, blobs = fitted(footprints, y, precision, penalty=penalty, gamma=gamma).patch(0)
    misfit = y - x @ [amplitudes[slot] for slot in range(3)] - w @ blobs.ravel()
    assert min(amplitudes.values()) >= 0 and blobs.min() >= 0
    assert misfit @ misfit + 2 * penalty * blobs.sum() + gamma * blobs.any() == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_without_blobs_it_is_non_negative_least_squares_on_the_bins_in_view(seed):
    footprints, precision, x, y = scene(seed, unknown=10)
    seen = np.random.default_rng(seed).random(y.size) > 0.1
    demixer = fitted(footprints, np.where(seen, y, np.nan), precision, penalty=1e9)
    np.testing.assert_allclose(demixer.amplitudes, optimize.nnls(x[seen], y[seen])[0], atol=0.05)
    residual = np.where(seen, y - x @ demixer.amplitudes, 0)
    np.testing.assert_allclose(demixer.residual.ravel(), residual, atol=1e-4)
    np.testing.assert_allclose(demixer.scores.ravel(), residual @ blob_matrix(), atol=1e-4)
    assert demixer.n_solved == 0


def test_least_squares_wins_when_the_blobs_save_less_than_gamma():
    footprints, precision, x, y = scene(0, unknown=30)
    plain = optimize.nnls(x, y)[0][0]
    assert fitted(footprints, y, precision, penalty=3, gamma=1e4).traces[0] == pytest.approx(plain, abs=0.05)
    assert fitted(footprints, y, precision, penalty=3, gamma=1).traces[0] < plain - 2


def test_the_budget_goes_to_the_worst_patch():
    footprints, precision = [disc((5, 5)), disc((16, 14))], np.ones(SHAPE, np.float32)
    image = 5 * disc((5, 9)) + 20 * disc((16, 18))
    plain = fitted(footprints, image, precision, penalty=1e9).traces
    demixer = fitted(footprints, image, precision, penalty=3, max_patches=1)
    assert demixer.n_solved == 1
    assert demixer.traces[0] == plain[0] and demixer.traces[1] < plain[1] / 4


def test_a_footprint_out_of_view_has_no_trace():
    footprints, precision, _, y = scene(0, unknown=0)
    demixer = fitted(footprints, np.where(footprints[1].ravel() > 0, np.nan, y), precision, penalty=3)
    assert np.isnan(demixer.traces).tolist() == [False, True, False]


@pytest.mark.parametrize("width", [0.4, 0.8, 1.5, 3.0])
def test_the_scores_of_blobs_agree_with_scipy(width):
    from scipy import ndimage

    image, taps = np.random.default_rng(0).random((5, 24), np.float32), gaussian_taps(width)
    demixer = Demixer(Footprints(image.shape, 1), blob_width=width, margin=2, max_patches=1)
    demixer.begin(image, np.ones_like(image))
    demixer.refit()
    expected = ndimage.correlate(image, np.outer(taps, taps), mode="constant")
    np.testing.assert_allclose(demixer.scores, expected[::2, ::2], rtol=1e-5)


def test_footprints_are_found_by_place_however_they_come_and_go():
    rng, footprints, masks = np.random.default_rng(0), Footprints((40, 48), 30), np.zeros((30, 40, 48), bool)
    for slot in rng.integers(30, size=400).tolist():
        (height, width), (top, left) = rng.integers(1, 14, 2).tolist(), rng.integers(27, size=2).tolist()
        masks[slot], weights = False, np.ones((height, width), np.float32)
        if rng.random() < 0.3:
            footprints.clear(slot)
        else:
            footprints.put(slot, weights, weights, top, left)
            masks[slot, top : top + height, left : left + width] = True
        y, x = rng.integers(36, size=2).tolist()
        expected = np.flatnonzero(masks[:, y : y + 4, x : x + 5].any(axis=(1, 2)))
        assert footprints.touching(y, x, 4, 5) == expected.tolist()
