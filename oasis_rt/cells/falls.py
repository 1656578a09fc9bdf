"""Calcium cannot fall abruptly. A trace that has lately done so is being shaken, and its rises are too."""

import numpy as np
from numpy.typing import NDArray

FASTEST_DECAY_S = 0.15
RECENT_S, USUAL_S = 0.5, 5.0  # over which the power of falls is averaged
FEWEST_FRAMES = 7  # in the recent average, so that noise evens out
CHANCE = 2.0  # times the usual power, which is 1 for unit noise, and is believed up to 2


class Falls:
    def __init__(self, capacity: int, frame_rate: float) -> None:
        times = np.array([FASTEST_DECAY_S, RECENT_S, USUAL_S])
        self._decay, quick, self._slow = (-np.expm1(-1 / (frame_rate * times))).tolist()
        self._quick = min(quick, 1 / FEWEST_FRAMES)
        self._power, self._usual = np.ones((2, capacity), np.float32)
        self._least_expected, self._frame = np.zeros(capacity, np.float32), -2

    def record(self, amplitudes: NDArray[np.float32], frame: int) -> None:
        if frame == self._frame + 1:
            self._power += self._quick * (np.maximum(self._least_expected - amplitudes, 0) ** 2 - self._power)
            self._usual += self._slow * (np.clip(self._power, 1, 1.25 * self._usual) - self._usual)
            np.maximum(self._power, 1e-3, out=self._power)  # subnormal numbers are slow
        self._least_expected, self._frame = np.minimum(amplitudes, (1 - self._decay) * amplitudes), frame

    def excess(self, slots: NDArray[np.intp]) -> NDArray[np.float32]:
        return np.maximum(self._power[slots] - CHANCE * np.minimum(self._usual[slots], 2), 0)
