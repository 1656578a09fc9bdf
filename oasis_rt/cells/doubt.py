"""A cell whose rise could have come from its surroundings waits, and fires only if the rise outgrows them."""

import numpy as np
from numpy.typing import NDArray

from oasis_rt.cells.falls import Falls
from oasis_rt.cells.population import Population
from oasis_rt.cells.seudo import Seudo
from oasis_rt.imaging.activity import Activity

PATIENCE_S = 0.2  # after which an answer would be too late
NEGLIGIBLE = 0.5  # noise units of doubt, which the detector's own threshold covers
MARGIN = 2.0  # noise units by which a rise must exceed any more

# The share of others' light on a cell that its trace may have taken. A dendrite or a candidate is far
# less well known than a cell.
OF_CELLS, OF_OTHERS, OF_GLOW = 0.1, 1.0, 0.08

# What the fit leaves, in standard deviations of a blob's score, and how much of it a trace may have taken.
CHANCE_CLUTTER, OF_CLUTTER = 1.3, 2.0  # the variance around a cell that noise seldom exceeds
CHANCE_PEAK, OF_PEAK = 1.8, 2.0  # the highest score on a cell that noise usually gives
SEUDO_PEAK = 3.3  # SEUDO removes what is brighter

OF_NOISE = 3.0  # standard deviations of the noise that a trace gains from missing bins or more light
OF_FALLS = 2.2  # a rise that mirrors them, over the root mean square of recent falls


class Doubt:
    def __init__(
        self, population: Population, seudo: Seudo, activity: Activity, *, frame_rate: float
    ) -> None:
        self._places, self._seudo, self._activity = population.places, seudo, activity
        self._patience = max(1, round(PATIENCE_S * frame_rate) - 1)
        self._waits_until = np.full(len(self._places), -1)  # by slot: the last frame on which it may fire
        self._last_wait = -1
        self._falls = Falls(len(self._places), frame_rate)

    def learn(self, frame: int) -> None:
        self._falls.record(self._seudo.demixer.amplitudes * (self._activity.scale / self._seudo.noise), frame)

    def confirm(self, fired: NDArray[np.bool_], slots: NDArray[np.intp], frame: int) -> NDArray[np.bool_]:
        """Which cells fire on this frame, given those that the detector chose."""
        which = np.flatnonzero(
            fired if frame > self._last_wait else fired | (self._waits_until[slots] >= frame)
        )
        if not which.size:
            return fired
        slots, fresh, demixer = slots[which], fired[which], self._seudo.demixer
        doubt = self._measure(slots)
        excess = (demixer.traces[slots] - demixer.recent[slots]) / self._seudo.noise - doubt
        sure = (excess > MARGIN) | (fresh & (doubt < NEGLIGIBLE))
        self._waits_until[slots[sure]] = -1
        if (held := slots[fresh & ~sure]).size:
            self._waits_until[held] = self._last_wait = frame + self._patience
        confirmed = fired.copy()
        confirmed[which] = sure
        return confirmed

    def _measure(self, slots: NDArray[np.intp]) -> NDArray[np.float32]:
        """In noise units. Only dark clutter counts: what is bright may be an unknown neighbour."""
        noise, demixer = self._seudo.noise, self._seudo.demixer
        crosstalk, clutter, peak = demixer.surroundings(
            slots, of_cells=OF_CELLS, of_others=OF_OTHERS, bright=0
        )
        local, wide = self._activity.glow(self._places[slots])
        variance = (crosstalk**2 + (OF_GLOW * np.maximum(np.abs(local), wide)) ** 2) / noise**2
        variance += (self._activity.unsteadiness * np.maximum(demixer.recent[slots], 0) / noise) ** 2
        hidden = 1 / np.clip(demixer.visible[slots], 0.01, 1) - 1
        variance += OF_NOISE**2 * (hidden + self._activity.extra_variance)
        variance += OF_FALLS**2 * self._falls.excess(slots)
        variance += OF_CLUTTER**2 * np.maximum(clutter / noise**2 - CHANCE_CLUTTER, 0)
        variance += (OF_PEAK * np.maximum(np.minimum(peak / noise, SEUDO_PEAK) - CHANCE_PEAK, 0)) ** 2
        return np.sqrt(variance)
