"""Cut one source out of a noisy image of it, and judge whether it is a cell body."""

import math
from typing import NamedTuple

import numpy as np

from oasis_rt.cells._seudo import blur, gaussian_taps, hill, moments, silhouette, summit
from oasis_rt.cells.profile import Image, Profile

REACH, DENDRITE_REACH = 3.0, 6.0  # cell diameters within which a footprint must lie
EDGE = 0.25  # share of a source's height at which it ends
CEILING = 0.75  # share of its typical weight at which a footprint is cut off, to measure its outline
PEDESTAL = 0.15  # share of it that is taken off, since a broad halo could be traded with the smooth field
SADDLE = 0.75  # two summits are one source if the ground between them stays above this share
DETAIL_EVIDENCE = 400.0  # evidence at which the finest detail of a footprint is half signal, half noise
SMALLEST, LARGEST = 0.75, 2.4  # a cell body's diameter, over the one that the user gave
SMALLEST_DENDRITE = 0.5  # the same, for the disc with a dendrite's area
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

    def cut(self, image: Profile, evidence: float, start: tuple[float, float]) -> Profile | None:
        """The source nearest to `start`, with unit norm. The image's noise is 1 / sqrt(evidence) a bin."""
        smoothed, coarse = blur(image.values, self._fine), blur(image.values, self._coarse)
        detail = evidence / (evidence + DETAIL_EVIDENCE)
        fine = smoothed + np.float32(detail) * (image.values - smoothed)
        window = image.window
        row = min(max(round(start[0]) - window.top, 0), window.height - 1)
        column = min(max(round(start[1]) - window.left, 0), window.width - 1)
        row, column = summit(coarse, row, column)
        height = float(coarse[row, column])
        if height <= 0:
            return None
        level = max(EDGE * max(height, float(smoothed[row, column])), 0.5 / math.sqrt(evidence))
        values = hill(fine, coarse, row, column, level=level, saddle=SADDLE * height)
        values = np.maximum(values - np.float32(PEDESTAL * height), 0)
        return Profile(values, window).normalised() if values.any() else None

    def measure(self, profile: Profile) -> Shape:
        """Measure the outline, whatever lies within it: a ring with a bright spot is as good as a disc."""
        values, window = profile.values, profile.window
        typical = np.vdot(values, values) / values.sum()
        area, row, column, yy, xx, xy = moments(silhouette(values, ceiling=CEILING * typical))
        yy, xx = yy + 1 / 12, xx + 1 / 12  # a bin has width too
        mean, gap = (yy + xx) / 2, math.hypot((yy - xx) / 2, xy)
        long, short = math.sqrt(mean + gap), math.sqrt(mean - gap)
        return Shape(
            centre=(window.top + row, window.left + column),
            size=math.sqrt(4 * area / math.pi) / self.cell_diameter,
            elongation=long / short,
            solidity=area / (4 * math.pi * long * short),
        )

    def likeness(self, shape: Shape) -> float:
        """From 0 to 1: how well a shape fits what is sought. Each limit alone lowers it to one half."""
        if self._keep_dendrites:
            ratios = [SMALLEST_DENDRITE / shape.size]
        else:
            ratios = [SMALLEST / shape.size, shape.size / LARGEST, shape.elongation / MOST_ELONGATED]
            ratios.append((LEAST_SOLID / shape.solidity) ** 2)  # solidity varies far less than the others
        return 1 / (1 + sum(ratio**8 for ratio in ratios))


def _averaging_taps(width: float) -> Image:
    taps = gaussian_taps(width)
    return taps / taps.sum()
