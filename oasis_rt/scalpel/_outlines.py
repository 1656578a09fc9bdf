"""The outline of a refined source: cutting it out of its image, and finding the cell body in it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from oasis_rt.cells.cell import OUTLINE_LEVEL
from oasis_rt.cells.profile import Profile, Window, window_around
from oasis_rt.cells.shapes import LEAST_SOLID, Cutter, Shape
from oasis_rt.scalpel._grid import Grid

CELL_LIKE = 0.5  # likeness to a cell body
PLAIN = 0.75  # the likeness above which no other way to draw an outline is tried
SIZE_POWER = 0.8  # widens the live limits on a body's size, which allow for an outline still being learnt
RING_SIZE, RING_LEVEL = 0.8, 0.2  # the least size of an open ring, and the share of its height that closes it
DIM_SIDE, MOST_GROWTH = 0.12, 1.5  # share of a crescent's height that completes it; how much wider it may get
PEDESTAL = 0.18  # about what a cutter takes off a footprint, over the typical weight that it leaves
BODY_REACH = 1.4  # radii of the largest disc within an outline; what lies beyond is a dendrite
LEAST_BODY = 0.7  # share of a footprint's energy


class Outline(NamedTuple):
    profile: Profile  # with unit norm
    shape: Shape
    likeness: float

    @property
    def inside(self) -> NDArray[np.bool_]:
        """In the profile's window. A dark nucleus is inside too."""
        values = self.profile.values
        return ndimage.binary_fill_holes(values >= OUTLINE_LEVEL * values.max())


class Outliner:
    def __init__(self, grid: Grid) -> None:
        self._shape, self._diameter = grid.shape, grid.diameter
        self._cutter = Cutter(grid.diameter, keep_dendrites=False)
        self.reach = self._cutter.reach

    def window_around(self, centre: tuple[float, float]) -> Window:
        return window_around(centre, (self.reach, self.reach), self._shape)

    def measure(self, profile: Profile) -> Outline:
        shape = self._cutter.measure(profile)
        eased = Shape(shape.centre, shape.size**SIZE_POWER, shape.elongation, shape.solidity)
        return Outline(profile, shape, self._cutter.likeness(eased))

    def disc(self, centre: tuple[int, int]) -> Outline:
        """A first guess."""
        window = self.window_around(centre)
        values = _disc(window, (centre[0] - window.top, centre[1] - window.left), 0.4 * self._diameter)
        return self.measure(Profile(values, window).normalised())

    def cut(self, image: Profile, evidence: float, start: tuple[float, float]) -> Outline | None:
        """The source nearest to `start`. The image's noise is 1 / sqrt(evidence) a bin.

        No smooth field is fitted here, so the footprint gets back the pedestal that a cutter takes off.
        """
        if (profile := self._cutter.cut(image, evidence, start)) is None:
            return None
        values = profile.values
        pedestal = PEDESTAL * np.vdot(values, values) / values.sum()
        outline = self.measure(Profile(values + pedestal * (values > 0), profile.window).normalised())
        if outline.likeness < PLAIN and outline.shape.size > RING_SIZE:
            ring = self._ring(image, evidence, profile)
            if ring is not None and ring.likeness > max(outline.likeness, CELL_LIKE):
                return ring
        return outline

    def body(self, outline: Outline, image: Profile, evidence: float) -> Outline:
        """The way to draw a source that is most like a cell. It was cut from this image."""
        if outline.likeness > PLAIN:
            return outline
        return max(
            outline,
            self._trimmed(outline),
            self._evened(outline, image, evidence),
            key=lambda way: way.likeness,
        )

    def _evened(self, outline: Outline, image: Profile, evidence: float) -> Outline:
        """A cell that is far brighter on one side is cut as a crescent. Its dim side shows in the root."""
        if outline.shape.solidity > LEAST_SOLID:
            return outline
        whole = _patch(image, outline.profile, DIM_SIDE, 2 / math.sqrt(evidence))
        if whole is None:
            return outline
        even = self.measure(Profile(np.sqrt(whole.values), whole.window).normalised())
        if even.likeness < PLAIN or even.shape.size > MOST_GROWTH * outline.shape.size:
            return outline
        return even

    def _trimmed(self, outline: Outline) -> Outline:
        """Without the stumps of dendrites, if that leaves most of the light."""
        if outline.shape.size < 1:
            return outline
        values, window = outline.profile.values, outline.profile.window
        depth = ndimage.distance_transform_edt(np.pad(outline.inside, 1))[1:-1, 1:-1]
        radius, deepest = depth.max(), np.argwhere(depth > 0.9 * depth.max())
        near = np.hypot(*(deepest - deepest[depth[*deepest.T].argmax()]).T) < radius
        trimmed = values * _disc(window, deepest[near].mean(axis=0).tolist(), BODY_REACH * radius)
        if (kept := float(np.vdot(trimmed, values))) < LEAST_BODY:
            return outline
        body = self.measure(Profile(trimmed, window).normalised())
        return body._replace(likeness=kept * body.likeness)

    def _ring(self, image: Profile, evidence: float, arc: Profile) -> Outline | None:
        """A cutter stops at a valley, and so opens an uneven ring. This goes on, if that closes a dip."""
        whole = _patch(image, arc, RING_LEVEL, 1 / math.sqrt(evidence))
        if whole is None or np.array_equal(whole.values > 0, ndimage.binary_fill_holes(whole.values)):
            return None
        return self.measure(whole.normalised())


def _patch(image: Profile, part: Profile, share: float, least: float) -> Profile | None:
    """The smoothed image around a part's summit, down to a share of its height, or to `least`."""
    smooth = ndimage.gaussian_filter(image.values, 0.5)
    top = np.argmax(smooth * (part.within(image.window) > 0))
    labels, _ = ndimage.label(smooth > max(share * smooth.flat[top], least))
    return Profile(smooth * (labels == labels.flat[top]), image.window) if labels.flat[top] else None


def _disc(window: Window, centre: tuple[float, float], radius: float) -> NDArray[np.float32]:
    rows, columns = np.ogrid[: window.height, : window.width]
    return np.clip(radius + 0.5 - np.hypot(rows - centre[0], columns - centre[1]), 0, 1).astype(np.float32)
