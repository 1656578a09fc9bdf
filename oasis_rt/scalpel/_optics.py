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
from oasis_rt.scalpel._grid import Grid
from oasis_rt.scalpel._live import registration_for
from oasis_rt.scalpel._recording import Recording
from oasis_rt.scalpel._standardised import Standardised


@dataclass(frozen=True)
class Optics:
    front: Front
    dark_level: float
    settings: dict[str, Any]  # as they were given

    @classmethod
    def of(cls, recording: Recording, front: Front, grid: Grid, settings: dict[str, Any]) -> "Optics":
        """From the first frames. Warns if they look inverted."""
        dark = DarkLevel(front.frame_shape, either_way=front.sign < 0, given=settings["dark_level"])
        check = inversion.Inversion(frame_rate=grid.frame_rate, cell_diameter=grid.diameter)
        registration = registration_for(grid.every(check.period))  # bright cells that move are skewed too
        for index, frame in enumerate(recording.originals()):
            if not dark.done:
                dark.add(frame)
            if not check.done and index % check.period == 0:
                with warnings.catch_warnings(action="ignore"):  # step 0 will say the same
                    if registration.align(front.frame_in(frame)).ok:
                        check.add(registration.image)
                    registration.learn()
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
        self, cells: list[Cell], light: NDArray[np.float32], template: Image | None
    ) -> RestingLight | None:
        """For their `light`, which the template has on top of their rest. All is in the survey's pixels."""
        if template is None or not cells:
            return None
        means = [np.average(template[cell.box], weights=cell.weights) for cell in cells]
        sign = np.full(len(cells), float(self.front.sign))
        levels = sign * (means - np.nanmean(light, axis=1))
        return RestingLight(levels=levels, units=sign, dark_level=self.dark_level)
