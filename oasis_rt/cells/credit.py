"""Whether a source lights up by itself, as a cell does, or is a piece of the background. By slot.

A source earns credit for rises that outshine the background's, or that do not keep in proportion with
it. It is debited for sinking below its baseline, which motion does and calcium does not. Both are squared
signal-to-noise ratios.
"""

import math

import numpy as np
from numpy.typing import NDArray

from oasis_rt.cells.ledger import LIT
from oasis_rt.cells.profile import Image
from oasis_rt.imaging.activity import Activity

CHANCE = 2.0  # standard deviations of a rise that earn nothing, lest many small ones add up
CELL_CREDIT = 15.0  # at which a source is as likely a cell as not
DEBIT_WEIGHT, DEBIT_MEMORY_S = 3.0, 60.0
IN_VIEW = 0.75  # share of a footprint that must be seen
HIDDEN_DEBIT = 3.0  # a look, times the share by which it falls short
LARGE = 1.2  # cell diameters, beyond which a source trades ever more noise with the smooth field
USUAL_S = 1.0  # a rise is measured from the average over this time
LIT_SLOWDOWN = 30  # of the floor, while a source is lit
# How much of each change the background's own texture can put on a footprint.
OF_LOCAL_GLOW, OF_WIDE_GLOW, OF_FOCUS = 0.5, 0.95, 5.0
SURGE = 4.0  # standard deviations of wide glow, above which a source is compared with it
SURGE_ERROR, SURGE_NOISE = 0.3, 3.0  # the variance expected about the proportion: a share, and a constant


class Credit:
    def __init__(
        self, places: Image, activity: Activity, *, cell_diameter: float, novelty: float, looks_per_s: float
    ) -> None:
        self._cell_mass = LARGE * cell_diameter * math.sqrt(math.pi) / 2  # the summed weights of a disc
        self._places, self._activity, self._novelty = places, activity, novelty
        self._rate, self._keep = 1 / (1 + USUAL_S * looks_per_s), 1 - 1 / (1 + DEBIT_MEMORY_S * looks_per_s)
        self._accounts = np.zeros((5, len(places)), np.float32)
        self._credit, self._debit = self._accounts[:2]  # the others regress its rises on the wide glow
        self._usual = np.zeros((2, len(places)), np.float32)  # of the amplitude, and of the glow around it
        self._floor = np.zeros(len(places), np.float32)  # the usual amplitude between transients
        self._usual_brightness = self._usual_focus = self._shake = self._surge = 0.0
        self._noise = 1.0

    def open(self, slot: int, amplitude: float, variance: float) -> None:
        """For a source that was found in the last look."""
        mass = self._places[slot, 2]
        self._accounts[:, slot] = self._usual[0, slot] = self._floor[slot] = 0
        glow = self._activity.glow(self._places[slot, None], averaged=True)[0, 0]
        self._usual[1, slot] = glow / self._noise
        doubt = OF_WIDE_GLOW * self._surge * mass + self._shake + CHANCE
        clarity = (self._cell_mass / max(mass, self._cell_mass)) ** 2
        self._credit[slot] = max(clarity * amplitude - doubt, 0) ** 2 / variance

    def grant(self, slot: int, credit: float) -> None:
        self._credit[slot] = credit

    def transfer(self, slot: int, to: int) -> None:
        self._accounts[:, to] += self._accounts[:, slot]

    def record_look(self, traces: Image, lit: NDArray[np.intp], variance: Image, noise: float) -> None:
        """`variance` is that of the `lit` slots, over the noise's."""
        activity, self._noise = self._activity, noise
        now = np.empty((2, len(traces)), np.float32)
        now[0], now[1] = np.where(traces == traces, traces, 0), activity.glow(self._places, averaged=True)[0]
        now /= noise
        rise, local = change = now - self._usual
        self._usual += self._rate * change
        self._follow_field(noise)
        mass = self._places[:, 2]
        clarity = (self._cell_mass / np.maximum(mass, self._cell_mass)) ** 2
        level, rise, local, wide = np.array([now[0], rise, local, self._surge * mass]) * clarity
        doubt = np.maximum(OF_LOCAL_GLOW * np.abs(local), OF_WIDE_GLOW * wide)
        own = np.minimum(rise[lit], level[lit]) - doubt[lit] - self._shake - CHANCE
        self._credit[lit] += self._novelty * np.maximum(own, 0) ** 2 / variance
        sunk = level - self._floor
        self._floor += np.where(sunk < LIT, self._rate, self._rate / LIT_SLOWDOWN).astype(np.float32) * sunk
        depth = np.maximum(level, sunk) + doubt
        self._debit *= self._keep
        self._debit += self._novelty * depth**2 * (depth < -LIT)
        if (surging := np.flatnonzero(wide > SURGE)).size:
            wide, rise = wide[surging], rise[surging]
            products = wide * wide, wide * rise, (1 - SURGE_ERROR) * rise * rise - SURGE_NOISE
            self._accounts[2:, surging] += self._novelty * np.array(products)

    def record_view(self, visible: Image) -> None:
        """What the optics' rim keeps hiding is more likely the rim's own flicker."""
        self._debit += HIDDEN_DEBIT * np.maximum(IN_VIEW - visible, 0)

    def certainty(self, slot: int) -> float:
        """From 0 to 1."""
        credit, debit, glow_power, with_glow, own_power = self._accounts[:, slot].tolist()
        credit += max(own_power - with_glow**2 / (glow_power + 1e-9), 0)
        return credit / (credit + CELL_CREDIT + DEBIT_WEIGHT * debit)

    def _follow_field(self, noise: float) -> None:
        """How much the whole field has lately brightened, a bin, and how far its focus has moved."""
        brightness = self._activity.brightness - self._usual_brightness
        focus = self._activity.focus_shake - self._usual_focus
        self._usual_brightness += self._rate * brightness
        self._usual_focus += self._rate * focus
        self._surge, self._shake = max(brightness, 0) / noise, OF_FOCUS * abs(focus) / noise
