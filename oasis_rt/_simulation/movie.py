"""Puts tissue, activity and motion together, and counts the photons."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import spatial

from oasis_rt._checks import non_negative, positive, whole
from oasis_rt._simulation.activity import drift, network_spikes, spike_trains, transients
from oasis_rt._simulation.motion import Motion, shifted
from oasis_rt._simulation.tissue import as_matrix, scatter, soma, texture
from oasis_rt.cells.cell import Cell, CellSet

DARK_LEVEL = 200  # counts with no light
GAIN = 12  # counts per photon
FEW_PHOTONS = 10  # below this, shot noise is drawn as Poisson; above, as the five times quicker Gaussian
GRAIN = 0.15  # contrast of the neuropil's fine detail
BURST_NEUROPIL = 0.5  # the neuropil's rise in a network burst, in spikes


class Simulation:
    """A movie of uint16 frames, made one at a time: iterate over it, or index it.

    `density` is the share of the field that cells cover, unless `n_cells` or `centres` is given.
    `photons` is the mean count of a resting pixel in one frame. `amplitude` is the typical dF/F of one
    spike, and `neuropil` the standard deviation of the background's dF/F. `motion` is the largest shift,
    in pixels. Cells fire bursts at `spike_rate` hertz, unless `spikes` gives their counts, (cells, frames).

    Three troubles of an awake animal are off by default. In bouts of licking, `jolts` adds up to so many
    pixels of motion that is quick enough to differ from row to row. `depth` is the largest change of focus,
    which follows the licks and also drifts: at 1, the neuropil's grain has changed by as much as there is,
    and each cell is up to e times brighter or dimmer. `burst_rate` is that of network bursts, in hertz, in
    which most cells and a textured neuropil rise together.

    The truth: `cells` (ids from 0), `centres` (N, 2) as row and column, `spikes` and `calcium` (N, T),
    the latter in dF/F, `shifts` (T, 2), down and right, and `focus` (T,), both zero in the first frame,
    `row_shifts`, and `bursts`, the frames in which network bursts begin.
    """

    def __init__(
        self,
        *,
        n_frames: int | None = None,
        shape: tuple[int, int] = (96, 128),
        frame_rate: float = 30.0,
        cell_diameter: float = 10.0,
        density: float = 0.15,
        n_cells: int | None = None,
        centres: ArrayLike | None = None,
        spikes: ArrayLike | None = None,
        spike_rate: float = 0.2,
        amplitude: float = 0.8,
        rise_time: float = 0.02,
        decay_time: float = 0.5,
        photons: float = 20.0,
        neuropil: float = 0.05,
        motion: float = 0.0,
        jolts: float = 0.0,
        depth: float = 0.0,
        burst_rate: float = 0.0,
        seed: int = 0,
    ) -> None:
        self.shape = whole("the height", shape[0], minimum=1), whole("the width", shape[1], minimum=1)
        self.frame_rate = positive("frame_rate", frame_rate)
        self.cell_diameter = positive("cell_diameter", cell_diameter)
        self._photons, self._seed = positive("photons", photons), whole("seed", seed)
        # A stream each, so that adding motion or changing the spikes leaves everything else as it was.
        layout, firing, tissue, movement, network, layers = np.random.default_rng(seed).spawn(6)

        if spikes is not None:
            spikes = np.atleast_2d(np.asarray(spikes, np.float32))
            n_cells, n_frames = spikes.shape
        self._length = 900 if n_frames is None else whole("n_frames", n_frames)
        if n_cells is None:
            n_cells = round(
                non_negative("density", density) * math.prod(shape) / (cell_diameter**2 * np.pi / 4)
            )
        if centres is None:
            centres = scatter(whole("n_cells", n_cells), self.shape, cell_diameter, layout)
        self.centres = np.asarray(centres, np.float64).reshape(-1, 2)
        self.cells = CellSet(
            soma(i, c, self.shape, cell_diameter, layout) for i, c in enumerate(self.centres)
        )

        size = len(self.cells), self._length
        self.spikes = spike_trains(size, spike_rate / frame_rate, firing) if spikes is None else spikes
        if self.spikes.shape != size:
            raise ValueError(f"spikes has {len(self.spikes)} rows, but there are {len(self.cells)} centres")
        chance = non_negative("burst_rate", burst_rate) / frame_rate
        self.bursts = np.flatnonzero(network.random(self._length) < chance)
        self.spikes = self.spikes + network_spikes(size, self.bursts, frame_rate, network)
        kinetics = rise_time * frame_rate, decay_time * frame_rate
        strength = amplitude * layout.uniform(0.7, 1.3, (len(self.cells), 1))
        self.calcium = transients(strength * self.spikes, *kinetics)

        self._motion = Motion(
            self._length,
            frame_rate,
            motion=non_negative("motion", motion),
            jolts=non_negative("jolts", jolts),
            depth=non_negative("depth", depth),
            rng=movement,
        )
        self.shifts, self.focus = self._motion.shifts, self._motion.focus
        self._margin = math.ceil(motion + jolts) + 1

        self._footprints = as_matrix(self.cells, self.shape) * np.float32(photons)
        self._make_tissue(non_negative("neuropil", neuropil), tissue)
        if len(self.bursts):
            jumps = np.bincount(self.bursts, minlength=self._length) * BURST_NEUROPIL * amplitude
            self._add_bursting_neuropil(transients(jumps[None], *kinetics)[0], network)
        if depth:
            self._make_layers(layers)

    def _make_tissue(self, neuropil: float, rng: np.random.Generator) -> None:
        """The resting image, and three broad patches of neuropil that each drift in brightness."""
        grain = texture(self.shape, self.cell_diameter / 6, rng)
        shading = texture(self.shape, self.cell_diameter * 2, rng)
        self._background = background = 0.85 * self._photons * np.exp(GRAIN * grain + 0.12 * shading).ravel()
        self._resting_cells = rng.uniform(0.4, 1.0, len(self.cells))
        self._rest = (background + self._footprints @ self._resting_cells).astype(np.float32)
        patches = np.exp([0.6 * texture(self.shape, self.cell_diameter * 4, rng).ravel() for _ in range(3)])
        self._patches = (background * patches / np.linalg.norm(patches, axis=0)).astype(np.float32)
        levels = [drift(self._length, 0.4 * self.frame_rate, rng) for _ in range(3)]
        self._neuropil = (neuropil * np.transpose(levels)).astype(np.float32)

    def _add_bursting_neuropil(self, levels: NDArray[np.float32], rng: np.random.Generator) -> None:
        """One more patch, which covers the field but is uneven on the scale of a cell."""
        unevenness = np.exp(0.3 * texture(self.shape, self.cell_diameter / 2, rng)).ravel()
        self._patches = np.vstack([self._patches, self._background * unevenness], dtype=np.float32)
        self._neuropil = np.column_stack([self._neuropil, levels])

    def _make_layers(self, rng: np.random.Generator) -> None:
        """How the neuropil and each cell change with the focus."""
        grain = texture(self.shape, self.cell_diameter / 6, rng).ravel()
        self._neuropil_slope = (GRAIN * grain * self._background).astype(np.float32)
        self._cell_slopes = rng.uniform(-1, 1, len(self.cells))

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[NDArray[np.uint16]]:
        return map(self.__getitem__, range(self._length))

    def __getitem__(self, index: int) -> NDArray[np.uint16]:
        index = range(self._length)[index]
        light = self.expected_photons(index)
        rng = np.random.default_rng([self._seed, 1, index])
        if self._photons < FEW_PHOTONS:
            light = rng.poisson(light).astype(np.float32)
        else:
            light += np.sqrt(light) * rng.standard_normal(self.shape, np.float32)
        return np.clip(GAIN * light + (DARK_LEVEL + 0.5), 0, 65535).astype(np.uint16)

    def expected_photons(self, index: int) -> NDArray[np.float32]:
        """One frame without its noise."""
        calcium, rest = self.calcium[:, index], self._rest
        if focus := float(self.focus[index]):
            gain = np.exp(focus * self._cell_slopes)
            calcium = (gain * calcium + (gain - 1) * self._resting_cells).astype(np.float32)
            rest = rest + focus * self._neuropil_slope
        light = rest + self._footprints @ calcium + self._neuropil[index] @ self._patches
        light, shifts = np.maximum(light, 0).reshape(self.shape), self.row_shifts(index)
        return shifted(light, shifts, self._margin) if shifts.any() else light

    def row_shifts(self, index: int) -> NDArray[np.float64]:
        """How far the tissue had moved as each row of a frame was scanned, (height, 2)."""
        return self._motion.row_shifts(index, self.shape[0])

    def array(self) -> NDArray[np.uint16]:
        """The whole movie in memory, (frames, height, width)."""
        return np.array(list(self), np.uint16).reshape(self._length, *self.shape)

    def match(self, found: Iterable[Cell], *, within: float = 0.5) -> dict[int, int]:
        """Pair found cells with true ones, one to one and nearest first: {found id: true id}.

        The centres of a pair lie at most `within` diameters apart.
        """
        cells = list(found)
        distances = spatial.distance.cdist(np.reshape([cell.centre for cell in cells], (-1, 2)), self.centres)
        near = np.argwhere(distances <= within * self.cell_diameter)
        pairs: dict[int, int] = {}
        for row, true_id in near[np.argsort(distances[tuple(near.T)], kind="stable")].tolist():
            if cells[row].id not in pairs and true_id not in pairs.values():
                pairs[cells[row].id] = true_id
        return pairs
