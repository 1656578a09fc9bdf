"""Writing an estimate: as arrays or a table, and as a picture."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from oasis_rt._checks import import_extra
from oasis_rt.dendrite._problem import Floats, Indices
from oasis_rt.dendrite.batch import Smoothing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMATS = ("npz", "mat", "csv")
VERSION = 1
_PARAMETERS = ("frame_rate", "spacing", "noise", "baseline", "decay_time", "sparsity")
_MAT_VALUES = 2**29  # of float32 in one variable: MATLAB's limit is 2 GB
_DISTANCE_BANDS = 100
_FRAMES_AT_ONCE = 256


def write_estimate(path: Path, fit: Smoothing, times: Floats) -> None:
    """The ending of `path` chooses the format."""
    calcium = fit.weights.astype(np.float32) @ fit.basis.T.astype(np.float32)
    if path.suffix == ".csv":
        header = ",".join(["time (s)", *(f"node {node}" for node in range(len(fit.tree)))])
        formats = ["%.15g"] + ["%.5g"] * len(fit.tree)
        np.savetxt(path, np.column_stack([times, calcium]), formats, ",", header=header, comments="")
        return
    arrays: dict[str, Any] = {
        "version": VERSION,
        "calcium": np.ascontiguousarray(calcium),
        "time": times,
        "swc_id": fit.tree.ids,
        "distance": fit.tree.distances,
        **{name: getattr(fit, name) for name in _PARAMETERS},
    }
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    elif calcium.size >= _MAT_VALUES:
        raise ValueError("The estimate exceeds the 2 GB of a MAT variable: use --format npz")
    else:
        from scipy.io import savemat

        savemat(path, arrays, oned_as="column")


def write_picture(path: Path, fit: Smoothing, times: Floats, sites: Indices) -> None:
    """The tree with each node's peak, and the mean calcium at each distance from the soma against time."""
    module = import_extra("matplotlib.figure", extra="plot", purpose="The picture")
    figure = module.Figure(figsize=(12, 5), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1, 1.7))
    figure.colorbar(_draw_tree(left, fit, sites), ax=left, label="peak calcium", shrink=0.8)
    figure.colorbar(_draw_distances(right, fit, times), ax=right, label="mean calcium", shrink=0.8)
    figure.savefig(path, dpi=110)


def _draw_tree(axes: "Axes", fit: Smoothing, sites: Indices) -> Any:
    from matplotlib.collections import LineCollection

    tree = fit.tree
    assert tree.positions is not None
    flat = tree.positions[:, np.sort(np.argsort(np.ptp(tree.positions, axis=0))[-2:])]  # its widest two axes
    blocks = np.array_split(fit.weights, 1 + len(fit.weights) // _FRAMES_AT_ONCE)
    peaks = np.max([(block @ fit.basis.T).max(axis=0) for block in blocks], axis=0)
    children = np.flatnonzero(tree.parents >= 0)
    edges = np.stack([flat[tree.parents[children]], flat[children]], axis=1)
    lines = LineCollection(list(edges), array=peaks[children], cmap="viridis", linewidths=2, capstyle="round")
    lines.set_clim(0, max(peaks.max(), fit.noise))
    axes.add_collection(lines)
    axes.plot(*flat[tree.soma], "o", color="black", markersize=7, label="soma")
    if sites.size <= len(tree) / 10:
        axes.plot(*flat[sites].T, "o", color="#cc2936", markersize=3, label="measured")
    axes.autoscale()
    axes.set_aspect("equal", adjustable="datalim")
    axes.set(xlabel="µm", ylabel="µm")
    axes.legend(frameon=False, loc="upper right")
    axes.set_title("Peak over the recording", loc="left", size=11)
    return lines


def _draw_distances(axes: "Axes", fit: Smoothing, times: Floats) -> Any:
    distances = fit.tree.distances
    farthest = distances.max() or 1.0
    n_bands = int(np.clip(farthest / (2 * np.median(fit.tree.lengths) or farthest), 1, _DISTANCE_BANDS))
    bands = np.minimum(distances / farthest * n_bands, n_bands - 1).astype(int)
    counts = np.bincount(bands, minlength=n_bands)
    means = sparse.diags_array(1 / np.maximum(counts, 1), format="csr")[bands].T @ fit.basis
    image = np.where(counts[:, None] > 0, means @ fit.weights.T, np.nan)
    extent = times[0], times[-1] + 1 / fit.frame_rate, 0, farthest
    top = max(np.nanmax(image), fit.noise)
    shown = axes.imshow(image, origin="lower", aspect="auto", extent=extent, vmin=0, vmax=top, cmap="viridis")
    axes.set(xlabel="time (s)", ylabel="path length from the soma (µm)")
    axes.set_title("Mean over all branches at each distance", loc="left", size=11)
    return shown
