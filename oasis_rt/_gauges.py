"""What a pipeline measures on the side, after the trigger has left and on few of its frames."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt._front import Front, Image
from oasis_rt._stages import Stages
from oasis_rt.cells.profile import window_around
from oasis_rt.imaging import inversion
from oasis_rt.imaging.dark_level import DarkLevel
from oasis_rt.imaging.projections import Projections
from oasis_rt.result import CloseUp, RestingLight

RESTING_S, RESTING_FRAMES = 1.0, 8  # between readings of the resting light; whichever is longer
PROJECTED_PER_S = 4.0  # about once in the time over which activity is averaged
CLOSE_UP = 4  # cell diameters across


class Gauges:
    def __init__(self, stages: Stages, front: Front, *, frame_rate: float, dark_level: float | None) -> None:
        self._stages, self._front = stages, front
        self._diameter = front.cell_diameter / stages.binning.size
        self._dark = DarkLevel(front.frame_shape, either_way=front.sign < 0, given=dark_level)
        self._inversion = inversion.Inversion(frame_rate=frame_rate, cell_diameter=self._diameter)
        self._resting_period = max(RESTING_FRAMES, round(RESTING_S * frame_rate))
        self._projections: Projections | None = None
        self._projection_period = max(1, round(frame_rate / PROJECTED_PER_S))
        self._slots, self._n_frames = np.zeros(0, np.intp), 0
        self.resting = self._resting_light(0)

    def follow(self, slots: NDArray[np.intp], n_same: int) -> None:
        """The cells have changed, but not the first `n_same`."""
        self._slots = slots
        self.resting = self._resting_light(n_same)

    def _resting_light(self, n_same: int) -> RestingLight:
        stages, light = self._stages, np.empty((2, len(self._slots)))
        if n_same:
            light[0, :n_same], light[1, :n_same] = self.resting.levels[:n_same], self.resting.units[:n_same]
        new = stages.sources.resting_light(self._slots[n_same:], stages.activity.baseline)
        np.multiply(new, self._front.sign, out=light[:, n_same:])
        return RestingLight(levels=light[0], units=light[1], dark_level=self._dark.level)

    def learn(self, frame: NDArray[Any], *, projecting: bool) -> None:
        """From the user's `frame`, which the stages have just learnt."""
        count = self._n_frames = self._n_frames + 1
        if not self._dark.done:
            self._dark.add(frame)
        if count % self._resting_period == 0:
            self.resting = self._resting_light(0)
        if not self._inversion.done:
            if (count + 1) % self._inversion.period == 0:
                self._inversion.gather(self._stages.registration.image)
            self._inversion.ponder()
            if self._inversion.found:
                polarity = inversion.advice("negative" if self._front.sign < 0 else "positive")
                warnings.warn(polarity, RuntimeWarning, stacklevel=4)
        if projecting and count % self._projection_period == 0 and self._stages.activity.ready:
            activity = self._stages.activity.smooth
            self._projections = self._projections or Projections(activity.shape)
            self._projections.add(activity)

    def projections(self) -> dict[str, Image]:
        """By name, in the user's pixels. Safe from any thread."""
        binned = {} if self._projections is None else self._projections.images()
        return {
            name: self._front.bins_out(image, self._stages.binning.size) for name, image in binned.items()
        }

    def close_up(self, row: int) -> CloseUp | None:
        """The frame just learnt, around the cell in this row of its result; None if that has since gone."""
        stages, side = self._stages, math.ceil(CLOSE_UP * self._diameter)
        if (source := stages.population.sources.get(int(self._slots[row]))) is None or source.cell is None:
            return None
        window = window_around(source.shape.centre, (side, side), stages.registration.image.shape)
        image, activity = stages.registration.image[window.slices], stages.activity
        top, left, height, width = np.multiply(window, stages.binning.size * np.tile(self._front.stretch, 2))
        return CloseUp(
            cell=source.cell.id,
            image=self._front.sign * image,
            change=(image - activity.baseline[window.slices]) * activity.precision[window.slices],
            box=(float(top), float(left), float(height), float(width)),
        )
