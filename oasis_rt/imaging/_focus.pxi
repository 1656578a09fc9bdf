# Motion in depth: how the field changes with the focus, learnt from the frames themselves.
#
# The pattern is the leading component of the frames' quick changes, by a running power iteration. Activity
# has such a component too, so it is used only if it covers the field, adds no light, and goes as fast as
# it comes. Lit sources teach it little, so that a cell which fires when the animal moves keeps its spikes.

cdef double FOCUS_MEMORY_S = 120
cdef double LIT_SOURCE = 1  # noise units a bin, at which a source's light teaches half as much
cdef double OWN_DEPTH = 6  # ... or this many times the field's change, which focus can do to a bright cell
cdef double BALANCE = 0.7  # a frame's change in brightness, over that in detail, at which it teaches half
cdef double CLEAR = 1.5  # the pattern's median size over that of noise, which iterating alone takes to 1.3
cdef double MOST_TILT = 1  # the light that the pattern comes with, over its size
cdef double MOST_SKEW = 0.75  # of its amount's steps, from 0 to 1; calcium rises at once and decays slowly
cdef double SEARCHES_PER_S = 15  # frames that teach while there is no pattern
cdef double FAINTEST_DETAIL = 0.5  # noise units; a field with less has no focus to speak of
cdef double BASELINE_NOISE = 0.015  # the variance, in noise units, by which two baselines of one field differ

cdef enum:
    REFRESH_FRAMES = 8
    FOCUS_SAMPLE = 2048  # bins


cdef struct Lesson:  # what one frame teaches
    float* residual
    float depth, weight
    double product[MOST_PARTS]  # of its quick change with the sums
    double energy[MOST_PARTS]  # of that with itself


