"""What a simulated field looks like: where its cells lie, their shapes, and the neuropil's texture."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse

from oasis_rt.cells.cell import Cell, CellSet

CLOSEST_CENTRES = 0.8  # diameters, so that neighbours overlap a little


def scatter(count: int, shape: tuple[int, int], diameter: float, rng: np.random.Generator) -> NDArray:
    """Random centres that keep clear of each other and of the border."""
    low = np.minimum(0.6 * diameter, (np.array(shape) - 1) / 2)
    centres = np.empty((0, 2))
    for centre in rng.uniform(low, np.array(shape) - 1 - low, (50 * count, 2)):
        if len(centres) == count:
            break
        if np.all(np.hypot(*(centres - centre).T) >= CLOSEST_CENTRES * diameter):
            centres = np.vstack([centres, centre])
    if len(centres) < count:
        raise ValueError(f"{count} cells of {diameter:g} pixels do not fit in {shape[0]} x {shape[1]} pixels")
    return centres


def soma(id: int, centre: NDArray, shape: tuple[int, int], diameter: float, rng: np.random.Generator) -> Cell:
    """A soft-edged ellipse with a dimmer nucleus, with a peak of 1."""
    first = np.maximum(centre - diameter, 0).astype(int)
    last = np.minimum(centre + diameter + 1, shape).astype(int)
    rows, columns = np.mgrid[first[0] : last[0], first[1] : last[1]]
    turned = (rows - centre[0] + 1j * (columns - centre[1])) * np.exp(1j * rng.uniform(0, np.pi))
    stretch, radius = rng.uniform(1, 1.15), rng.uniform(0.43, 0.53) * diameter
    distance = np.hypot(turned.real / stretch, turned.imag * stretch) / radius
    weights = (1 - np.tanh(6 * (distance - 1))) * (1 - rng.uniform(0.1, 0.5) * np.exp(-5 * distance**2))
    weights /= weights.max()
    return Cell.from_pixels(id, rows, columns, np.where(weights > 0.02, weights, 0), shape)


def as_matrix(cells: CellSet, shape: tuple[int, int]) -> sparse.csc_array:
    """Footprints as the columns of a (pixels, cells) matrix."""
    columns = [sparse.csc_array(cell.image().reshape(-1, 1)) for cell in cells]
    return sparse.hstack(columns, "csc") if columns else sparse.csc_array((math.prod(shape), 0), dtype="f4")


def texture(shape: tuple[int, int], scale: float, rng: np.random.Generator) -> NDArray[np.float64]:
    """Noise that is smooth over `scale` pixels, with unit variance."""
    spectrum = ndimage.fourier_gaussian(np.fft.fft2(rng.standard_normal(shape)), min(scale, max(shape) / 6))
    field = np.fft.ifft2(spectrum).real
    return (field - field.mean()) / (field.std() or 1.0)
