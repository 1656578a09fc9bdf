"""Step 0: take the background out of the registered frames, by the live pipeline's model of a frame."""

from functools import partial

import numpy as np
from scipy import ndimage

from oasis_rt.cells.profile import Profile, Window
from oasis_rt.scalpel._grid import Images, Store
from oasis_rt.scalpel._live import FrameModel
from oasis_rt.scalpel._smoothing import fill
from oasis_rt.scalpel._workers import Workers

STRETCH_S, STRETCH_FRAMES = 100.0, 1000  # a task fits about whichever is longer, with a model of its own
REHEARSAL_S, REHEARSAL_FRAMES = 8.0, 100  # the same, of the frames that a model sees beforehand
USUAL_S = 30.0  # the background's usual level is its median over this time
DRAWN = 0.1  # a movie has no noise if a smaller share of its bins change from frame to frame
NOISELESS = 0.01  # share of its range that stands for the noise of a movie that has none


def remove_background(registered: Store, light: Store, workers: Workers) -> list[Profile]:
    """Fill `light` with the sources and the noise. Returns the cells that the live method saw on the way."""
    stretches = registered.grid.stretches(max(STRETCH_S * registered.grid.frame_rate, STRETCH_FRAMES))
    tasks = (partial(_fit_stretch, registered, light, chunks) for chunks in stretches)
    return [cell for cells in workers.run("Background", tasks, len(stretches)) for cell in cells]


def measure_glow(registered: Store, light: Store, workers: Workers) -> Images:
    """What was removed, less its usual level: for each pooled frame, in squares of `glow_size` bins."""
    pooled = registered.grid.every(registered.grid.pool_size)
    tasks = (partial(_glow_of_chunk, registered, light, chunk) for chunk in pooled.chunks)
    glow = np.concatenate(list(workers.run("Glow", tasks, len(pooled.chunks))))
    length = min(round(USUAL_S * pooled.slowness.decay * pooled.frame_rate), len(glow)) | 1
    for trace in glow.reshape(len(glow), -1).T:
        trace -= ndimage.median_filter(trace, length)
    return glow


def _glow_of_chunk(registered: Store, light: Store, chunk: range) -> Images:
    grid = registered.grid
    size, frames = grid.glow_size, np.array(chunk) * grid.pool_size + grid.pool_size // 2
    frames = np.minimum(frames, grid.n_frames - 1)
    removed = registered.read(frames) - light.read(frames)
    fill(removed)
    removed = np.pad(removed, [(0, 0), *((0, -length % size) for length in grid.shape)], "edge")
    return removed.reshape(len(chunk), -1, size, removed.shape[2] // size, size).sum(2).sum(3) / size**2


def _fit_stretch(registered: Store, light: Store, chunks: list[range]) -> list[Profile]:
    """The opening is first played backwards, so that frame one meets a model that knows what follows."""
    grid = registered.grid
    model, rng = FrameModel(grid), np.random.default_rng(0)
    opening = range(chunks[0].start, chunks[-1].stop)[
        : round(max(REHEARSAL_S * grid.frame_rate, REHEARSAL_FRAMES))
    ]
    dither = _missing_noise(registered.read(chunks[0]))

    def fit(frames: range) -> Images:
        images = registered.read(frames)
        for image in images:
            if dither:
                image += dither * rng.standard_normal(grid.shape, np.float32)
            if not np.isnan(image).all():
                model.remove_background(image)
        return images

    for start in range(0, len(opening), grid.chunk_length):
        fit(opening[::-1][start : start + grid.chunk_length])
    for chunk in chunks:
        light.write(chunk, fit(chunk))
    return [Profile(cell.weights, Window(*cell.origin, *cell.weights.shape)) for cell in model.cells]


def _missing_noise(images: Images) -> float:
    """The model takes a bin that never changes for dead, so a drawn movie must be given some noise."""
    span = float(np.fmax.reduce(images, None) - np.fmin.reduce(images, None))
    steps = np.abs(np.diff(images[:, ::2, ::2], axis=0))
    is_drawn = np.count_nonzero(steps > NOISELESS**2 * span) < DRAWN * np.count_nonzero(np.isfinite(steps))
    return NOISELESS * span if is_drawn else 0.0
