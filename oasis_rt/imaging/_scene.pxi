# All that has been learnt of a field since it last changed beyond recognition, and one frame's fit to it.

cdef double MEMORY_S = 30, MEMORY_UPDATES = 100  # of baseline and noise; whichever is longer
cdef double UPDATES_PER_S = 10  # of each bin's baseline and noise, once they have settled
cdef double WARM_UP_S = 2, WARM_UP_FRAMES = 15  # whichever is longer
cdef double LONGEST_TRANSIENT_S = 8  # a bin that stays lit for longer has a new baseline
cdef double LIT = 2  # standard deviations of the smoothed signal, above which a bin is not at rest
cdef double QUIETEST = 4  # no bin is trusted to have less than the typical noise divided by this
cdef double RESTLESS = 1.3  # a frame this many times rougher than usual teaches half as much
cdef double DARKEST_GAIN = -0.7  # below this the light is off
cdef double FIRST_STEP = 0.3, LAST_STEP = 0.08  # noise units; a first or a later step that ends the fit
cdef double OVER_RELAXATION = 1.4  # later steps creep, since sources and field pass for each other in part
cdef double LEAP = 2  # noise units by which the whole image has changed
cdef double SLOW_GAIN_S = 10, BRIGHTENING = 0.05

cdef enum:
    MOST_STEPS = 10
    CALIBRATION_FRAMES = 16
    FIRST_FRAMES = 10  # until then the baseline is mostly noise
    FEWEST_BINS = 16  # fewer can be equal by chance
    SCENE_SAMPLE = 4096  # bins that suffice for a statistic of the whole frame


def warm_up_frames(double frame_rate):
    return max(int(WARM_UP_FRAMES), round(WARM_UP_S * frame_rate))


