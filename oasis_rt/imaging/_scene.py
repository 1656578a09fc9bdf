"""All that has been learnt of a field since it last changed beyond recognition, and one frame's fit to it."""

import math
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from oasis_rt.imaging._activity import GAIN, REST, ActivityGrid, spread
from oasis_rt.imaging._focus import FAINTEST_DETAIL, Focus
from oasis_rt.imaging._usual import Usual

Image = NDArray[np.float32]

MEMORY_S, MEMORY_UPDATES = 30.0, 100  # of baseline and noise; whichever is longer
UPDATES_PER_S = 10.0  # of each bin's baseline and noise, once they have settled
WARM_UP_S, WARM_UP_FRAMES = 2.0, 15  # whichever is longer
LONGEST_TRANSIENT_S = 8.0  # a bin that stays lit for longer has a new baseline
LIT = 2.0  # standard deviations of the smoothed signal, above which a bin does not count as at rest
QUIETEST = 4.0  # no bin is trusted to have less than the typical noise divided by this
RESTLESS = 1.3  # a frame this many times rougher than usual teaches half as much
DARKEST_GAIN = -0.7  # below this the light is off
FIRST_STEP, LAST_STEP = 0.3, 0.08  # noise units; a first or a later step of the background that ends the fit
OVER_RELAXATION = 1.4  # later steps creep, since sources and field can pass for each other in part
LEAP = 2.0  # noise units by which the whole image has changed
SLOW_GAIN_S, BRIGHTENING = 10.0, 0.05
MOST_STEPS = 10
CALIBRATION_FRAMES = 16
FIRST_FRAMES = 10  # until then the baseline is mostly noise
FEWEST_BINS = 16  # fewer can be equal by chance
_SAMPLE = 4096  # bins that suffice for a statistic of the whole frame


class Sources(Protocol):
    """The half of the model that `cells` keeps."""

    @property
    def residual(self) -> Image:
        """The signal less the sources."""

    def begin(self, signal: Image, precision: Image) -> None:
        """Take a new image, with the last one's amplitudes."""

    def catch_up(self) -> None:
        """Follow the sources that have clearly changed."""

    def refit(self) -> None:
        """Fit again, after the background has changed `residual`."""

    def forget(self) -> None:
        """The image was refused: the next fit must not start from it."""

    def take_out_rest(self, detail: Image) -> None:
        """Subtract the cells' resting light from the baseline's detail, in noise units, and remember it."""

    def agreed_step(self, likely: float) -> float:
        """The step in gain, near the likely one, that the cells' resting light shows too; or else 0."""


def warm_up_frames(frame_rate: float) -> int:
    return max(WARM_UP_FRAMES, round(WARM_UP_S * frame_rate))


def robust_spread(values: Image) -> float:
    """The standard deviation of values centred on zero, from their median magnitude."""
    magnitudes = np.abs(values).ravel()
    middle = magnitudes.size // 2
    magnitudes.partition(middle)
    return 1.4826 * float(magnitudes[middle])


def _is_saturated(sample: Image) -> bool:
    """Most of it has one value, the highest. A flash and a loss of gain would fit that perfectly."""
    saturated = int(np.count_nonzero(sample == np.fmax.reduce(sample, None)))
    return sample.size > FEWEST_BINS and 2 * saturated > sample.size


