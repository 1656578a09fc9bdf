"""Cut one source out of a noisy image of it, and judge whether it is a cell body."""

import math
from typing import NamedTuple

from oasis_rt.cells._seudo import cut_out, gaussian_taps, outline_moments
from oasis_rt.cells.profile import Image, Profile

REACH, DENDRITE_REACH = 3.0, 6.0  # cell diameters within which a footprint must lie
EDGE = 0.25  # share of a source's height at which it ends
SMALLEST = 0.67  # a cell body's diameter, over the usual one in its field
LARGEST = 2.4  # the same, over the one that the user gave
SMALLEST_DENDRITE = 0.5  # the same, for the disc with a dendrite's area
USUAL, USUAL_RANGE = 1.07, (0.8, 1.2)  # the size of an outline, if the user's diameter is right, and if not
SIZE_MEMORY = 50  # outlines
MOST_ELONGATED = 2.0  # its length over its width
LEAST_SOLID = 0.87  # its area over that of the ellipse with the same moments


class Shape(NamedTuple):
    centre: tuple[float, float]
    size: float  # diameter of the disc of the same area, in cell diameters
    elongation: float
    solidity: float


class Cutter:
    def __init__(self, cell_diameter: float, *, keep_dendrites: bool) -> None:
        """`cell_diameter` is in bins."""
        self.cell_diameter, self._keep_dendrites = cell_diameter, keep_dendrites
        self.reach = math.ceil((DENDRITE_REACH if keep_dendrites else REACH) * cell_diameter)
        self._fine, self._coarse = _averaging_taps(0.7), _averaging_taps(cell_diameter / 5)
        self._usual_size = USUAL

    def cut(
        self,
        image: Profile,
        evidence: float,
        start: tuple[float, float],
        *,
        scale: float = 1.0,
        edge: float = EDGE,
    ) -> Profile | None:
        """The source nearest to `start`, with unit norm. The scaled noise is 1 / sqrt(evidence) a bin."""
        window = image.window
        row, column = round(start[0]) - window.top, round(start[1]) - window.left
        values = cut_out(image.values, scale, evidence, edge, row, column, self._fine, self._coarse)
        return None if values is None else Profile(values, window)

    def measure(self, profile: Profile) -> Shape:
        """Measure the outline, whatever lies within it: a ring with a bright spot is as good as a disc."""
        window = profile.window
        area, row, column, yy, xx, xy = outline_moments(profile.values)
        yy, xx = yy + 1 / 12, xx + 1 / 12  # a bin has width too
        mean, gap = (yy + xx) / 2, math.hypot((yy - xx) / 2, xy)
        long, short = math.sqrt(mean + gap), math.sqrt(mean - gap)
        size = math.sqrt(4 * area / math.pi) / self.cell_diameter
        solidity = area / (4 * math.pi * long * short)
        return Shape((window.top + row, window.left + column), size, long / short, solidity)

    def learn_size(self, cell: Shape) -> None:
        """The user's diameter is a guess, and what is too small for a cell depends on the real ones."""
        size = self._usual_size + (cell.size - self._usual_size) / SIZE_MEMORY
        self._usual_size = min(max(size, USUAL_RANGE[0]), USUAL_RANGE[1])

    def likeness(self, shape: Shape) -> float:
        """From 0 to 1: how well a shape fits what is sought. Each limit alone lowers it to one half."""
        if self._keep_dendrites:
            return 1 / (1 + (SMALLEST_DENDRITE / shape.size) ** 8)
        size = (SMALLEST * self._usual_size / shape.size) ** 8 + (shape.size / LARGEST) ** 8
        hollowness = (LEAST_SOLID / shape.solidity) ** 16  # solidity varies far less than the others
        return 1 / (1 + size + (shape.elongation / MOST_ELONGATED) ** 8 + hollowness)


def _averaging_taps(width: float) -> Image:
    taps = gaussian_taps(width)
    return taps / taps.sum()
