"""The frames that gave a cell, with pictures of the brightest."""

import numpy as np

from oasis_rt.cells.profile import window_around
from oasis_rt.files.survey import Evidence
from oasis_rt.scalpel._clusters import Cluster
from oasis_rt.scalpel._standardised import Standardised

N_CROPS = 4
CROP = 3.0  # cell diameters
APART_S = 1.0  # frames that are closer show the same transient, and are taken last


def evidence_of(cluster: Cluster, movie: Standardised) -> Evidence:
    grid, size = movie.grid, movie.grid.bin_size
    ranked = list(dict.fromkeys((grid.stride * cluster.frames).tolist()))
    peaks: list[int] = []
    for frame in ranked:
        if len(peaks) < N_CROPS and all(abs(frame - peak) > APART_S * grid.frame_rate for peak in peaks):
            peaks.append(frame)
    shown = sorted([*peaks, *(frame for frame in ranked if frame not in peaks)][:N_CROPS])

    row, column = ((position + 0.5) / size - 0.5 for position in cluster.cell.centre)
    side = round(CROP * grid.diameter)
    window = window_around((row, column), (side, side), grid.shape)
    images = movie.store.read(np.array(shown) // grid.stride)
    crops = images[:, *window.slices].repeat(size, axis=1).repeat(size, axis=2)
    top, left = window.top * size, window.left * size
    crops = crops[:, : grid.frame_shape[0] - top, : grid.frame_shape[1] - left]
    return Evidence(frames=np.sort(ranked), crop_frames=np.array(shown), crops=crops, origin=(top, left))