class Scene:
    def __init__(
        self, grid: ActivityGrid, width: int, frame_rate: float, smoothing: float, smooth_noise: float
    ) -> None:
        self.grid, self.warm_up = grid, warm_up_frames(frame_rate)
        self.focus = Focus(grid, frame_rate, smoothing)
        self.age = self.n_disturbed = 0
        self._frame_rate, self._smoothing, self._smooth_noise = frame_rate, smoothing, smooth_noise
        self._sample = np.s_[:: max(1, grid.signal.size // _SAMPLE), :width]
        self._roughness, self._misfit = Usual(), Usual()
        self._scratch = np.zeros_like(grid.signal)
        self._previous: Image | None = None
        self._typical = 0.0  # precision of an ordinary bin; 0 until two images have differed
        self._centre = 0.0  # subtracted from the baseline, which keeps float32 sums accurate
        self._busy, self._has_detail = LIT * smooth_noise, False
        self._recent_gain = self._recent_rest = 0.0  # running averages of the two patterns' amounts

    @property
    def scale(self) -> float:
        return 1 / (1 + max(self.grid.amount(REST), DARKEST_GAIN))

    @property
    def gain_change(self) -> float:
        return self.grid.amount(GAIN) - self._recent_gain - (self.grid.amount(REST) - self._recent_rest)

    def measure(self, image: Image, sources: Sources) -> bool:
        grid = self.grid
        if not self._typical:
            self._begin(image)
        if not self._typical:
            sources.begin(grid.signal, grid.precision)
            sources.refit()
            return True
        grid.measure(image)
        if _is_saturated(image[self._sample]):
            return False
        self._fit(sources)
        if self.age < self.warm_up:
            is_dark = self.age > FIRST_FRAMES and self._is_dark()
            return not (is_dark or self._roughness.has_leapt(grid.roughness))
        if grid.has_spoilt_rows(self._misfit.limit):
            grid.undo()
            sources.forget()
            grid.measure(image)
            grid.leave_out_rows(self._misfit.limit)
            self._fit(sources)
        is_lit_up = not self._has_detail and grid.roughness > self._roughness.limit  # a shutter opens
        return grid.misfit < self._misfit.limit and not is_lit_up and not self._is_dark()

    def learn(self, image: Image, sources: Sources) -> None:
        if not self._typical:
            return
        grid = self.grid
        if self.age >= self.warm_up:
            self.focus.learn(sources.residual)
        step = max(1, math.floor(self._frame_rate / UPDATES_PER_S)) if self.age > 4 * self.warm_up else 1
        updates_per_s = self._frame_rate / step
        slowest = 1 / max(MEMORY_S * updates_per_s, MEMORY_UPDATES)
        rates = {
            "scale": self.scale,
            "calm": 1 / (1 + (self._roughness.ratio(grid.roughness) / RESTLESS) ** 8),
            "smoothing": self._smoothing,
            "slowest": slowest,
            "ceiling": QUIETEST * self._typical,
            "per_busy": 1 / self._busy,
            "infancy": self.warm_up / 2,
            "patience": LONGEST_TRANSIENT_S * updates_per_s,
        }
        grid.learn(image, self.age % step, step, rates)
        self.age += 1
        self._learn_gain()
        for usual, now in (self._roughness, grid.roughness), (self._misfit, grid.misfit):
            usual.learn(now, fast=4 / self.warm_up, slow=max(3 / (self.age + 2), slowest))
        period = CALIBRATION_FRAMES if self.age > self.warm_up else 1 + self.age // FIRST_FRAMES
        if self.age % period == 0:
            self._calibrate()
            self._refresh_patterns(sources)

    def _is_dark(self) -> bool:
        has_faded = self._has_detail and self.grid.amount(GAIN) < DARKEST_GAIN
        return has_faded or self._roughness.is_far_above(self.grid.roughness)

    def _fit(self, sources: Sources) -> None:
        """Sources and background in turn, until neither has more to take from the other."""
        grid = self.grid
        sources.begin(grid.signal, grid.precision)
        if spread(sources.residual) > LEAP:  # sources that took a flash would be slow to part with it
            grid.refit(sources.residual, 1)
        sources.catch_up()
        for step in range(MOST_STEPS):
            moved = grid.refit(sources.residual, OVER_RELAXATION if step else 1)
            sources.refit()
            if moved < (LAST_STEP if step else FIRST_STEP):
                break
        self._follow_gain(sources)
        grid.judge(self.scale, grid.amount(GAIN) - self._recent_gain)

    def _follow_gain(self, sources: Sources) -> None:
        """Neuropil can brighten alone. Gain takes the cells' resting light with it, all in one proportion."""
        if self._has_detail and (step := sources.agreed_step(self.gain_change)):
            rest = self.grid.amount(REST)
            # A return from a step that was not followed must not count as a new one.
            followed = sorted((0.0, rest + step, 1.5 * self.grid.amount(GAIN)))[1]
            self.grid.shift_amount(REST, followed - rest, sources.residual)
            sources.refit()

    def _learn_gain(self) -> None:
        """A slow change, such as bleaching, is the cells' too."""
        gain, rest = self.grid.amount(GAIN), self.grid.amount(REST)
        self._recent_gain += self._smoothing * (gain - self._recent_gain)
        self._recent_rest += self._smoothing * (rest - self._recent_rest)
        fading = max(2 / (self.age + 2), 1 / (MEMORY_S * self._frame_rate))  # as the baseline takes it over
        lag = min(gain - rest, BRIGHTENING)  # more than that is activity
        self.grid.drift_amount(REST, lag / (SLOW_GAIN_S * self._frame_rate) - fading * rest)

    def _begin(self, image: Image) -> None:
        """Two images that differ give the scale of the noise."""
        previous, self._previous = self._previous, image.copy()
        if previous is None:
            return
        with np.errstate(invalid="ignore", over="ignore"):
            change = image[self._sample] - previous[self._sample]
        change = change[np.isfinite(change) & (change != 0)]
        if noise := change.size and float(np.median(np.abs(change - np.median(change)))):
            self._typical, self._previous, self.grid.unit = 1 / noise, None, noise
            self._centre = float(np.nanmedian(previous[self._sample]))
            self.grid.precision[:] = self._typical / 2  # too much noise at first is the safe error
            self.grid.baseline[:, : image.shape[1]] = previous

    def _calibrate(self) -> None:
        """Refresh the statistics of the whole frame against which single bins are judged."""
        grid = self.grid
        if (seen := np.isfinite(grid.signal[self._sample])).any():
            self._typical = 1 / float(np.mean(1 / grid.precision[self._sample][seen]))
            self._busy = LIT * max(self._smooth_noise, robust_spread(grid.smooth[self._sample][seen]))

    def _refresh_patterns(self, sources: Sources) -> None:
        grid, to_noise = self.grid, self._scratch
        detail, outside = grid.patterns[REST], grid.patterns[GAIN]
        grid.find_detail(self._centre, detail, self._scratch)
        least = max(FAINTEST_DETAIL / 2, 3.5 / math.sqrt(self.age))  # three times a young baseline's noise
        self._has_detail = robust_spread(detail[self._sample]) > least
        if self.age > 2 * self.warm_up:
            self.focus.compare(detail)
        np.multiply(grid.precision, np.float32(grid.unit), out=to_noise)
        np.multiply(detail, to_noise, out=outside)
        sources.take_out_rest(outside)
        outside /= to_noise
        detail -= outside
