"""One call per frame: register, subtract baseline and background, demix, detect spikes; then learn."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oasis_rt import _checks
from oasis_rt._stages import Settings, Stages
from oasis_rt.cells.cell import CellSet
from oasis_rt.cells.known import KnownCells
from oasis_rt.cells.population import Population
from oasis_rt.files.rois import load_cells
from oasis_rt.imaging.activity import warm_up_frames
from oasis_rt.imaging.registration import Alignment, check_frame
from oasis_rt.result import FrameResult, FrameStatus, unseen_result
from oasis_rt.spikes.detector import DEFAULT_FALSE_TRIGGERS_PER_MINUTE, SpikeDetector, TriggerMethod

SMALLEST_DIAMETER = 3.0  # pixels; a smaller cell cannot be told from a hot pixel


class Pipeline:
    """Finds cells in a stream of frames, and reports their fluorescence and spikes as each arrives.

    Args:
        frame_rate: Frames per second of this plane.
        cell_diameter: Of a typical cell body, in pixels.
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
        threads: For solving patches. The results do not depend on it.

    Call `process` and `skip` from one thread at a time. `cells` and `mean_image` may be read from any.
    """

    def __init__(
        self,
        *,
        frame_rate: float,
        cell_diameter: float,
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
        threads: int = 1,
    ) -> None:
        self._settings = Settings(
            frame_rate=_checks.positive("frame_rate", frame_rate),
            cell_diameter=_checks.positive("cell_diameter", cell_diameter),
            discover=_checks.flag("discover", discover),
            motion_correction=_checks.flag("motion_correction", motion_correction),
            keep_dendrites=_checks.flag("keep_dendrites", keep_dendrites),
            false_triggers_per_minute=_checks.positive(
                "false_triggers_per_minute", false_triggers_per_minute
            ),
            threads=_checks.whole("threads", threads, minimum=1),
        )
        if cell_diameter < SMALLEST_DIAMETER:
            raise ValueError(
                f"cell_diameter must be at least {SMALLEST_DIAMETER:g} pixels, not {cell_diameter}"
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
        self._stages: Stages | None = None
        self._ids, self._slots = np.zeros(0, np.int64), np.zeros(0, np.intp)
        self._alignment = Alignment((0.0, 0.0), float("nan"), True)
        self._n_frames = 0

    @property
    def frame_rate(self) -> float:
        return self._settings.frame_rate

    @property
    def cell_diameter(self) -> float:
        return self._settings.cell_diameter

    @property
    def frame_shape(self) -> tuple[int, int] | None:
        """Fixed by the first frame."""
        return None if self._stages is None else self._stages.registration.frame_shape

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
        return dataclasses.asdict(self._settings) | self._inference | {"lag": self.lag}

    @property
    def cells(self) -> CellSet:
        """The cells as they are now, with the mean image as their template."""
        if self._stages is None:
            return self._known.cells
        mean = self.mean_image
        featureless = self._settings.motion_correction and not self._stages.is_landmark(mean)
        return CellSet(self._stages.population.cells(), template=mean, featureless=featureless)

    @property
    def _awaits_cells(self) -> bool:
        """Cells were given that `cells` cannot show before the first frame."""
        return self._stages is None and self._known.awaits_shape

    @property
    def mean_image(self) -> NDArray[np.float32] | None:
        """The running mean of the registered frames."""
        return None if self._stages is None else self._stages.registration.mean_image()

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
        frame = check_frame(frame, self.frame_shape)
        if self._stages is None:
            self._stages = Stages(self._known.for_frames(frame.shape), frame.shape, self._settings)
        self._alignment = self._stages.registration.align(frame)
        return self._report(self._stages.demix() if self._alignment.ok else "unregistered")

    def _learn(self, result: FrameResult) -> None:
        """The other half, which a closed loop calls once the frame's pulses have left."""
        if self._stages is not None and result.status == "ok":
            self._stages.learn(result.index)

    def skip(self, count: int = 1) -> FrameResult:
        """Let frames pass unseen: dropped, or lit by a stimulus. Returns the last one's result."""
        if _checks.whole("count", count, minimum=1) > 1:
            self._detector.skip(count - 1)
            self._n_frames += count - 1
        return self._report("skipped")

    def pending(self) -> list[FrameResult]:
        """The results that `lag` skipped frames would give: the rest of `deconvolved`. Changes nothing."""
        return [
            dataclasses.replace(unseen_result(index, self._ids), deconvolved=values, lag=self.lag)
            for index, values in enumerate(self._detector.pending().T, self._n_frames)
        ]

    def _report(self, status: FrameStatus) -> FrameResult:
        stages = self._stages
        changes = () if stages is None else stages.population.take_changes()
        if stages is not None and changes:
            self._follow(stages.population)
        fluorescence = unseen = np.full(self._ids.size, np.nan)
        ready, focus = False, float("nan")
        if stages is not None and status == "ok":
            fluorescence, ready = stages.traces(self._slots), stages.activity.ready
            focus = stages.activity.focus
        detection = self._detector.step(fluorescence if ready else unseen)
        fired = detection.fired
        if stages is not None and ready:
            fired = stages.doubt.confirm(fired, self._slots, self._n_frames)
        self._n_frames += 1
        return FrameResult(
            index=self._n_frames - 1,
            status=status,
            cell_ids=self._ids,
            fluorescence=fluorescence,
            spikes=detection.spikes,
            fired=fired,
            deconvolved=detection.deconvolved,
            lag=self._detector.lag,
            shift=self._alignment.shift,
            registration_quality=float("nan") if status == "skipped" else self._alignment.quality,
            focus=focus,
            changes=changes,
            candidates=stages.candidates() if stages is not None and ready else (),
        )

    def _follow(self, population: Population) -> None:
        """Give the detector the population's cells. They keep their order, and new ones come last."""
        ids, self._slots = population.roster()
        n_kept = self._ids.size
        if not np.array_equal(ids[:n_kept], self._ids):
            gone = np.flatnonzero(np.isin(self._ids, ids, invert=True))
            self._detector.remove(gone)
            n_kept -= gone.size
        self._detector.add(ids.size - n_kept, baseline=0.0, noise=1.0)
        ids.flags.writeable = False
        self._ids = ids
