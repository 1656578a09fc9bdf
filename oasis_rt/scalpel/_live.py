"""All that a survey takes from the live pipeline's stages: its registration, and its model of a frame."""

import numpy as np

from oasis_rt._stages import Settings, Stages
from oasis_rt.cells.cell import Cell, CellSet
from oasis_rt.cells.profile import Image
from oasis_rt.imaging.registration import Registration
from oasis_rt.scalpel._grid import Grid
from oasis_rt.spikes.detector import DEFAULT_FALSE_TRIGGERS_PER_MINUTE


def registration_for(grid: Grid, *, enabled: bool = True, template: Image | None = None) -> Registration:
    return Registration(
        grid.frame_shape,
        frame_rate=grid.frame_rate,
        cell_diameter=grid.cell_diameter,
        binning=grid.bin_size,
        enabled=enabled,
        template=template,
    )


class FrameModel:
    """Tells the sources' light from the background's, in images that are registered and binned."""

    def __init__(self, grid: Grid) -> None:
        settings = Settings(
            frame_rate=grid.frame_rate,
            cell_diameter=grid.diameter,
            discover=True,
            motion_correction=False,
            keep_dendrites=False,
            false_triggers_per_minute=DEFAULT_FALSE_TRIGGERS_PER_MINUTE,
            threads=1,
        )
        self._stages = Stages(CellSet(), grid.shape, settings, grid.slowness, bin_size=1)
        self._width, self._n_images = grid.shape[1], 0

    @property
    def cells(self) -> list[Cell]:
        """Those that the live method has found so far, with bins for pixels."""
        return self._stages.population.cells()

    def remove_background(self, image: Image) -> None:
        """Leave the sources and the noise, in the image's units; or NaN, if the model refuses it."""
        stages = self._stages
        stages.registration.align(image)
        if stages.activity.measure(stages.registration.image, stages.sources):
            activity = stages.activity
            light = (activity.signal / activity.precision)[:, : self._width]
            stages.learn(self._n_images)
            image[:] = light
        else:
            image[:] = np.nan
        self._n_images += 1
