"""The steps in their order, and the result, which keeps each one's output so that later ones can be rerun."""

import dataclasses
import os
from collections.abc import Callable
from concurrent.futures import Executor
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from oasis_rt import _checks
from oasis_rt._front import Diameter, Front, checked_optics
from oasis_rt.files.survey import Evidence, write_survey
from oasis_rt.imaging.activity import warm_up_frames
from oasis_rt.result import RestingLight
from oasis_rt.scalpel._clusters import choose, clusters_of
from oasis_rt.scalpel._dissimilarity import dissimilarities
from oasis_rt.scalpel._evidence import evidence_of
from oasis_rt.scalpel._grid import Grid, Scratch
from oasis_rt.scalpel._minimax import minimax_merges
from oasis_rt.scalpel._optics import Optics
from oasis_rt.scalpel._ranking import refined
from oasis_rt.scalpel._recording import Recording
from oasis_rt.scalpel._segmentation import build_dictionary
from oasis_rt.scalpel._settings import Settings, changed, of_step
from oasis_rt.scalpel._spikes import Signals, signals_of
from oasis_rt.scalpel._standardised import Standardised, standardise, standardise_once
from oasis_rt.scalpel._traces import fit_traces, in_every_frame, project
from oasis_rt.scalpel._workers import Workers

Output = TypeVar("Output")


def fit(
    movie: Any,
    *,
    frame_rate: float | None = None,
    cell_diameter: Diameter,
    polarity: _checks.Polarity = "positive",
    dark_level: float | None = None,
    pixel_size: float | tuple[float, float] | None = None,
    settings: Settings | None = None,
    executor: Executor | None = None,
    work_folder: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **changes: Any,
) -> "Survey":
    """Find the cells of a movie, and their traces.

    Args:
        movie: An array or memory map of (frames, rows, columns), a list or an iterator of frames, what
            `open_movie` takes, or what it returns. It is read in chunks, and need not fit in memory.
        frame_rate: In hertz. It may be left out if the file states it.
        cell_diameter, polarity, dark_level, pixel_size: As for `Pipeline`.
        settings: `Settings()` by default, or `PAPER`.
        executor: Runs the chunks: any `concurrent.futures.Executor`, or a Dask client. Threads by default.
            The result does not depend on it.
        work_folder: Where to keep step 0, so that a later call on the same movie skips it. All workers must
            see it. By default step 0 is kept in the temporary folder, for as long as the survey exists.
        progress: Show progress bars.
        **changes: Fields of `Settings`, such as `indicator`, `decay_time` and `rise_time`. They win over
            `settings`.
    """
    if not isinstance(settings, Settings | None):
        raise TypeError(f"settings must be a scalpel.Settings, such as scalpel.PAPER, not {settings!r}")
    settings = changed(settings or Settings(), changes)
    given = checked_optics(cell_diameter, polarity, dark_level, pixel_size)
    if polarity == "negative" and settings.baseline == "global":
        raise ValueError("the paper's dF/F is for indicators that brighten: use the default baseline")
    workers = Workers.of(executor, progress=progress)
    scratch = Scratch(None if work_folder is None else Path(work_folder).expanduser().absolute())
    try:
        recording = Recording(movie, scratch.path)
        front = recording.front = Front(recording.frame_shape, given["cell_diameter"], polarity)
        grid = _grid(recording, frame_rate, settings)
        optics = Optics.of(recording, front, grid, given)
        step_0 = standardise if work_folder is None else standardise_once
        return Survey(
            step_0(recording, grid, settings, workers, scratch), settings, workers, _Steps(settings, optics)
        )
    except BaseException:
        scratch.remove()
        raise