cdef class Focus:
    cdef ActivityGrid grid
    cdef double smoothing, keep
    cdef double energy  # of the grid's `focus_sums`
    cdef double chance  # what that would be, a bin, if the changes were noise
    cdef double light  # brightness, summed with the same weights
    cdef double amount  # in the last frame
    cdef double skew, steps  # its steps cubed, with and without their sign
    cdef double recent_depth, shake
    cdef double detail, drift  # NaN until first compared
    cdef double direction  # positive if the drift lies along the pattern
    cdef long long n_frames, n_learnt
    cdef int period, spacing  # frames between searches; bins between samples
    cdef bint is_clear
    cdef float[::1] first_detail, sample

    def __init__(self, ActivityGrid grid, double frame_rate, double smoothing):
        self.grid, self.smoothing, self.keep = grid, smoothing, 1 - 1 / (FOCUS_MEMORY_S * frame_rate)
        self.period, self.spacing = max(1, round(frame_rate / SEARCHES_PER_S)), grid.size // FOCUS_SAMPLE | 1
        self.first_detail, self.sample = np.zeros((2, (grid.size - 1) // self.spacing + 1), np.float32)
        self.detail = self.drift = NAN

    cdef inline double depth(self) noexcept nogil:
        return self.grid.background.amounts[DEPTH]

    cdef double position(self) noexcept nogil:
        return (copysign(self.drift, self.direction) + self.depth()) / self.detail

    cdef double change(self) noexcept nogil:
        """Of the position, since the last few frames."""
        return or_zero((self.depth() - self.recent_depth) / self.detail)

    cdef void learn(self, float* residual) noexcept nogil:
        cdef double depth = self.depth() - self.recent_depth, n = self.grid.size, keep = self.keep
        cdef double brightness = self.grid.brightness - self.grid.mean_brightness
        cdef double product, energy, amount, weight, step
        cdef Lesson lesson = Lesson(residual, depth, 0, [0, 0], [0, 0])
        self.recent_depth += self.smoothing * depth
        if self.is_clear or self.n_frames % self.period == 0:  # out of step with discovery's looks
            self.grid.crew.share(<Task>Focus.find_quick_change, <void*>self, &lesson, self.grid.height)
        self.n_frames += 1
        product, energy = lesson.product[0] + lesson.product[1], lesson.energy[0] + lesson.energy[1]
        if not energy:
            return
        amount = product / sqrt(self.energy) if self.energy else 1
        lesson.weight = weight = amount / (1 + (brightness**2 / (BALANCE**2 * energy / n)) ** 2)
        self.grid.crew.share(<Task>Focus.take_in, <void*>self, &lesson, self.grid.height)
        self.energy = keep**2 * self.energy + 2 * keep * weight * product + weight**2 * energy
        self.chance = keep**2 * self.chance + weight**2 * energy / n
        self.light = keep * self.light + weight * brightness
        step, self.amount = amount - self.amount, amount
        self.skew, self.steps = keep * self.skew + step**3, keep * self.steps + fabs(step) ** 3
        self.shake += self.grid.background.knows_depth * self.smoothing * amount / sqrt(n)
        self.n_learnt += 1
        if self.n_learnt % REFRESH_FRAMES == 0:
            self.publish()

    cdef void find_quick_change(self, Lesson* lesson, Part rows) noexcept nogil:
        """In place of the residual, which is no longer needed, and is still in the cache."""
        cdef int y, at, n = self.grid.stride
        cdef float depth = lesson.depth, per_lit = 1 / max(LIT_SOURCE, OWN_DEPTH * fabs(depth))
        cdef double product = 0, energy = 0
        cdef float* out
        for y in range(rows.first, rows.stop):
            at = y * n
            out = lesson.residual + at
            quick_change_row(n, per_lit, self.grid._signal + at, self.grid._smooth + at, out)
            if fabsf(depth) > <float>1e-6:
                put_back_row(n, depth * self.grid.unit, self.grid.background.patterns[DEPTH] + at,
                             self.grid._precision + at, self.grid._signal + at, out)
            product += row_dot(n, out, self.grid.focus_sums + at)
            energy += row_dot(n, out, out)
        lesson.product[rows.index], lesson.energy[rows.index] = product, energy

    cdef void take_in(self, Lesson* lesson, Part rows) noexcept nogil:
        cdef int at = rows.first * self.grid.stride, n = rows.stop * self.grid.stride - at
        accumulate(n, self.grid.focus_sums + at, lesson.residual + at, self.keep, lesson.weight)

    cdef void compare(self, float* detail) noexcept nogil:
        """Slow drift passes into the baseline. Measure it there, apart from bleaching."""
        cdef float* now = &self.sample[0]
        cdef float* first = &self.first_detail[0]
        cdef int i, n = self.sample.shape[0]
        cdef double limit = 0, power = 1e-9, faded = 0, moved = 0, change
        for i in range(n):
            now[i] = detail[i * self.spacing]
            limit += fabsf(now[i])
        limit *= 4.0 / n  # so that a few bright cells do not decide
        for i in range(n):
            now[i] = larger(smaller(now[i], limit), -limit)
        if self.detail != self.detail:
            memcpy(first, now, n * sizeof(float))
        for i in range(n):
            power, faded = power + first[i] * first[i], faded + now[i] * first[i]
        faded /= power
        for i in range(n):
            change = now[i] - faded * first[i]
            moved += change * change
            self.direction += change * self.grid.background.patterns[DEPTH][i * self.spacing]
        self.detail = sqrt(faded**2 * power / n + FAINTEST_DETAIL**2)
        self.drift = sqrt(max(moved / n - BASELINE_NOISE, 0))

    cdef void publish(self) noexcept nogil:
        cdef double size = sqrt(self.energy / self.grid.size), mean = 0
        cdef float* sums = self.grid.focus_sums
        cdef float* sample = &self.sample[0]
        cdef int i, n = 0
        for i in range(self.sample.shape[0]):
            sample[n] = fabsf(sums[i * self.spacing])
            n, mean = n + (sample[n] != 0), mean + sums[i * self.spacing]
        self.is_clear = n > 0 and robust_spread(n, sample) > CLEAR * sqrt(self.chance)
        self.grid.background.knows_depth = (
            self.is_clear and fabs(self.light + mean / n) < MOST_TILT * size
            and fabs(self.skew) < MOST_SKEW * self.steps
        )
        if self.grid.background.knows_depth:
            to_light(self.grid.size, self.grid.unit * size, sums, self.grid._precision,
                     self.grid.background.patterns[DEPTH])
        else:
            self.grid.background.amounts[DEPTH] = 0
