"""What a survey knows of the user's own pixels, and how its results get back into them."""

import dataclasses
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt._front import Front, Image
from oasis_rt.cells.cell import Cell, CellSet
from oasis_rt.files.survey import Evidence
from oasis_rt.imaging import inversion
from oasis_rt.imaging.dark_level import DarkLevel
from oasis_rt.imaging.projections import Projections
from oasis_rt.result import RestingLight
from oasis_rt.scalpel._recording import Recording
from oasis_rt.scalpel._standardised import Standardised


@dataclass(frozen=True)
class Optics:
    front: Front
    dark_level: float
    settings: dict[str, Any]  # as they were given

    @classmethod
    def of(cls, recording: Recording, front: Front, frame_rate: float, settings: dict[str, Any]) -> "Optics":
        """From the first frames, as they are in the file. Warns if they look inverted."""
        dark = DarkLevel(front.frame_shape, either_way=front.sign < 0, given=settings["dark_level"])
        check = inversion.Inversion(frame_rate=frame_rate, cell_diameter=front.cell_diameter)
        for index, frame in enumerate(recording.originals()):
            if not dark.done:
                dark.add(frame)
            if not check.done and index % check.period == 0:
                check.add(front.frame_in(frame))
            if dark.done and check.done:
                break
        if check.found:
            warnings.warn(inversion.advice(settings["polarity"]), stacklevel=3)
        return cls(front, dark.level, settings)

    def cells(self, cells: list[Cell], template: Image | None) -> CellSet:
        outer = None if template is None else self.front.image_out(template)
        return CellSet(map(self.front.cell_out, cells), template=outer)

    def evidence(self, evidence: Evidence) -> Evidence:
        if not (self.front.is_stretched and len(evidence.crops)):
            return evidence
        parts = [self.front.part_out(crop, evidence.origin) for crop in evidence.crops]
        return dataclasses.replace(evidence, crops=np.array([crop for crop, _ in parts]), origin=parts[0][1])

    def projections(self, movie: Standardised) -> dict[str, Image]:
        projections = Projections(movie.grid.shape)
        for chunk in movie.pooled.grid.chunks:
            for image in np.nan_to_num(movie.pooled.read(chunk)):
                projections.add(image)
        return {
            n: self.front.bins_out(image, movie.grid.bin_size) for n, image in projections.images().items()
        }

    def resting_light(
        self, cells: list[Cell], traces: NDArray[Any], movie: Standardised
    ) -> RestingLight | None:
        """A trace's unit is the slope of its cell's light against it. `cells` are in the survey's pixels."""
        if movie.template is None or not cells:
            return None
        profiles = [movie.grid.binning.profile_of(cell) for cell in cells]
        weights = [
            (p.window.slices, p.values * movie.noise[p.window.slices] / p.values.sum()) for p in profiles
        ]
        rises = np.hstack(
            [
                [np.nansum(images[:, *window] * each, axis=(1, 2)) for window, each in weights]
                for images in map(movie.pooled.read, movie.pooled.grid.chunks)
            ]
        )
        starts = np.arange(0, traces.shape[1], movie.grid.pool_size)
        pooled = np.add.reduceat(traces, starts, axis=1, dtype=float) / np.diff(
            starts, append=traces.shape[1]
        )
        units = (rises * pooled).sum(axis=1) / (pooled * pooled).sum(axis=1)
        means = [np.average(movie.template[cell.box], weights=cell.weights) for cell in cells]
        levels, sign = means - rises.mean(axis=1), self.front.sign
        return RestingLight(levels=sign * levels, units=sign * units, dark_level=self.dark_level)
