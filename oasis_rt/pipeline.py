"""One call per frame: register, subtract baseline and background, demix, detect spikes; then learn."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oasis_rt import _checks
from oasis_rt._analysis import Analysis
from oasis_rt._checks import Polarity
from oasis_rt._front import Diameter, Front, Image, OuterCells, checked_optics
from oasis_rt._gauges import Gauges
from oasis_rt._stages import Settings, Stages
from oasis_rt.cells.cell import CellSet
from oasis_rt.cells.known import KnownCells
from oasis_rt.files.rois import UnframedCells, load_cells
from oasis_rt.imaging.activity import warm_up_frames
from oasis_rt.imaging.registration import check_frame
from oasis_rt.result import Candidate, CloseUp, FrameResult, unseen_result
from oasis_rt.spikes.detector import DEFAULT_FALSE_TRIGGERS_PER_MINUTE, SpikeDetector, TriggerMethod
from oasis_rt.spikes.kinetics import Slowness, given_times


class Pipeline:
    """Finds cells in a stream of frames, and reports their fluorescence and spikes as each arrives.

    Args:
        frame_rate: Frames per second of this plane.
        cell_diameter: Of a typical cell body, in pixels. Where pixels are not square, a pair: the rows
            and the columns that it spans.
        cells: Cells to start from: a mask stack (ids from 0), a label image (ids are the labels), a
            mapping from id to mask, a sparse matrix of pixels by cells in C order, a file that
            `load_cells` reads, or an earlier run's cells, whose mean image the frames are aligned to.
            They keep their ids, and are never merged away, split or removed.
        discover: Find new cells and improve all footprints. False freezes the given cells.
        motion_correction: Correct motion within the plane.
        keep_dendrites: Report long and thin sources too, not only cell bodies.
        false_triggers_per_minute: Tolerated for each cell, on noise alone.
        trigger: What decides `fired`: "kalman", or "oasis" for the pools of online OASIS.
        lag: Frames by which `deconvolved` is late. By default about 0.17 s.
        indicator: A name such as "GCaMP6s". Or give `decay_time`, and perhaps `rise_time`, in seconds.
            Without them the kinetics are learnt.
        polarity: "negative" if cells get darker when they are active.
        dark_level: What a pixel reads without light, for dF/F. By default it is found from the noise.
        pixel_size: In micrometres, or a pair for rows and columns. It serves only for scale bars.
        threads: With 2, a second core shares the work on a large frame. No result depends on it.

    Call `prepare`, `process` and `skip` from one thread at a time. Any may read `cells` and `mean_image`.
    """

    def __init__(
        self,
        *,
        frame_rate: float,
        cell_diameter: Diameter,
        cells: Any = None,
        discover: bool = True,
        motion_correction: bool = True,
        keep_dendrites: bool = False,
        false_triggers_per_minute: float = DEFAULT_FALSE_TRIGGERS_PER_MINUTE,
        trigger: TriggerMethod = "kalman",
        lag: int | None = None,
        indicator: str | None = None,
        decay_time: float | None = None,
        rise_time: float | None = None,
        polarity: Polarity = "positive",
        dark_level: float | None = None,
        pixel_size: float | tuple[float, float] | None = None,
        threads: int = 2,
    ) -> None:
        self._optics = checked_optics(cell_diameter, polarity, dark_level, pixel_size)
        self._settings = Settings(
            frame_rate=_checks.positive("frame_rate", frame_rate),
            cell_diameter=float(np.min(self.cell_diameter)),
            discover=_checks.flag("discover", discover),
            motion_correction=_checks.flag("motion_correction", motion_correction),
            keep_dendrites=_checks.flag("keep_dendrites", keep_dendrites),
            false_triggers_per_minute=_checks.positive(
                "false_triggers_per_minute", false_triggers_per_minute
            ),
            threads=_checks.whole("threads", threads, minimum=1),
        )
        if cells is None and not discover:
            raise ValueError("discover=False needs cells to start from: there would be none to follow")
        self._known = KnownCells(load_cells(cells) if isinstance(cells, str | os.PathLike) else cells)
        self._inference: dict[str, Any] = {
            "trigger": trigger,
            "lag": lag,
            "indicator": indicator,
            "decay_time": decay_time,
            "rise_time": rise_time,
        }
        self._detector = SpikeDetector(
            0, frame_rate=frame_rate, false_triggers_per_minute=false_triggers_per_minute, **self._inference
        )
        self._slowness = Slowness.of(given_times(indicator, decay_time, rise_time))
        self._stages: Stages | None = None
        self._prepared: Stages | None = None  # they become `_stages` with the first frame
        self._front: Front
        self._frame: NDArray[Any] | None = None  # between its analysis and learning
        self._projecting = False
        self._ids = np.zeros(0, np.int64)
        self._n_frames = 0

    @property
    def frame_rate(self) -> float:
        return self._settings.frame_rate

    @property
    def cell_diameter(self) -> Diameter:
        return self._optics["cell_diameter"]

    @property
    def frame_shape(self) -> tuple[int, int] | None:
        """Fixed by the first frame."""
        return None if self._stages is None else self._front.frame_shape

    @property
    def n_frames(self) -> int:
        """Processed or skipped so far."""
        return self._n_frames

    @property
    def warm_up_frames(self) -> int:
        """Frames spent on learning baseline and noise, in which nothing fires."""
        return warm_up_frames(self._settings.frame_rate)

    @property
    def lag(self) -> int:
        """Frames by which a result's `deconvolved` is late."""
        return self._detector.lag

    @property
    def settings(self) -> dict[str, Any]:
        return dataclasses.asdict(self._settings) | self._optics | self._inference | {"lag": self.lag}

    @property
    def cells(self) -> CellSet:
        """The cells as they are now, with the mean image as their template."""
        if self._stages is None:
            return self._known.cells
        mean, cells = self._stages.registration.mean_image(), self._stages.population.cells()
        return CellSet(
            map(self._outer.of, cells) if self._front.is_stretched else cells,
            template=None if mean is None else self._front.image_out(mean),
            featureless=self._settings.motion_correction and not self._stages.is_landmark(mean),
        )

    @property
    def _awaits_cells(self) -> bool:
        """Cells were given that `cells` cannot show before the first frame."""
        return self._stages is None and self._known.awaits_shape

    @property
    def mean_image(self) -> NDArray[np.float32] | None:
        """The running mean of the registered frames."""
        mean = None if self._stages is None else self._stages.registration.mean_image()
        return None if mean is None else self._front.image_out(mean)

    @property
    def dark_level(self) -> float:
        """As given, or as found so far; NaN while it is unknown."""
        if self._optics["dark_level"] is not None:
            return self._optics["dark_level"]
        return float("nan") if self._stages is None else self._gauges.resting.dark_level

    def prepare(self, frame_shape: tuple[int, int] | None = None) -> None:
        """Build now what the first frame would have to, for frames of this shape or that of the given cells.

        No result changes, and the first frame still fixes the shape. After that frame, this only checks it.
        """
        if frame_shape is None:
            shape = self.frame_shape or self._shape_of_cells()
        elif np.shape(frame_shape) == (2,):
            rows, columns = (_checks.whole("frame_shape", size, minimum=1) for size in frame_shape)
            shape = rows, columns
        else:
            raise ValueError(f"frame_shape must be (rows, columns), not {frame_shape!r}")
        if self._stages is None:
            self._stages_for(shape)
        elif shape != self.frame_shape:
            raise ValueError(f"frame_shape is {shape}, but this movie's frames have shape {self.frame_shape}")

    def _shape_of_cells(self) -> tuple[int, int]:
        cells = self._known.cells
        if not cells or isinstance(cells, UnframedCells):
            raise ValueError("prepare needs a frame_shape, since no given cells tell it")
        return cells[0].frame_shape

    def process(
        self, frame: ArrayLike, *, on_result: Callable[[FrameResult], object] | None = None
    ) -> FrameResult:
        """Analyse one frame. `on_result` gets the result as soon as it is known, before any learning."""
        result = self._analyse(frame)
        if on_result is not None:
            on_result(result)
        self._learn(result)
        return result

    def _analyse(self, frame: ArrayLike) -> FrameResult:
        """Register, fit and infer spikes: the half of `process` that a trigger waits for."""
        if stages := self._stages:
            stages.crew.rouse()
        frame = self._frame = check_frame(frame, self._front.frame_shape if stages else None)
        stages = stages or self._begin(frame.shape)
        return self._report(stages, self._front.frame_in(frame))

    def _learn(self, result: FrameResult) -> None:
        """The other half, which a closed loop calls once the frame's pulses have left."""
        frame, self._frame = self._frame, None
        if self._stages is not None and frame is not None and result.status == "ok":
            self._stages.learn(result.index)
            self._gauges.learn(frame, projecting=self._projecting)
            self._analysis.prepare()

    def _begin(self, shape: tuple[int, int]) -> Stages:
        stages = self._stages_for(shape)
        self._follow(stages)
        self._stages = stages  # other threads take it for a sign that all is there
        return stages

    def _stages_for(self, shape: tuple[int, int]) -> Stages:
        if self._prepared is not None and shape == self._front.frame_shape:
            return self._prepared
        front = Front(shape, self.cell_diameter, self._optics["polarity"])
        given = self._known.for_frames(shape)
        inner = front.cells_in(given)
        settings = dataclasses.replace(self._settings, cell_diameter=front.cell_diameter)
        stages = Stages(inner, front.shape, settings, self._slowness)
        self._outer = OuterCells(front, inner, given)
        self._gauges = Gauges(
            stages, front, frame_rate=self.frame_rate, dark_level=self._optics["dark_level"]
        )
        self._analysis = Analysis(stages, self.lag)
        self._front, self._prepared = front, stages
        return stages

    def _start_projecting(self) -> None:
        """For a record: only then are the images that `_projections` gives worth their time."""
        self._projecting = True

    def _projections(self) -> dict[str, Image]:
        return {} if self._stages is None else self._gauges.projections()

    def _close_up(self, row: int) -> CloseUp | None:
        """Of the last frame, which must have been "ok", around the cell in this row of its result."""
        return self._gauges.close_up(row)

    def skip(self, count: int = 1) -> FrameResult:
        """Let frames pass unseen: dropped, or lit by a stimulus. Returns the last one's result."""
        if _checks.whole("count", count, minimum=1) > 1:
            self._detector.skip(count - 1)
            self._n_frames += count - 1
        if self._stages is not None:
            return self._report(self._stages, None)
        self._n_frames += 1
        return dataclasses.replace(unseen_result(self._n_frames - 1, self._ids), lag=self.lag)

    def pending(self) -> list[FrameResult]:
        """The results that `lag` skipped frames would give: the rest of `deconvolved`. Changes nothing."""
        return [
            dataclasses.replace(unseen_result(index, self._ids), deconvolved=values, lag=self.lag)
            for index, values in enumerate(self._detector.pending().T, self._n_frames)
        ]

    def _report(self, stages: Stages, frame: NDArray[Any] | None) -> FrameResult:
        if stages.population.changes:
            self._follow(stages)
        result = self._analysis.run(frame, self._n_frames, self._gauges.resting)
        self._n_frames += 1
        return self._in_users_pixels(result) if self._front.is_stretched else result

    def _in_users_pixels(self, result: FrameResult) -> FrameResult:
        front = self._front
        return dataclasses.replace(
            result,
            shift=front.shift_out(result.shift),
            changes=self._outer.changes(result.changes),
            candidates=tuple(Candidate(front.position_out(c.centre), c.activity) for c in result.candidates),
        )

    def _follow(self, stages: Stages) -> None:
        """Take the population's cells, which keep their order."""
        ids, slots = stages.population.roster()
        n_kept = n_same = self._ids.size
        if n_kept and (ids.size < n_kept or ids[n_kept - 1] != self._ids[-1]):
            gone = np.flatnonzero(np.isin(self._ids, ids, invert=True))
            self._detector.remove(gone)
            n_kept, n_same = n_kept - gone.size, int(gone[0])
        are_given = not stages.activity.ready  # and so not yet seen to fire, unlike cells that were found
        self._detector._add(ids.size - n_kept, level=0.0, unit=1.0, silent=are_given)
        if changes := stages.population.take_changes():
            self._ids = ids
        self._ids.flags.writeable = False
        self._gauges.follow(slots, n_same)
        self._analysis.follow(self._ids, slots, self._detector._kernel(stages.crew), changes)