class Survey:
    """What `fit` found.

    Attributes:
        cells: The best targets first, with the mean image as their template: ready for `Pipeline(cells=...)`.
        traces: (cells, frames), in the order of `cells`: noise units, or dF/F with `baseline="global"`.
        clusters: Everything that step 2 found, from which the cells were chosen, with the same ids.
        cluster_sizes: The number of elements in each of those.
        thresholds: Those that step 1 used.
        lam: The penalty that step 3 used for each cell.
        shifts: (frames, 2): pixels down and right that the tissue had moved; NaN for a frame left out.
        settings: All of them, as a `Settings`.
    """

    def __init__(self, movie: Standardised, settings: Settings, workers: Workers, steps: "_Steps") -> None:
        grid, store, optics = movie.grid, movie.store, steps.optics
        dictionary = steps.run("segment", lambda: build_dictionary(movie, settings, workers))
        masks, bright = dictionary.elements.masks, dictionary.thresholds[0]
        graph = steps.run("link", lambda: dissimilarities(masks, store, bright, settings.omega, workers))
        merges = steps.run("cut", lambda: minimax_merges(graph, settings.cut))
        clusters = steps.run("cut", lambda: clusters_of(dictionary, graph, merges, grid, settings))
        if settings.refine:
            clusters = steps.run(
                "cut", partial(refined, clusters, movie, workers, soft=settings.soft_footprints)
            )
        chosen = steps.run("filter", lambda: choose(clusters, grid, settings))
        projection = steps.run("filter", lambda: project([each.bins for each in chosen], movie, workers))
        traces, lams = fit_traces(projection, movie, settings, workers)
        active = np.flatnonzero(traces.any(axis=1))

        self._movie, self._steps, self._clusters, self._optics = movie, steps, clusters, optics
        self.settings = settings
        self.cells = optics.cells([chosen[row].cell for row in active], movie.template)
        self.traces = in_every_frame(traces[active], movie)
        self.clusters = optics.cells([cluster.cell for cluster in clusters], movie.template)
        self.cluster_sizes = np.array([len(cluster.frames) for cluster in clusters], np.int64)
        self.thresholds = dictionary.thresholds
        self.lam = lams[active]
        self.shifts = movie.shifts * optics.front.stretch

    def __repr__(self) -> str:
        return f"<Survey of {self.traces.shape[1]} frames: {len(self.cells)} cells>"

    @property
    def spikes(self) -> NDArray[np.float32]:
        """(cells, frames): what `deconvolve` infers from each cell's unsmoothed trace, in its noise units."""
        return self._signals.spikes

    @property
    def dff(self) -> NDArray[np.float32]:
        """(cells, frames): those traces as dF/F. NaN without a dark level, or with `baseline="global"`."""
        factors = np.nan if self._resting is None else self._resting.dff_per_unit[:, None]
        return (self._signals.light * factors).astype(np.float32)

    @cached_property
    def _resting(self) -> RestingLight | None:
        if self.settings.baseline == "global":
            return None
        cells = [self._clusters[number].cell for number in self.cells.ids]
        return self._optics.resting_light(cells, self._signals.light, self._movie.template)

    @cached_property
    def _signals(self) -> Signals:
        ids = set(self.cells.ids)
        sources = [each for each in self._clusters if self.settings.refine and not each.is_duplicate]
        others = [each.profile for each in sources if each.is_credible and each.cell.id not in ids]
        cells = [self._clusters[number] for number in self.cells.ids]
        return signals_of(cells, others, self._movie, self.settings, Workers.of(None))

    def refit(self, *, executor: Executor | None = None, progress: bool = False, **changes: Any) -> "Survey":
        """A new survey with some settings changed. Only the steps that they affect are run again."""
        settings = changed(self.settings, changes)
        for name, value in of_step(settings, "standardise").items():
            if value != getattr(self.settings, name):
                raise ValueError(f"{name} belongs to step 0, which refit does not repeat: call fit again")
        renumbered = any(of_step(settings, s) != of_step(self.settings, s) for s in ("segment", "link"))
        renumbered |= (settings.cut, settings.refine) != (self.settings.cut, self.settings.refine)
        if renumbered and "keep" not in changes and settings.keep:
            raise ValueError("this change numbers the clusters anew, so keep no longer holds: add keep=None")
        workers = Workers.of(executor, progress=progress)
        return Survey(self._movie, settings, workers, _Steps(settings, self._optics, self._steps))

    def evidence(self, cell_id: int) -> Evidence:
        """The frames that gave a cell or any other cluster, with crops of the brightest."""
        (cell,) = self.clusters.select([cell_id])
        return self._optics.evidence(evidence_of(self._clusters[cell.id], self._movie))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a record, which `open_record`, `write_report`, `load_cells` and `Pipeline(cells=)` read."""
        grid, optics = self._movie.grid, self._optics
        facts = {"frame_rate": grid.frame_rate} | optics.settings
        write_survey(
            path,
            self.cells,
            self.traces,
            frame_rate=grid.frame_rate,
            settings=facts | dataclasses.asdict(self.settings) | {"thresholds_used": self.thresholds},
            shifts=self.shifts,
            spikes=self.spikes,
            images=optics.projections(self._movie),
            resting=self._resting,
            light=None if self._resting is None else self._signals.light,
            evidence={cell_id: self.evidence(cell_id) for cell_id in self.cells.ids},
            overwrite=overwrite,
        )


class _Steps:
    """The steps' outputs. An earlier survey's are taken, up to the first whose settings differ."""

    def __init__(self, settings: Settings, optics: Optics, earlier: "_Steps | None" = None) -> None:
        self._settings, self.optics = settings, optics
        self._reusable = [] if earlier is None else list(earlier._done)
        self._done: list[tuple[dict[str, Any], Any]] = []

    def run(self, step: str, compute: Callable[[], Output]) -> Output:
        settings = of_step(self._settings, step)
        if self._reusable and self._reusable[0][0] == settings:
            self._done.append(self._reusable.pop(0))
        else:
            self._reusable.clear()
            self._done.append((settings, compute()))
        return self._done[-1][1]


def _grid(recording: Recording, frame_rate: float | None, settings: Settings) -> Grid:
    if frame_rate is None and (frame_rate := recording.frame_rate) is None:
        raise ValueError("the movie does not state its frame rate: give frame_rate")
    frame_rate = _checks.positive("frame_rate", frame_rate)
    cell_diameter, shape = recording.front.cell_diameter, recording.front.shape
    if cell_diameter > min(shape):
        raise ValueError(
            f"a cell of {cell_diameter:g} pixels does not fit in frames of {recording.frame_shape}"
        )
    if recording.n_frames < (needed := warm_up_frames(frame_rate)):
        raise ValueError(
            f"the movie is too short to tell activity from rest: at {frame_rate:g} Hz that takes "
            f"{needed} frames, and it has {recording.n_frames}"
        )
    return Grid.of((recording.n_frames, *shape), frame_rate, cell_diameter, settings)
