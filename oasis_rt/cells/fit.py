"""The sources' side of the joint fit of a frame; `imaging` has the background's."""

import numpy as np
from numpy.typing import NDArray

from oasis_rt.cells.population import Population
from oasis_rt.cells.profile import Image
from oasis_rt.cells.seudo import Seudo

LEAST_STEP = 0.06  # in gain; neuropil does as much all the time, and so small a step fires no cell
REST_ERROR = 0.15  # of a cell's resting light, as it is read from the baseline
LEAST_SAVING = 8.0  # in squared standard deviations
OUTLIER = 2.5  # standard deviations


class SourceFit:
    def __init__(self, population: Population, seudo: Seudo) -> None:
        self._population, self._seudo, self._demixer = population, seudo, seudo.demixer
        self._slots, self._rest = np.zeros(0, np.intp), np.zeros(0, np.float32)  # of cells that show at rest

    @property
    def residual(self) -> Image:
        return self._demixer.residual

    def begin(self, signal: Image, precision: Image) -> None:
        self._demixer.is_cell[:] = self._population.is_cell
        self._demixer.begin(signal, precision)

    def catch_up(self) -> None:
        self._demixer.catch_up()

    def refit(self) -> None:
        self._demixer.refit()

    def forget(self) -> None:
        self._demixer.amplitudes[:] = self._demixer.recent

    def take_out_rest(self, detail: Image) -> None:
        slots = np.flatnonzero(self._population.is_cell)
        rest = self._demixer.take_out(detail, slots)
        shows = rest > self._seudo.noise
        self._slots, self._rest = slots[shows], rest[shows]

    def agreed_step(self, likely: float) -> float:
        """Cells that fire together each rise by their own amount, which no step in gain explains."""
        if abs(likely) < LEAST_STEP or not self._rest.size:
            return 0.0
        recent = self._demixer.recent[self._slots]  # a cell that is lit is decaying too, and tells little
        error = np.hypot(self._seudo.noise, REST_ERROR * abs(likely) * self._rest + np.maximum(recent, 0) / 2)
        rises = np.nan_to_num(self._demixer.traces[self._slots] - recent) / error
        rest, step = self._rest / error, likely
        for _ in range(2):
            misfit = rises - step * rest
            weights = rest / (1 + (misfit / OUTLIER) ** 4)
            step += float(weights @ misfit) / (float(weights @ rest) + 1e-9)
        step = sorted((likely / 2, step, 1.5 * likely))[1]
        before = _cost(rises)
        return step if before - _cost(rises - step * rest) > max(before / 2, LEAST_SAVING) else 0.0


def _cost(misfits: NDArray[np.float32]) -> float:
    return float(np.minimum(misfits**2, 9).sum())
