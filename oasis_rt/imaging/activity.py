"""From a registered image to activity, in noise units. docs/methods/cells.md describes the model:

    image = baseline + sources + smooth field + gain x detail + depth x its pattern + rows + noise

The baseline, the noise and the two patterns are learnt from past frames. All else is fitted to each
frame together.
"""

import math

from oasis_rt.imaging._activity import GAIN, ActivityGrid
from oasis_rt.imaging._scene import Image, Scene, Sources, warm_up_frames

__all__ = ["Activity", "warm_up_frames"]

SMOOTHING_S = 0.25  # about the decay of a transient, which makes the average nearly a matched filter
KNOT_SPACING = 1.5  # cell diameters; a finer field would pass for cells, a coarser one miss their glow
ORDINARY_GAIN = 0.1  # what neuropil does all the time
PATIENCE_S = 1.0  # of refused frames, after which the scene has changed and learning starts again


class Activity:
    """Call `measure` on each image, use `signal`, and then call `learn`."""

    def __init__(self, shape: tuple[int, ...], *, frame_rate: float, cell_diameter: float) -> None:
        self._shape, self._frame_rate, self._spacing = shape, frame_rate, KNOT_SPACING * cell_diameter
        self.smoothing = min(0.5, -math.expm1(-1 / (SMOOTHING_S * frame_rate)))  # weight of a new frame
        self.smooth_noise = math.sqrt(self.smoothing / (2 - self.smoothing))  # of `smooth`, in noise units
        self._scene = self._new_scene()

    @property
    def signal(self) -> Image:
        """The last image measured, in noise units; NaN where it is missing."""
        return self._scene.grid.signal

    @property
    def smooth(self) -> Image:
        """The running average of `signal`, up to the last image learnt."""
        return self._scene.grid.smooth

    @property
    def precision(self) -> Image:
        """One over the noise of each bin, in the units of the image."""
        return self._scene.grid.precision

    @property
    def baseline(self) -> Image:
        """Each bin at rest, in the units of the image; NaN where it has never been seen."""
        return self._scene.grid.baseline

    @property
    def ready(self) -> bool:
        return self._scene.age >= self._scene.warm_up

    @property
    def brightness(self) -> float:
        """The running average of the background over the whole field, in about noise units a bin."""
        return self._scene.grid.mean_brightness

    @property
    def unsteadiness(self) -> float:
        """The share by which gain or focus may just have changed a lit cell's light, beyond `scale`."""
        return math.hypot(self._scene.gain_change, self._scene.focus.change / 2)

    @property
    def extra_variance(self) -> float:
        """The share by which more light or gain may have raised the last image's noise, beyond `scale`."""
        return max((self.scale * (1 + self._scene.grid.amount(GAIN) - ORDINARY_GAIN)) ** 2 - 1, 0)

    @property
    def focus(self) -> float:
        """How far the last image's detail is from that at the start, over that detail. NaN at first."""
        return self._scene.focus.position

    @property
    def focus_shake(self) -> float:
        """The running sum of quick changes in focus, in noise units a bin."""
        return self._scene.focus.shake

    def glow(self, places: Image, *, averaged: bool = False) -> Image:
        """The background's light on each source, in noise units: where it lies, and over the whole field.

        A place is a source's row, column and summed weights. The light is what the last image added
        to the running average, or else that average.
        """
        return self._scene.grid.glow(places, averaged)

    @property
    def scale(self) -> float:
        """Multiplies what was measured on the last image, to undo a change of gain."""
        return self._scene.scale

    def measure(self, image: Image, sources: Sources) -> bool:
        """Fit the sources and the background together. Return False if they cannot explain the image."""
        scene = self._scene
        if scene.measure(image, sources):
            scene.n_disturbed = 0
            return True
        scene.grid.undo()
        sources.forget()
        scene.n_disturbed += 1
        if scene.n_disturbed >= max(3, PATIENCE_S * self._frame_rate):
            self._scene = self._new_scene()
        return False

    def learn(self, image: Image, sources: Sources) -> None:
        """Fold in the image just measured."""
        self._scene.learn(image, sources)

    def _new_scene(self) -> Scene:
        grid = ActivityGrid(self._shape, self._spacing)
        return Scene(grid, self._shape[1], self._frame_rate, self.smoothing, self.smooth_noise)
