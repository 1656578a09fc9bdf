"""Step 0 as a whole, and its result: the standardised movie, which every later step reads."""

import hashlib
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt.cells.profile import Image, Profile, Window
from oasis_rt.files.output import new_file
from oasis_rt.scalpel._background import measure_glow, remove_background
from oasis_rt.scalpel._baseline import Baseline, global_baseline, jitter_of, local_baseline
from oasis_rt.scalpel._grid import Grid, Images, Scratch, Store
from oasis_rt.scalpel._recording import Recording
from oasis_rt.scalpel._registration import learn_template, register
from oasis_rt.scalpel._settings import Settings, of_step
from oasis_rt.scalpel._smoothing import pool_chunk, smooth_chunk
from oasis_rt.scalpel._workers import Workers

VERSION = 2  # of what a work folder holds; raise it whenever step 0 gives other values
NOISE_QUANTILE = 0.001
NOISE_LIMITS = 3.0, 4.0  # noise units; Gaussian noise gives 3.09, and much more is the work of artefacts
QUANTILE_VALUES = 2**22  # the quantile is of at most about so many evenly spaced values
_SUMMARY = "summary.npz"


@dataclass(frozen=True, kw_only=True)
class Standardised:
    store: Store  # every `stride`th frame, smoothed, in noise units or dF/F
    unsmoothed: Store  # in the movie's units, NaN where missing; with the local baseline, less its background
    pooled: Store  # the means of a few of those frames, less their rest, in noise units
    noise: Image  # of a pooled frame, in the movie's units
    glow: Images  # the changes of the background that was removed from those frames, in coarse squares
    live_cells: list[Profile]
    template: Image | None
    shifts: NDArray[np.float64]  # NaN for a frame that was left out
    minimum: float
    maximum: float
    noise_limit: float  # minus the 0.1% quantile, which noise seldom exceeds
    scratch: Scratch | None = None  # keeps a temporary store alive

    @property
    def grid(self) -> Grid:
        return self.unsmoothed.grid


