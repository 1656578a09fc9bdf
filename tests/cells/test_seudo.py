"""The kernel against Eq. 2 written out with dense matrices."""

import numpy as np
import pytest
from scipy import optimize

from oasis_rt.cells._seudo import Demixer, Footprints, blur, gaussian_taps
from oasis_rt.cells.profile import Profile, Window
from oasis_rt.cells.shapes import Cutter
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


def test_blur_agrees_with_scipy():
    from scipy import ndimage

    image, taps = np.random.default_rng(0).random((5, 19), np.float32), gaussian_taps(1.5)
    expected = ndimage.correlate(image, np.outer(taps, taps), mode="constant")
    np.testing.assert_allclose(blur(image, taps), expected, rtol=1e-5)


def test_a_profile_in_double_precision_is_narrowed_or_refused_but_never_misread():
    wide, cutter = Profile(np.ones((5, 5)), Window(10, 20, 5, 5)), Cutter(5, keep_dendrites=False)
    assert cutter.measure(wide.normalised()).centre == pytest.approx((12, 22))
    with pytest.raises(TypeError, match="precision"):
        cutter.measure(wide)
