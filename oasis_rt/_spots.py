"""The spots that light up in a stack of images: sought at all sizes, and outlined where brightest."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Stack = NDArray[np.float32]  # moments by rows by columns: the change from rest, with no NaN

CLEAR = 7.0  # standard deviations by which a spot stands out
ONE_SIDED = 2.0  # times its deepest dip; motion darkens a place as much as it brightens it
SPECK = 3.0  # times narrower
MOST_PEAKS, MOST_SPOTS = 300, 80
MOST_ELONGATED, LEAST_SOLID = 2.0, 0.85  # of a round spot; the latter against the ellipse of its moments


class Spot(NamedTuple):
    """Its outline lies at half of its height."""

    light: float  # its contrast times its area
    diameter: float  # of the disc with its area
    aspect: float  # its extent along rows over that along columns
    is_round: bool


class _Peak(NamedTuple):
    contrast: float
    width: float  # of the Gaussian that matches it
    moment: int
    row: int
    column: int


def find_spots(changes: Stack) -> list[Spot]:
    """The strongest, each place once."""
    kept: list[_Peak] = []
    for peak in sorted(_peaks(changes), reverse=True):
        if len(kept) < MOST_PEAKS and not any(_stands_for(other, peak) for other in kept):
            kept.append(peak)
    kept.sort(key=lambda peak: -peak.contrast * peak.width)
    return [spot for peak in kept[:MOST_SPOTS] if (spot := _outline(changes[peak.moment], peak))]


def _stands_for(a: _Peak, b: _Peak) -> bool:
    """A speck cannot stand for the cell around it."""
    is_near = math.hypot(a.row - b.row, a.column - b.column) < 1.5 * max(a.width, b.width)
    return is_near and SPECK * a.width > b.width


def _peaks(changes: Stack) -> Iterator[_Peak]:
    """Of differences of Gaussians, two to an octave. `step` is the spacing of the pixels that are kept."""
    fine, width, step = ndimage.gaussian_filter(changes, (0, 1, 1), truncate=3), 1.0, 1
    while 6 * width < min(changes.shape[1:]):
        coarse = ndimage.gaussian_filter(fine, (0, width / step, width / step), truncate=3)
        band = np.subtract(fine, coarse, out=fine)
        noise = -math.sqrt(2 * math.pi) * np.minimum(band, 0).mean(axis=0)  # activity only adds light
        noise = np.maximum(ndimage.uniform_filter(noise, 3), np.median(noise))
        top = band.max(axis=0)
        least = np.maximum(CLEAR * noise, -ONE_SIDED * band.min(axis=0))
        for y, x in np.argwhere((top == ndimage.maximum_filter(top, 5)) & (top > least)).tolist():
            yield _Peak(float(top[y, x]), 2**0.25 * width, int(band[:, y, x].argmax()), y * step, x * step)
        fine, width = coarse, width * math.sqrt(2)
        if width / step > 1.9:
            fine, step = fine[:, ::2, ::2], 2 * step


def _outline(change: NDArray[np.float32], peak: _Peak) -> Spot | None:
    image, (row, column) = _around(change, peak.row, peak.column, 4 * peak.width)
    image = ndimage.gaussian_filter(image, peak.width / 4) - ndimage.gaussian_filter(image, 3 * peak.width)
    middle, _ = _around(image, row, column, peak.width / 2)
    if (height := middle.max()) <= 0:
        return None
    patches, _ = ndimage.label(image > height / 2)
    own = _around(patches, row, column, peak.width / 2)[0].flat[middle.argmax()]
    pixels = np.nonzero(ndimage.binary_fill_holes(patches == own))
    area, moments = len(pixels[0]), np.cov(pixels, bias=True) + np.eye(2) / 12
    short, long = np.sqrt(np.linalg.eigvalsh(moments))
    return Spot(
        light=peak.contrast * area,
        diameter=2 * math.sqrt(area / math.pi),
        aspect=math.sqrt(moments[0, 0] / moments[1, 1]),
        is_round=long < MOST_ELONGATED * short and area > LEAST_SOLID * 4 * math.pi * short * long,
    )


def _around(image: NDArray, row: int, column: int, reach: float) -> tuple[NDArray, tuple[int, int]]:
    """A part of the image, and where the pixel lies in it."""
    pixels = math.ceil(reach)
    top, left = max(row - pixels, 0), max(column - pixels, 0)
    return image[top : row + pixels + 1, left : column + pixels + 1], (row - top, column - left)