cdef class Scene:
    cdef ActivityGrid grid
    cdef Focus focus
    cdef Usual roughness, misfit
    cdef long long age
    cdef int warm_up, sample_step  # frames; rows
    cdef double frame_rate, smoothing, smooth_noise
    cdef double longest_transient  # seconds
    cdef double typical  # precision of an ordinary bin; 0 until two images have differed
    cdef double centre  # subtracted from the baseline, which keeps float32 sums accurate
    cdef double busy  # the smoothed signal at which a bin counts as lit
    cdef double recent_gain, recent_rest  # running averages of the two patterns' amounts
    cdef bint has_detail
    cdef object previous
    cdef float* amounts

    def __init__(self, ActivityGrid grid, double frame_rate, double smoothing, double smooth_noise):
        self.grid, self.amounts, self.warm_up = grid, grid.background.amounts, warm_up_frames(frame_rate)
        self.focus, self.roughness, self.misfit = Focus(grid, frame_rate, smoothing), Usual(), Usual()
        self.frame_rate, self.smoothing, self.smooth_noise = frame_rate, smoothing, smooth_noise
        self.sample_step, self.busy = max(1, grid.size // SCENE_SAMPLE), LIT * smooth_noise

    cdef inline double scale(self) noexcept nogil:
        return 1 / (1 + max(self.amounts[REST], DARKEST_GAIN))

    cdef inline double gain_change(self) noexcept nogil:
        return self.amounts[GAIN] - self.recent_gain - (self.amounts[REST] - self.recent_rest)

    cdef int begin(self, float* bins) except -1 with gil:
        """Two images that differ give the scale of the noise."""
        image = np.empty((self.grid.height, self.grid.width), np.float32)
        memcpy(start_of(image), bins, image.nbytes)
        previous, self.previous = self.previous, image
        if previous is None:
            return 0
        with np.errstate(invalid="ignore", over="ignore"):
            change = image[::self.sample_step] - previous[::self.sample_step]
        change = change[np.isfinite(change) & (change != 0)]
        if noise := change.size and float(np.median(np.abs(change - np.median(change)))):
            self.typical, self.previous, self.grid.unit = 1 / noise, None, noise
            self.centre = np.nanmedian(previous[::self.sample_step])
            self.grid.precision[:] = self.typical / 2  # too much noise at first is the safe error
            self.grid.baseline[:, :self.grid.width] = previous

    cdef bint measure(self, float* image, Sources sources) noexcept nogil:
        """Fit the sources and the background together. Return False if they cannot explain the image."""
        if not self.typical:
            memset(sources.residual, 0, self.grid.size * sizeof(float))
            sources.begin(self.grid.view(1))
            sources.refit()
        elif not self.explains(image, sources):
            self.undo(sources)
            return False
        return True

    cdef bint explains(self, float* image, Sources sources) noexcept nogil:
        cdef double limit = self.misfit.limit()
        self.grid.whiten(image, sources.residual)
        if self.is_saturated(image):
            return False
        self.fit(sources)
        if self.age < self.warm_up:
            if self.age > FIRST_FRAMES and self.is_dark():
                return False
            return not self.roughness.has_leapt(self.grid.roughness)
        if self.grid.has_spoilt_rows(limit):
            self.undo(sources)
            self.grid.whiten(image, sources.residual)
            self.grid.leave_out_rows(sources.residual, limit)
            self.fit(sources)
        if not self.has_detail and self.grid.roughness > self.roughness.limit():  # a shutter opens
            return False
        return self.grid.misfit < limit and not self.is_dark()

    cdef void undo(self, Sources sources) noexcept nogil:
        self.grid.background.undo()
        sources.forget()

    cdef void fit(self, Sources sources) noexcept nogil:
        """Sources and background in turn, until neither has more to take from the other."""
        cdef float* residual = sources.residual
        cdef int step
        cdef float least
        cdef bint is_last
        sources.begin(self.grid.view(min(1 + self.age // FIRST_FRAMES, <int>CALIBRATION_FRAMES)))
        if spread_of(residual, self.grid.height, self.grid.stride, self.grid.lines[0]) > LEAP:
            self.solve_background(residual, 1)  # sources that took a flash would be slow to part with it
            self.grid.take_step(residual, NULL)
        sources.catch_up()
        for step in range(MOST_STEPS):
            least = LAST_STEP if step else FIRST_STEP
            is_last = self.solve_background(residual, OVER_RELAXATION if step else 1) < least
            self.take_step(sources, is_last or step == MOST_STEPS - 1)
            if is_last:
                break
            self.grid.background.hold_settled(least)
        self.follow_gain(sources)

    cdef float solve_background(self, float* residual, float reach) noexcept nogil:
        return self.grid.background.solve(
            residual, self.grid._signal, self.grid._precision, self.grid.unit, reach
        )

    cdef void take_step(self, Sources sources, bint judging) noexcept nogil:
        cdef Change change = Change(self.scale(), self.amounts[GAIN] - self.recent_gain)
        self.grid.take_step(sources.residual, &change if judging else NULL)
        sources.refit()

    cdef void follow_gain(self, Sources sources) noexcept nogil:
        """Neuropil can brighten alone. Gain takes the cells' resting light with it, all in one proportion."""
        cdef double step = sources.agreed_step(self.gain_change()) if self.has_detail else 0
        cdef double rest = self.amounts[REST]
        if step:
            # A return from a step that was not followed must not count as a new one.
            self.grid.background.step_rest(clamp(rest + step, 0, 1.5 * self.amounts[GAIN]) - rest)
            self.take_step(sources, True)

    cdef bint is_dark(self) noexcept nogil:
        if self.has_detail and self.amounts[GAIN] < DARKEST_GAIN:
            return True
        return self.roughness.is_far_above(self.grid.roughness)

    cdef bint is_saturated(self, float* image) noexcept nogil:
        """Most of it has one value, the highest. A flash and a loss of gain would fit that perfectly."""
        cdef int n = self.grid.width, rows = (self.grid.height - 1) // self.sample_step + 1, y, x, count = 0
        cdef float* tops = self.grid.lines[0]
        cdef float top = -INFINITY
        for x in range(n):
            tops[x] = top
        for y in range(rows):
            raise_to(n, tops, image + y * self.sample_step * n)
        for x in range(n):
            top = larger(tops[x], top)
        for y in range(rows):
            count += count_equal(n, image + y * self.sample_step * n, top)
        return rows * n > FEWEST_BINS and 2 * count > rows * n

    cdef void learn(self, float* image, Sources sources) noexcept nogil:
        if not self.typical:
            return
        if self.age >= self.warm_up:
            self.focus.learn(sources.residual)
        cdef int step = max(1, <int>(self.frame_rate / UPDATES_PER_S)) if self.age > 4 * self.warm_up else 1
        cdef double updates_per_s = self.frame_rate / step
        cdef Rates rates = Rates(
            scale=self.scale(),
            calm=1 / (1 + (self.roughness.ratio(self.grid.roughness) / RESTLESS) ** 8),
            smoothing=self.smoothing,
            slowest=1 / max(MEMORY_S * updates_per_s, MEMORY_UPDATES),
            ceiling=QUIETEST * self.typical,
            per_busy=1 / self.busy,
            infancy=self.warm_up / 2.0,
            patience=self.longest_transient * updates_per_s,
        )
        self.grid.learn(image, self.age % step, step, rates)
        self.age += 1
        self.learn_gain()
        cdef double fast = 4.0 / self.warm_up, slow = max(3.0 / (self.age + 2), rates.slowest)
        self.roughness.learn(self.grid.roughness, fast, slow)
        self.misfit.learn(self.grid.misfit, fast, slow)
        cdef int period = <int>CALIBRATION_FRAMES if self.age > self.warm_up else 1 + self.age // FIRST_FRAMES
        if (self.age + 1) % period == 0:  # out of step with discovery's looks
            self.calibrate()
            self.refresh_patterns(sources)

    cdef void learn_gain(self) noexcept nogil:
        """A slow change, such as bleaching, is the cells' too."""
        cdef double gain = self.amounts[GAIN], rest = self.amounts[REST]
        cdef double fading = max(2.0 / (self.age + 2), 1 / (MEMORY_S * self.frame_rate))  # into the baseline
        cdef double lag = min(gain - rest, BRIGHTENING)  # more than that is activity
        self.recent_gain += self.smoothing * (gain - self.recent_gain)
        self.recent_rest += self.smoothing * (rest - self.recent_rest)
        self.amounts[REST] += lag / (SLOW_GAIN_S * self.frame_rate) - fading * rest

    cdef void calibrate(self) noexcept nogil:
        """Refresh the statistics of the whole frame against which single bins are judged."""
        cdef float* sample = self.grid.scratch
        cdef double noise = 0
        cdef int y = 0, i, n = 0
        while y < self.grid.height:
            for i in range(y * self.grid.stride, y * self.grid.stride + self.grid.width):
                if self.grid._signal[i] == self.grid._signal[i]:
                    sample[n], noise = fabsf(self.grid._smooth[i]), noise + ONE / self.grid._precision[i]
                    n += 1
            y += self.sample_step
        if n:
            self.typical, self.busy = n / noise, LIT * max(self.smooth_noise, robust_spread(n, sample))

    cdef void refresh_patterns(self, Sources sources) noexcept nogil:
        cdef float* detail = self.grid.background.patterns[REST]
        cdef float* outside = self.grid.background.patterns[GAIN]
        cdef double least = max(FAINTEST_DETAIL / 2, 3.5 / sqrt(self.age))  # thrice a young baseline's noise
        self.grid.find_detail(self.centre, detail)
        self.has_detail = self.typical_size(detail) > least
        if self.age > 2 * self.warm_up:
            self.focus.compare(detail)
        to_noise(self.grid.size, self.grid.unit, detail, self.grid._precision, outside)
        sources.take_out_rest(outside)
        part_detail(self.grid.size, self.grid.unit, self.grid._precision, outside, detail)

    cdef float typical_size(self, float* image) noexcept nogil:
        cdef int width = self.grid.width, rows = (self.grid.height - 1) // self.sample_step + 1, y, x
        cdef float* sample = self.grid.scratch
        for y in range(rows):
            for x in range(width):
                sample[y * width + x] = fabsf(image[y * self.sample_step * self.grid.stride + x])
        return robust_spread(rows * width, sample)