def standardise(
    recording: Recording, grid: Grid, settings: Settings, workers: Workers, scratch: Scratch
) -> Standardised:
    store, unsmoothed, pooled = _stores(scratch.path, grid)
    is_local = settings.baseline == "local"
    registered = Store(scratch.path, "registered", grid) if is_local else unsmoothed
    template = learn_template(recording, grid)
    shifts = register(recording, registered, template if settings.motion_correction else None, workers)
    recording.discard_copy()
    usable = _usable_frames(shifts)

    live_cells = remove_background(registered, unsmoothed, workers) if is_local else []
    glow = measure_glow(registered, unsmoothed, workers)
    if is_local:
        registered.remove()

    jitter = jitter_of(unsmoothed, usable)
    draft = _draft("Pooling", partial(pool_chunk, unsmoothed), pooled, workers)
    rest = local_baseline(draft, np.unique(usable // grid.pool_size), jitter, workers)
    _standardise_chunks(draft, pooled, rest, workers)

    draft = _draft(
        "Smoothing", partial(smooth_chunk, unsmoothed, smoothing=settings.smoothing), store, workers
    )
    shown = np.unique(usable // grid.stride)
    if is_local:
        baseline = local_baseline(draft, shown, jitter, workers)
    else:
        baseline = global_baseline(draft, shown, workers)
    minimum, quantile, maximum = _standardise_chunks(draft, store, baseline, workers)
    return Standardised(
        store=store,
        unsmoothed=unsmoothed,
        pooled=pooled,
        noise=rest.scale,
        glow=glow,
        live_cells=live_cells,
        template=template,
        shifts=shifts,
        minimum=minimum,
        maximum=maximum,
        noise_limit=float(np.clip(-quantile, *(NOISE_LIMITS if is_local else (0, np.inf)))),
        scratch=scratch,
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
        cells: dict[str, Any] = {f"cell_{n}": cell.values for n, cell in enumerate(result.live_cells)}
        with new_file(scratch.path / _SUMMARY, overwrite=False) as path:
            np.savez(
                path,
                template=template,
                shifts=result.shifts,
                limits=[result.minimum, result.maximum, result.noise_limit],
                noise=result.noise,
                glow=result.glow,
                windows=[cell.window for cell in result.live_cells],
                **cells,
            )
        try:
            scratch.path.rename(folder)
        except OSError:
            if not folder.exists():  # or else another process has just done the same work
                raise
    scratch.remove()
    return _load(folder, grid)


def _stores(folder: Path, grid: Grid) -> tuple[Store, Store, Store]:
    return (
        Store(folder, "standardised", grid.every(grid.stride)),
        Store(folder, "unsmoothed", grid),
        Store(folder, "pooled", grid.every(grid.pool_size)),
    )


def _load(folder: Path, grid: Grid) -> Standardised:
    stores = store, unsmoothed, pooled = _stores(folder, grid)
    for path in (folder / _SUMMARY, *(each.path(chunk) for each in stores for chunk in each.grid.chunks)):
        if not path.is_file():
            raise FileNotFoundError(f"{path} is missing: delete {folder}, and it will be made again")
    with np.load(folder / _SUMMARY) as summary:
        minimum, maximum, limit = summary["limits"].tolist()
        windows = enumerate(summary["windows"].tolist())
        return Standardised(
            store=store,
            unsmoothed=unsmoothed,
            pooled=pooled,
            noise=summary["noise"],
            glow=summary["glow"],
            live_cells=[Profile(summary[f"cell_{number}"], Window(*window)) for number, window in windows],
            template=summary["template"] if summary["template"].size else None,
            shifts=summary["shifts"],
            minimum=minimum,
            maximum=maximum,
            noise_limit=limit,
        )


def _usable_frames(shifts: NDArray[np.float64]) -> NDArray[np.intp]:
    usable = np.flatnonzero(np.isfinite(shifts[:, 0]))
    if not len(usable):
        raise ValueError("the movie shows nothing: each of its frames is constant or NaN")
    if n_lost := len(shifts) - len(usable):
        warnings.warn(
            f"{n_lost} of {len(shifts)} frames are blank or could not be registered, and are left out",
            stacklevel=4,
        )
    return usable


def _draft(label: str, write: Callable[[Store, range], None], store: Store, workers: Workers) -> Store:
    """What will become `store` once it is standardised."""
    draft, chunks = Store(store.folder, f"draft-of-{store.name}", store.grid), store.grid.chunks
    list(workers.run(label, (partial(write, draft, chunk) for chunk in chunks), len(chunks)))
    return draft


def _standardise_chunks(
    draft: Store, store: Store, baseline: Baseline, workers: Workers
) -> tuple[float, float, float]:
    """Replace each chunk by its standardised one. Returns the minimum, the 0.1% quantile and the maximum."""
    grid, chunks = store.grid, store.grid.chunks
    spacing = math.ceil(grid.n_frames * grid.n_bins / QUANTILE_VALUES)
    while math.gcd(spacing, grid.n_bins) > 1:  # so that the sample visits every bin
        spacing += 1
    tasks = (
        partial(_standardise_chunk, draft, store, chunk, baseline.near(chunk), spacing) for chunk in chunks
    )
    extremes, samples = [], []
    for number, (ends, sample) in enumerate(workers.run("Standardising", tasks, len(chunks))):
        draft.path(chunks[number]).unlink()
        extremes += ends
        samples.append(sample)
    return min(extremes), float(np.quantile(np.concatenate(samples), NOISE_QUANTILE)), max(extremes)


def _standardise_chunk(
    draft: Store, store: Store, chunk: range, baseline: Baseline, spacing: int
) -> tuple[list[float], NDArray[np.float32]]:
    images = baseline.departures(draft, chunk)
    store.write(chunk, images)
    return [float(images.min()), float(images.max())], images.ravel()[::spacing].copy()
