"""The kernels' fit of cells and background together, against dense least squares."""

import numpy as np
import pytest

import oasis_rt as rt
from oasis_rt.cells._seudo import Demixer, Footprints
from oasis_rt.imaging._activity import ActivityGrid

SHAPE, DIAMETER, N_CELLS = (48, 64), 6, 14
ROWS, COLUMNS = np.indices(SHAPE)


def discs(rng):
    """With unit norm, so that amplitudes are in noise units. Some overlap."""
    rows, columns = rng.uniform(4, np.array(SHAPE) - 5, (N_CELLS, 2)).T[..., None, None]
    images = np.clip(DIAMETER / 2 + 0.5 - np.hypot(ROWS - rows, COLUMNS - columns), 0, 1)
    return (images / np.linalg.norm(images, axis=(1, 2), keepdims=True)).astype(np.float32)


def dense_fit(image, *parts):
    design = np.concatenate(parts).reshape(-1, image.size).T
    return np.linalg.lstsq(design, image.ravel(), rcond=None)[0][:N_CELLS]


def joint_fit(image, cells):
    """One frame from a cold start, with a baseline of zero and unit noise."""
    grid, footprints = ActivityGrid(SHAPE, 1.5 * DIAMETER), Footprints(SHAPE, N_CELLS)
    grid.baseline[:], grid.unit = 0, 1
    for slot, cell in enumerate(cells):
        footprints.put(slot, cell, np.zeros_like(cell), 0, 0)
    demixer = Demixer(footprints, blob_width=1, margin=DIAMETER, max_patches=0, cells_dim=True)
    demixer.weigh(penalty=3, relaxed_penalty=1, gamma=1, tolerance=0.01)
    footprints.is_cell[:] = True
    grid.measure(image.astype(np.float32), demixer.residual)
    demixer.begin(grid.signal, grid.precision)
    for _ in range(30):
        grid.refit(demixer.residual)
        demixer.refit()
    return demixer.traces


@pytest.mark.parametrize("with_rows", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_neither_cells_nor_background_take_the_light_of_the_other(seed, with_rows):
    rng = np.random.default_rng(seed)
    cells, amplitudes = discs(rng), rng.choice([0, 10, 30, 80], N_CELLS)
    y, x = 2 * ROWS / SHAPE[0] - 1, 2 * COLUMNS / SHAPE[1] - 1
    waves = np.array([y**i * x**j for i in range(3) for j in range(3 - i)])
    lines = np.array([row == ROWS for row in range(SHAPE[0])], float)
    image = 5 + np.tensordot(amplitudes, cells, 1) + np.tensordot(rng.normal(0, 2, len(waves)), waves, 1)
    image += with_rows * rng.normal(0, 2, (SHAPE[0], 1))
    expected = dense_fit(image, cells, waves, lines)
    np.testing.assert_allclose(expected, amplitudes, atol=1e-3)
    assert np.abs(dense_fit(image, cells) - amplitudes).max() > 10  # so the background matters
    np.testing.assert_allclose(joint_fit(image, cells), expected, atol=1.2)  # the noise of one amplitude


@pytest.mark.parametrize("row", [10, 190, 390])
def test_a_glow_on_a_few_rows_of_a_tall_frame_stays_out_of_all_traces(row):
    """Only those rows take more than one step of the fit."""
    rng = np.random.default_rng(row)
    rows, columns = np.indices((400, 48))
    cells = np.array([np.hypot(rows - y, columns - 24) < 5 for y in range(10, 400, 20)])
    movie = rng.normal(100, 1, (120, *rows.shape))
    movie[-1] += 3 * cells[::2].sum(0)

    def last_traces():
        labels = np.tensordot(1 + np.arange(len(cells)), cells, 1)
        pipeline = rt.Pipeline(
            frame_rate=30, cell_diameter=10, cells=labels, discover=False, motion_correction=False
        )
        return [pipeline.process(frame) for frame in movie][-1].fluorescence

    calm = last_traces()
    movie[-1] += 2 * np.exp(-(((rows - row) / 30) ** 2) / 2)  # 17 noise units, summed over a cell
    assert calm[::2].min() > 15
    np.testing.assert_allclose(last_traces(), calm, atol=2)
