"""Step 0 as a whole, and its result: the standardised movie, which every later step reads."""

import hashlib
import math
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from oasis_rt.cells.profile import Image
from oasis_rt.files.output import new_file
from oasis_rt.scalpel._baseline import Baseline, global_baseline, local_baseline
from oasis_rt.scalpel._bleaching import smoothing_spline
from oasis_rt.scalpel._grid import Grid, Scratch, Store
from oasis_rt.scalpel._recording import Recording
from oasis_rt.scalpel._settings import Settings, of_step
from oasis_rt.scalpel._smoothing import learn_template, smooth_chunk, with_margins
from oasis_rt.scalpel._workers import Workers

VERSION = 1  # of what a work folder holds; raise it whenever step 0 gives other values
NOISE_QUANTILE = 0.001
NOISE_LIMITS = 3.0, 4.0  # noise units; Gaussian noise gives 3.09, and much more is the work of artefacts
QUANTILE_VALUES = 2**22  # the quantile is of at most about so many evenly spaced values
_SUMMARY = "summary.npz"


@dataclass(frozen=True, kw_only=True)
class Standardised:
    store: Store
    template: Image | None
    shifts: NDArray[np.float64]  # NaN for a frame that was left out
    minimum: float
    noise_limit: float  # minus the 0.1% quantile, which noise seldom exceeds
    scratch: Scratch | None = None  # keeps a temporary store alive

    @property
    def grid(self) -> Grid:
        return self.store.grid


def standardise(
    recording: Recording, grid: Grid, settings: Settings, workers: Workers, scratch: Scratch
) -> Standardised:
    smoothed, store = (Store(scratch.path, name, grid) for name in ("smoothed", "standardised"))
    chunks, template = grid.chunks, learn_template(recording, grid)
    smooth = partial(
        smooth_chunk,
        store=smoothed,
        template=template if settings.motion_correction else None,
        smoothing=settings.smoothing,
    )
    tasks = (partial(smooth, recording.excerpt(with_margins(chunk, grid)), chunk) for chunk in chunks)
    shifts, medians = map(np.concatenate, zip(*workers.run("Smoothing", tasks, len(chunks)), strict=True))
    recording.discard_copy()

    usable = _usable_frames(medians)
    bleaching = smoothing_spline(medians)
    bleaching -= bleaching[usable].mean()  # the movie keeps its level, by which dF/F divides
    if settings.baseline == "local":
        baseline, scale = local_baseline(smoothed, bleaching, usable, workers)
    else:
        baseline, scale = global_baseline(smoothed, bleaching, usable)

    minimum, quantile = _standardise_chunks(smoothed, store, bleaching, baseline, scale, workers)
    limit = float(np.clip(-quantile, *(NOISE_LIMITS if settings.baseline == "local" else (0, np.inf))))
    return Standardised(
        store=store, template=template, shifts=shifts, minimum=minimum, noise_limit=limit, scratch=scratch
    )


def standardise_once(
    recording: Recording, grid: Grid, settings: Settings, workers: Workers, scratch: Scratch
) -> Standardised:
    """Keep the result beside `scratch`, under a name made from all that it depends on, or find it there."""
    inputs = recording.fingerprint(), grid, grid.chunk_length, of_step(settings, "standardise")
    folder = scratch.path.with_name(
        f"step0-v{VERSION}-{hashlib.sha256(repr(inputs).encode()).hexdigest()[:16]}"
    )
    if not folder.exists():
        result = standardise(recording, grid, settings, workers, scratch)
        template = np.empty(0) if result.template is None else result.template
        with new_file(scratch.path / _SUMMARY, overwrite=False) as path:
            np.savez(
                path, template=template, shifts=result.shifts, limits=[result.minimum, result.noise_limit]
            )
        try:
            scratch.path.rename(folder)
        except OSError:
            if not folder.exists():  # or else another process has just done the same work
                raise
    scratch.remove()
    return _load(folder, grid)


def _load(folder: Path, grid: Grid) -> Standardised:
    store = Store(folder, "standardised", grid)
    for path in (folder / _SUMMARY, *map(store.path, grid.chunks)):
        if not path.is_file():
            raise FileNotFoundError(f"{path} is missing: delete {folder}, and it will be made again")
    with np.load(folder / _SUMMARY) as summary:
        template, shifts, (minimum, limit) = (
            summary["template"],
            summary["shifts"],
            summary["limits"].tolist(),
        )
    return Standardised(
        store=store,
        template=template if template.size else None,
        shifts=shifts,
        minimum=minimum,
        noise_limit=limit,
    )


def _usable_frames(medians: NDArray[np.float64]) -> NDArray[np.intp]:
    usable = np.flatnonzero(np.isfinite(medians))
    if not len(usable):
        raise ValueError("the movie shows nothing: each of its frames is constant or NaN")
    if n_lost := len(medians) - len(usable):
        warnings.warn(
            f"{n_lost} of {len(medians)} frames are blank or could not be registered, and are left out",
            stacklevel=4,
        )
    return usable


def _standardise_chunks(
    smoothed: Store,
    store: Store,
    bleaching: NDArray[np.float64],
    baseline: Baseline,
    scale: Image,
    workers: Workers,
) -> tuple[float, float]:
    """Replace each smoothed chunk by its standardised one. Returns the minimum and the 0.1% quantile."""
    grid, chunks = store.grid, store.grid.chunks
    spacing = math.ceil(grid.n_frames * grid.n_bins / QUANTILE_VALUES)
    while math.gcd(spacing, grid.n_bins) > 1:  # so that the sample visits every bin
        spacing += 1
    tasks = (
        partial(
            _standardise_chunk, smoothed, store, chunk, bleaching[chunk], baseline.near(chunk), scale, spacing
        )
        for chunk in chunks
    )
    minimum, samples = math.inf, []
    for number, (lowest, sample) in enumerate(workers.run("Standardising", tasks, len(chunks))):
        smoothed.path(chunks[number]).unlink()
        minimum = min(minimum, lowest)
        samples.append(sample)
    return minimum, float(np.quantile(np.concatenate(samples), NOISE_QUANTILE))


def _standardise_chunk(
    smoothed: Store,
    store: Store,
    chunk: range,
    bleaching: NDArray[np.float64],
    baseline: Baseline,
    scale: Image,
    spacing: int,
) -> tuple[float, NDArray[np.float32]]:
    images = baseline.departures(smoothed, chunk, bleaching)
    images /= scale
    images[np.isnan(images)] = 0  # what was not seen counts as at rest
    store.write(chunk, images)
    return float(images.min()), images.ravel()[::spacing].copy()
