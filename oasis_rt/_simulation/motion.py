"""How simulated tissue moves: across the field, within a frame and in depth."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from oasis_rt._simulation.activity import drift

LICK_RATE = 7.0  # hertz
STEPS = 8  # samples of the motion in each frame


class Motion:
    """`shifts` (T, 2) is the mean over a frame's rows, and `focus` (T,) the depth. Both start at zero."""

    def __init__(
        self,
        length: int,
        frame_rate: float,
        *,
        motion: float,
        jolts: float,
        depth: float,
        rng: np.random.Generator,
    ) -> None:
        self.shifts = wander(length, motion, frame_rate, rng)
        self.focus = np.zeros(length)
        self._within = np.zeros((length, STEPS, 2))  # how far each step is from its frame's shift
        if length and (jolts or depth):
            licks = _licks(length * STEPS, frame_rate * STEPS, rng).reshape(length, STEPS)
            path = _scaled(licks, jolts)[..., None] * [1.0, rng.uniform(-0.7, 0.7)]
            self.shifts += path.mean(axis=1)
            self._within = path - path.mean(axis=1, keepdims=True)
            slow = drift(length, 5 * frame_rate, rng)
            self.focus = _scaled(licks.mean(axis=1) + 0.2 * (slow - slow[0]), depth)

    def row_shifts(self, index: int, height: int) -> NDArray[np.float64]:
        """(height, 2). The rows are scanned from the top, over the whole frame period."""
        steps = (np.arange(height) + 0.5) * STEPS / height - 0.5
        within = [np.interp(steps, np.arange(STEPS), axis) for axis in self._within[index].T]
        return self.shifts[index] + np.transpose(within)


def wander(length: int, largest: float, frame_rate: float, rng: np.random.Generator) -> NDArray[np.float64]:
    """Slow drift with a quick tremor on top."""
    axes = [drift(length, frame_rate, rng) + 0.4 * drift(length, frame_rate / 15, rng) for _ in range(2)]
    path = np.transpose(axes)
    return _scaled(path - path[:1], largest)


def _licks(length: int, rate: float, rng: np.random.Generator) -> NDArray[np.float64]:
    """Bouts of a quick, uneven swing, which fill about two fifths of the time and spare the first second."""
    seconds = np.arange(length) / rate
    per_second = 10  # samples of the slow parts
    slow_seconds = np.arange(int(per_second * seconds[-1]) + 2) / per_second
    urge, phase = (
        np.interp(seconds, slow_seconds, drift(len(slow_seconds), scale * per_second, rng))
        for scale in (0.7, 0.2)
    )
    bouts = np.clip(2 * urge - 0.5, 0, 1) * np.clip(seconds - 1, 0, 1)
    return bouts * np.sin(2 * np.pi * LICK_RATE * seconds + phase)


def _scaled(path: NDArray[np.float64], largest: float) -> NDArray[np.float64]:
    return largest * path / (np.abs(path).max(initial=0) or 1.0)


def shifted(image: NDArray[np.float32], shifts: NDArray[np.float64], margin: int) -> NDArray[np.float32]:
    """Move what each row shows down and right, by linear interpolation. The border is mirrored."""
    (height, width), padded = image.shape, np.pad(image, margin, "symmetric")
    start, part = np.divmod(margin - shifts, 1)
    (down, right), rows = start.T.astype(int), np.arange(height)
    near, far = np.array([1 - part.T, part.T], np.float32)[..., None]
    windows = sliding_window_view(padded, width + 1, axis=1)
    moved = near[0] * windows[rows + down, right] + far[0] * windows[rows + down + 1, right]
    return near[1] * moved[:, :-1] + far[1] * moved[:, 1:]
