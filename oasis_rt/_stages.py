"""The stages of a pipeline that work on images, built once the first frame has given their shape."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from oasis_rt._crew import Crew
from oasis_rt.cells.cell import CellSet
from oasis_rt.cells.discovery import Discovery
from oasis_rt.cells.fit import SourceFit
from oasis_rt.cells.population import Population
from oasis_rt.cells.profile import Binning, bin_size_for
from oasis_rt.cells.shapes import Cutter
from oasis_rt.imaging.activity import Activity
from oasis_rt.imaging.registration import Registration
from oasis_rt.spikes.kinetics import Slowness


@dataclass(frozen=True, kw_only=True)
class Settings:
    frame_rate: float
    cell_diameter: float
    discover: bool
    motion_correction: bool
    keep_dendrites: bool
    false_triggers_per_minute: float
    threads: int


class Stages:
    def __init__(
        self,
        known: CellSet,
        frame_shape: tuple[int, int],
        settings: Settings,
        slowness: Slowness,
        bin_size: int | None = None,
    ) -> None:
        rate = settings.frame_rate
        self.binning = Binning(frame_shape, bin_size or bin_size_for(settings.cell_diameter))
        self.crew = crew = Crew(frame_shape[0] * frame_shape[1] // self.binning.size**2, settings.threads)
        self.registration = Registration(
            frame_shape,
            frame_rate=rate,
            cell_diameter=settings.cell_diameter,
            binning=self.binning.size,
            enabled=settings.motion_correction,
            template=None if known.featureless else known.template,
            crew=crew,
        )
        diameter = settings.cell_diameter / self.binning.size
        cutter = Cutter(diameter, keep_dendrites=settings.keep_dendrites)
        self.activity = Activity(
            self.registration.image.shape,
            frame_rate=rate,
            cell_diameter=diameter,
            slowness=slowness.decay,
            crew=crew,
        )
        self.population = Population(known, self.binning, self.activity.signal.shape, cutter)
        self.sources = SourceFit(
            self.population.footprints,
            self.activity,
            cell_diameter=diameter,
            frame_rate=rate,
            crew=crew,
            slowness=slowness.rise,
        )
        self.discovery = None
        if settings.discover:
            self.discovery = Discovery(self.population, self.sources, cutter, frame_rate=rate, crew=crew)

    def is_landmark(self, mean_image: NDArray[np.float32] | None) -> bool:
        """Whether frames match their mean, and half of its detail is there at rest too."""
        if mean_image is None or not self.registration.has_structure:
            return False
        size, (height, width) = self.binning.size, mean_image.shape
        rows, n = np.arange(0, height // size, 1 + height // size // 32), width // size  # a sample will do
        pixels = mean_image[rows[:, None] * size + np.arange(size), : n * size]
        images = pixels.reshape(len(rows), size, n, size).mean(axis=(1, 3)), self.activity.baseline[rows, :n]
        mean, rest = (np.nan_to_num(image[:, 3:] - image[:, :-3]).astype(float) for image in images)
        return bool((mean * rest).sum() >= (mean * mean).sum() / 2)

    def learn(self, frame: int) -> None:
        """Everything that can wait until the trigger has left."""
        self.registration.learn()
        self.activity.learn(self.registration.image, self.sources)
        self.sources.learn(frame)
        if self.discovery is not None and self.activity.ready:
            self.discovery.step()
        self.crew.relieve()
