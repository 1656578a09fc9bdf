# build: avx2
"""The passes over the grid that `activity.py` describes. A missing bin has a signal of NaN."""

from libc.math cimport NAN, fabsf, sqrtf
from libc.string cimport memcpy, memset

import numpy as np

include "../_lanes.pxi"
include "_membrane.pxi"
include "_field.pxi"
include "_background.pxi"
include "_activity_rows.pxi"


cdef class ActivityGrid:
    """The state of every bin. Rows are padded with missing bins to a multiple of 8."""

    cdef readonly object signal, smooth, baseline, precision, patterns
    cdef public float unit  # the noise of a typical bin when the scene began, in the units of the image
    cdef readonly float brightness, mean_brightness  # of the field and the rows: now, and on average
    cdef readonly float roughness, misfit  # of the mean bin, as `judge_row` defines them
    cdef float[:, ::1] _signal, _smooth, _baseline, _precision, seen, age, lit_for, lines
    cdef float[::1] row_counts, row_misfits, row_lights
    cdef int[::1] bright
    cdef Background background
    cdef Field level  # the smooth part of the baseline
    cdef int height, width, stride

    def __init__(self, shape, double spacing):
        self.height, self.width = shape
        self.stride = padded(self.width)
        size = self.height, self.stride
        self._signal = self.signal = np.full(size, np.nan, np.float32)
        self.signal[:, :self.width] = 0
        self._baseline = self.baseline = np.full(size, np.nan, np.float32)
        self._smooth = self.smooth = np.zeros(size, np.float32)
        self._precision = self.precision = np.ones(size, np.float32)
        self.seen, self.age, self.lit_for = np.zeros((3, *size), np.float32)
        self.row_counts, self.row_misfits, self.row_lights = np.zeros((3, self.height), np.float32)
        self.lines = np.zeros((4, self.stride), np.float32)
        self.bright = np.zeros(self.height, np.intc)
        self.background = Background(self.seen, self.width, spacing)
        self.patterns = np.asarray(self.background.patterns)
        self.level = Field(self.height, self.width, spacing)

    def use_depth(self, bint known):
        self.background.knows_depth = known
        if not known:
            self.background.amounts[DEPTH] = 0

    def amount(self, int pattern):
        return self.background.amounts[pattern]

    def glow(self, float[:, ::1] places, bint averaged):
        result = np.empty((2, places.shape[0]), np.float32)
        cdef float[:, ::1] out = result
        cdef Field field = self.background.field
        cdef float scale, local
        cdef float wide = self.mean_brightness if averaged else self.brightness - self.mean_brightness
        cdef int i, y, x
        with nogil:
            for i in range(places.shape[0]):
                y, x = <int>(places[i, 0] + HALF), <int>(places[i, 1] + HALF)
                local = field.at(RECENT, y, x)
                scale = places[i, 2] * self._precision[y, x] * self.unit
                out[0, i] = scale * (local if averaged else field.at(VALUE, y, x) - local)
                out[1, i] = scale * wide
        return result

    def measure(self, float[:, ::1] image):
        """Fill `signal` with what the baseline and the last frame's background leave."""
        cdef int y
        with nogil:
            self.background.predict()
            for y in range(self.height):
                self.background.read(y, &self.lines[0, 0])
                self.bright[y] = whiten_row(self.width, self.unit, &image[y, 0], &self._baseline[y, 0],
                                            &self._precision[y, 0], &self.lines[0, 0], &self.seen[y, 0],
                                            &self._signal[y, 0])
            for y in range(self.height):
                if self.bright[y]:
                    drop_specks(self._signal, self.seen, y, SPECK)

    def undo(self):
        """Return the background to where it was before `measure`."""
        self.background.undo()

    def refit(self, float[:, ::1] residual, float reach):
        """Move light between the background and both `signal` and `residual`. Return about how much."""
        cdef float moved
        with nogil:
            moved = self.background.refit(residual, self._signal, reach)
        return moved

    def shift_amount(self, int pattern, float step, float[:, ::1] residual):
        """On this image."""
        with nogil:
            self.background.shift_amount(pattern, step, residual, self._signal)

    def drift_amount(self, int pattern, float step):
        """From the next image on."""
        self.background.amounts[pattern] += step

    def judge(self, float scale, float gain_change):
        """Measure `brightness`, `roughness` and `misfit`."""
        cdef int y, n = self.stride
        cdef float* lines = &self.lines[0, 0]
        cdef double count = 1e-9, roughness = 0, misfit = 0
        with nogil:
            self.background.field.knots.find_swing()
            self.background.field.show(SPARE)
            for y in range(self.height):
                self.background.field.read(y, lines)
                judge_row(n, scale, gain_change, &self._signal[y, 0], &self._smooth[y, 0], &self.seen[y, 0],
                          &self.background.patterns[GAIN, y, 0], lines, lines + n, lines + 2 * n,
                          lines + 3 * n)
                self.row_counts[y], self.row_misfits[y] = row_sum(n, lines + n), row_sum(n, lines + 3 * n)
                self.row_lights[y] = self.background.offsets[y]
                count, misfit = count + self.row_counts[y], misfit + self.row_misfits[y]
                roughness += row_sum(n, lines + 2 * n)
            self.brightness = self.background.brightness()
        self.roughness, self.misfit = roughness / count, misfit / count

    def has_spoilt_rows(self, float limit):
        """Whether the misfit of some rows clearly exceeds the limit, but not that of most."""
        cdef int y
        cdef float spoilt = 0, count = 0
        with nogil:
            for y in range(self.height):
                count += self.row_counts[y]
                spoilt += self.row_counts[y] * self.is_spoilt(y, limit)
        return 0 < spoilt < count / 2

    def leave_out_rows(self, float limit):
        """After `measure`: make missing the rows that were spoilt when last judged, and their like."""
        cdef int y
        with nogil:
            for y in range(self.height):
                if (self.is_spoilt(max(y - 1, 0), limit) or self.is_spoilt(y, limit)
                        or self.is_spoilt(min(y + 1, self.height - 1), limit) or self.row_lights[y] > STRIPE):
                    self._signal[y, :] = NAN
                    self.seen[y, :] = 0

    cdef inline bint is_spoilt(self, int y, float limit) noexcept nogil:
        """A row with no light of its own must misfit twice as much: it may only cross a bright cell."""
        cdef float count = self.row_counts[y], leniency = 1 if fabsf(self.row_lights[y]) > 1 else 2
        return self.row_misfits[y] > leniency * (limit * count + CHANCE_MISFIT * sqrtf(count))

    def learn(self, float[:, ::1] image, int first_row, int row_step, Rates rates):
        """Update the running averages everywhere, and baseline and noise in the chosen rows."""
        cdef int y
        with nogil:
            self.background.field.knots.remember(rates.smoothing)
            self.mean_brightness += rates.smoothing * (self.brightness - self.mean_brightness)
            for y in range(self.height):
                if y % row_step == first_row:
                    learn_row(self.width, rates, &image[y, 0], &self._signal[y, 0],
                              &self._baseline[y, 0], &self._precision[y, 0], &self._smooth[y, 0],
                              &self.age[y, 0], &self.lit_for[y, 0])
                smooth_row(self.width, rates, &self._signal[y, 0], &self._smooth[y, 0])

    def quick_change(self, float[:, ::1] residual, float depth, float lit, float[:, ::1] like,
                     float[:, ::1] out):
        """Fill `out`, and return its inner products with `like` and with itself."""
        cdef int y, n = self.stride
        cdef double product = 0, energy = 0
        with nogil:
            for y in range(self.height):
                quick_change_row(n, depth, 1 / lit, &self._signal[y, 0], &residual[y, 0], &self._smooth[y, 0],
                                 &self.background.patterns[DEPTH, y, 0], &self.seen[y, 0], &out[y, 0])
                product += row_dot(n, &out[y, 0], &like[y, 0])
                energy += row_dot(n, &out[y, 0], &out[y, 0])
        return product, energy

    def find_detail(self, float centre, float[:, ::1] detail, float[:, ::1] known):
        """Fill `detail` with the baseline, less its smooth part and its stuck pixels. `known` is scratch."""
        cdef float* line = &self.lines[0, 0]
        cdef float spread
        cdef int y, n = self.stride
        with nogil:
            self.level.show(VALUE)
            for y in range(self.height):
                self.level.read(y, line)
                detail_row(n, centre, 1 / self.unit, &self._baseline[y, 0], &self.age[y, 0], line,
                           &known[y, 0], &detail[y, 0])
            spread = larger(spread_of(detail), 1)
            for y in range(self.height):
                pull_row(n, &detail[y, 0], &known[y, 0], OUTLIER * spread, line, line + n)
                self.level.add(y, line)
            self.level.knots.begin()
            self.level.solve(1)
            for y in range(self.height):
                self.level.read(y, line)
                multiply_by(n, line, &known[y, 0])
                add_row(n, &detail[y, 0], line, -1)
            for y in range(self.height):
                drop_specks(detail, known, y, SPECK * spread)
                clear_missing(n, &detail[y, 0])


def spread(float[:, ::1] image):
    return spread_of(image)


def accumulate(float[:, ::1] sums, float[:, ::1] image, float keep, float weight):
    """sums = keep * sums + weight * image"""
    cdef int i, n = sums.shape[0] * sums.shape[1]
    cdef float* out = &sums[0, 0]
    cdef float* values = &image[0, 0]
    with nogil:
        for i in range(n):
            out[i] = keep * out[i] + weight * values[i]
