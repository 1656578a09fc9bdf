"""One SEUDO patch, solved by our kernel and by the native solver of the `seudo` package.

    pip install seudo
    python benchmarks/patch_solver.py

Both start cold, on one thread, with the same blobs. For each patch the peer gets the fastest of its
modes and tolerances that brings it within 1e-3 of the lowest objective that either side found.
"""

import functools
import itertools

import numpy as np
from common import best_seconds
from scipy import ndimage

from oasis_rt.cells._seudo import BLOB_SPACING, Demixer, Footprints, gaussian_taps

SIDE, BLOB_WIDTH, PENALTY, WITHIN = 24, 1.0, 3.0, 1e-3
BLOB = np.outer(*[gaussian_taps(BLOB_WIDTH).astype(float)] * 2)


def disc(centre: np.ndarray) -> np.ndarray:
    image = np.clip(3.5 - np.hypot(*(np.indices((SIDE, SIDE)) - centre[:, None, None])), 0, 1)
    return (image / np.linalg.norm(image)).astype(np.float32)


def objective(image: np.ndarray, cells: np.ndarray, amplitudes: np.ndarray, blobs: np.ndarray) -> float:
    misfit = image - np.tensordot(amplitudes, cells, 1) - ndimage.convolve(blobs, BLOB, mode="constant")
    return float((misfit**2).sum() + 2 * PENALTY * blobs.sum())


def ours(image: np.ndarray, cells: np.ndarray) -> tuple[float, float]:
    """The objective, and the seconds for least squares, the blobs' scores and the patch."""
    footprints = Footprints(image.shape, len(cells))
    for slot, cell in enumerate(cells):
        footprints.put(slot, cell, np.zeros_like(cell), 0, 0)
    demixer = Demixer(footprints, blob_width=BLOB_WIDTH, margin=SIDE, max_patches=0)
    demixer.weigh(penalty=PENALTY, relaxed_penalty=PENALTY, gamma=0, tolerance=0.02)
    precision = np.ones_like(image)

    def solve() -> tuple[dict[int, float], np.ndarray]:
        demixer.amplitudes.fill(0)
        demixer.begin(image, precision)
        demixer.refit()
        return demixer.patch(0)

    amplitudes, coarse = solve()
    blobs = np.zeros(image.shape)
    blobs[::BLOB_SPACING, ::BLOB_SPACING] = coarse
    fitted = np.array([amplitudes[slot] for slot in range(len(cells))])
    return objective(image, cells, fitted, blobs), best_seconds(solve, 20)


def theirs(image: np.ndarray, cells: np.ndarray) -> list[tuple[float, float]]:
    from seudo._native import seudo_solve

    n, results = len(cells), []
    lam = np.r_[np.zeros(n), np.full(image.size, 2 * PENALTY)]
    problem = image.astype(float), BLOB, BLOB_SPACING, cells.reshape(n, -1).T.astype(float), np.zeros(0), lam
    for tolerance, mode in itertools.product([3e-2, 1e-2, 3e-3, 1e-3, 1e-4], range(4)):
        solve = functools.partial(seudo_solve, *problem, tolerance, 2000, mode, 0, False, 1)
        weights = np.asarray(solve()[0])
        results.append(
            (objective(image, cells, weights[:n], weights[n:].reshape(image.shape)), best_seconds(solve, 3))
        )
    return results


def main() -> None:
    rng, rows = np.random.default_rng(0), []
    for _ in range(20):
        *known, unknown = (disc(c + rng.uniform(-1, 1, 2)) for c in np.array([(12, 11), (9, 7), (12, 15)]))
        cells = np.array(known)
        image = np.tensordot(rng.choice([0, 10, 30], 2), cells, 1) + rng.uniform(10, 60) * unknown
        image = (image + rng.standard_normal(image.shape)).astype(np.float32)
        (our_objective, our_seconds), peer = ours(image, cells), theirs(image, cells)
        lowest = min(our_objective, *(value for value, _ in peer))
        good_enough = [seconds for value, seconds in peer if value <= lowest * (1 + WITHIN)]
        rows.append((our_objective / lowest - 1, our_seconds, min(good_enough, default=np.nan)))
    excess, our_times, their_times = np.transpose(rows)
    print(f"our objective exceeds the lowest by at most {excess.max():.1e}")
    print(f"the peer came within {WITHIN:g} on {np.isfinite(their_times).sum()} of {len(rows)} patches")
    print(f"median: {1e6 * np.median(our_times):.0f} us against {1e6 * np.nanmedian(their_times):.0f} us")
    print(f"median ratio: {np.nanmedian(their_times / our_times):.0f}x")


if __name__ == "__main__":
    main()
