# The state of every bin, and the passes over it. A missing bin has a signal of NaN and a residual of 0.

cdef enum:
    SWING_ROWS = 3  # that share one reading of the swing, which is smooth and only a tolerance


cdef struct Visit:  # what one pass needs beyond the grid
    float* image
    float* residual
    Change* change
    Rates* rates
    int first_row, row_step
    float level, spread


cdef class ActivityGrid:
    """Rows are padded with missing bins to a multiple of 8. An image's own rows are not."""

    cdef readonly object signal, smooth, baseline, precision
    cdef public float unit  # the noise of a typical bin when the scene began, in the units of the image
    cdef float brightness, mean_brightness  # of the field and the rows: now, and on average
    cdef float roughness, misfit  # of the mean bin, as `judge_row` defines them
    cdef list memory  # keeps alive what the pointers point to
    cdef float* _signal
    cdef float* _smooth  # the running average of the signal
    cdef float* _baseline
    cdef float* _precision
    cdef float* age
    cdef float* lit_for
    cdef float* scratch
    cdef float* focus_sums
    cdef float* lines[MOST_PARTS]
    cdef Crew crew
    cdef Run* whole
    cdef Verdict[::1] verdicts  # on each row
    cdef float[::1] row_lights
    cdef int[::1] bright
    cdef Background background
    cdef Field level  # the smooth part of the baseline
    cdef int height, width, stride, size

    def __init__(self, shape, double spacing, Crew crew=None):
        (self.height, self.width), self.crew = shape, crew or Crew()
        self.stride = padded(self.width)
        self.size = self.height * self.stride
        images = planes(8 + N_PATTERNS, (self.height, self.stride))
        self.signal, self.smooth, self.baseline, self.precision = images[:4]
        age, lit_for, scratch, sums, *patterns = images[4:]
        self.signal[:, self.width:], self.baseline[:], self.precision[:] = np.nan, np.nan, 1
        lines = planes(MOST_PARTS, (self.stride,))
        runs = np.zeros((self.height, 2), np.float32)
        self.memory = [images, lines, runs]
        self._signal, self._baseline = start_of(self.signal), start_of(self.baseline)
        self._precision, self._smooth = start_of(self.precision), start_of(self.smooth)
        self.age, self.lit_for = start_of(age), start_of(lit_for)
        self.scratch, self.focus_sums = start_of(scratch), start_of(sums)
        self.lines, self.whole = [start_of(lines[0]), start_of(lines[1])], <Run*>start_of(runs)
        self.verdicts = np.zeros(self.height, [("count", "f4"), ("roughness", "f4"), ("misfit", "f4")])
        self.row_lights, self.bright = np.zeros(self.height, np.float32), np.zeros(self.height, np.intc)
        self.background = Background(patterns, self.width, spacing, self.crew)
        self.level = Field(self.height, self.width, spacing)

    def measure(self, float[:, ::1] image, float[:, ::1] residual):
        """For tests, as is `refit`: the steps that a scene takes."""
        self.whiten(&image[0, 0], &residual[0, 0])

    def refit(self, float[:, ::1] residual):
        self.background.solve(&residual[0, 0], self._signal, self._precision, self.unit, 1)
        self.take_step(&residual[0, 0], NULL)

    cdef View view(self, int patience) noexcept nogil:
        return View(self._signal, self._precision, self.whole, &self.background.field.stirred[0], patience)

    cdef inline void share(self, Task task, Visit* visit) noexcept nogil:
        self.crew.share(task, <void*>self, visit, self.height)

    cdef void whiten(self, float* image, float* residual) noexcept nogil:
        """Fill `signal` and `residual` with what the baseline and the last frame's background leave."""
        cdef Visit visit
        cdef int y
        visit.image, visit.residual = image, residual
        self.background.predict()
        self.share(<Task>ActivityGrid.whiten_rows, &visit)
        for y in range(self.height):
            if self.bright[y] and drop_specks(self._signal, residual, self.height, self.stride, y, SPECK):
                self.whole[y] = Run(0, 0)

    cdef void whiten_rows(self, Visit* visit, Part rows) noexcept nogil:
        cdef int y, at, n = self.width
        cdef Counts counts
        cdef Pattern mix
        self.background.field.show(rows, VALUE)
        for y in range(rows.first, rows.stop):
            at = y * self.stride
            mix = self.background.mixed(self.background.amounts, REST, y, self.lines[rows.index])
            counts = whiten_row(
                n, self.unit, mix.amount, self.background.amounts[REST], visit.image + y * n,
                self._baseline + at, self._precision + at, self.background.field.read(rows, y), mix.values,
                self.background.patterns[REST] + at, self._signal + at, visit.residual + at,
            )
            self.bright[y], self.whole[y] = counts.bright, whole_run(n, self._signal + at, counts.missing)

    cdef void take_step(self, float* residual, Change* change) noexcept nogil:
        """Take the background's step from both images. Given `change`, judge each row while it is at hand."""
        cdef double count = 1e-9, roughness = 0, misfit = 0
        cdef Visit visit
        cdef int y
        visit.residual, visit.change = residual, change
        if change:
            self.background.field.knots.find_swing()
        self.share(<Task>ActivityGrid.step_rows, &visit)
        if not change:
            return
        for y in range(self.height):
            count, misfit = count + self.verdicts[y].count, misfit + self.verdicts[y].misfit
            roughness += self.verdicts[y].roughness
            self.row_lights[y] = self.background.offsets[y]
        self.roughness, self.misfit = roughness / count, misfit / count
        self.brightness = self.background.brightness()

    cdef void step_rows(self, Visit* visit, Part rows) noexcept nogil:
        cdef int y, at, n = self.stride
        cdef float* line = self.lines[rows.index]
        self.background.field.show(rows, STEP)
        if visit.change:
            self.background.field.show_swing(rows)
        for y in range(rows.first, rows.stop):
            at = y * n
            if self.background.field.stirred[y]:
                self.background.take_step(rows, y, self.unit, self._precision + at, visit.residual + at,
                                          self._signal + at)
            if visit.change:
                if (y - rows.first) % SWING_ROWS == 0:
                    write_line(n, self.background.field.read_swing(rows, min(y + 1, rows.stop - 1)), line)
                self.verdicts[y] = judge_row(
                    n, self.unit, visit.change[0], self._signal + at, self._smooth + at, self._precision + at,
                    self.background.patterns[GAIN] + at, line,
                )

    cdef bint has_spoilt_rows(self, float limit) noexcept nogil:
        """Whether the misfit of some rows clearly exceeds the limit, but not that of most."""
        cdef int y
        cdef float spoilt = 0, count = 0
        for y in range(self.height):
            count += self.verdicts[y].count
            spoilt += self.verdicts[y].count * self.is_spoilt(y, limit)
        return 0 < spoilt < count / 2

    cdef void leave_out_rows(self, float* residual, float limit) noexcept nogil:
        """After `whiten`: make missing the rows that were spoilt when last judged, and their like."""
        cdef int y, i
        for y in range(self.height):
            if (self.is_spoilt(max(y - 1, 0), limit) or self.is_spoilt(y, limit)
                    or self.is_spoilt(min(y + 1, self.height - 1), limit) or self.row_lights[y] > STRIPE):
                self.whole[y] = Run(0, 0)
                for i in range(y * self.stride, (y + 1) * self.stride):
                    self._signal[i], residual[i] = NAN, 0

    cdef inline bint is_spoilt(self, int y, float limit) noexcept nogil:
        """A row with no light of its own must misfit twice as much: it may only cross a bright cell."""
        cdef float count = self.verdicts[y].count, leniency = 1 if fabsf(self.row_lights[y]) > 1 else 2
        return self.verdicts[y].misfit > leniency * (limit * count + CHANCE_MISFIT * sqrtf(count))

    cdef void learn(self, float* image, int first_row, int row_step, Rates rates) noexcept nogil:
        """Update the running averages everywhere, and baseline and noise in the chosen rows."""
        cdef Visit visit
        visit.image, visit.first_row, visit.row_step, visit.rates = image, first_row, row_step, &rates
        self.background.field.knots.remember(rates.smoothing)
        self.mean_brightness += rates.smoothing * (self.brightness - self.mean_brightness)
        self.share(<Task>ActivityGrid.learn_rows, &visit)

    cdef void learn_rows(self, Visit* visit, Part rows) noexcept nogil:
        cdef Rates rates = visit.rates[0]
        cdef int y, at, step = visit.row_step
        cdef int next_row = rows.first + (visit.first_row + step - rows.first % step) % step
        for y in range(rows.first, rows.stop):
            at = y * self.stride
            if y == next_row:
                next_row += step
                self.prefetch_for_learning(visit, min(next_row, rows.stop - 1))
                learn_row(self.width, rates, visit.image + y * self.width, self._signal + at,
                          self._baseline + at, self._precision + at, self._smooth + at, self.age + at,
                          self.lit_for + at)
            smooth_row(self.stride, rates, self._signal + at, self._smooth + at)

    cdef inline void prefetch_for_learning(self, Visit* visit, int y) noexcept nogil:
        cdef int at = y * self.stride, size = self.width * sizeof(float)
        prefetch_bytes(visit.image + y * self.width, size)
        prefetch_bytes(self._baseline + at, size)
        prefetch_bytes(self.age + at, size)
        prefetch_bytes(self.lit_for + at, size)

    cdef void find_detail(self, float centre, float* detail) noexcept nogil:
        """Fill `detail` with the baseline, less its smooth part and its stuck pixels."""
        cdef Visit visit
        cdef int y, n = self.stride
        visit.image, visit.level = detail, centre
        self.share(<Task>ActivityGrid.detail_rows, &visit)
        visit.spread = larger(spread_of(detail, self.height, n, self.lines[0]), 1)
        self.share(<Task>ActivityGrid.pull_level_rows, &visit)
        self.level.knots.begin()
        self.level.solve(1)
        self.share(<Task>ActivityGrid.level_rows, &visit)
        for y in range(self.height):
            if self.bright[y]:
                drop_specks(detail, self.scratch, self.height, n, y, SPECK * visit.spread)
        for y in range(self.height):
            if self.bright[y]:
                clear_missing(n, detail + y * n)

    cdef void detail_rows(self, Visit* visit, Part rows) noexcept nogil:
        """Leaves in `scratch` which bins are known."""
        cdef int y, at
        self.level.show(rows, VALUE)
        for y in range(rows.first, rows.stop):
            at = y * self.stride
            detail_row(self.stride, visit.level, 1 / self.unit, self._baseline + at, self.age + at,
                       self.level.read(rows, y), self.scratch + at, visit.image + at)

    cdef void pull_level_rows(self, Visit* visit, Part rows) noexcept nogil:
        cdef float* line
        cdef int y, n = self.stride
        self.level.open(rows)
        for y in range(rows.first, rows.stop):
            line = self.level.inputs(rows, y)
            pull_row(n, 1, OUTLIER * visit.spread, visit.image + y * n, self.scratch + y * n, line, line + n)
        self.level.collect(rows)

    cdef void level_rows(self, Visit* visit, Part rows) noexcept nogil:
        cdef int y, n = self.stride
        self.level.show(rows, STEP)
        for y in range(rows.first, rows.stop):
            self.bright[y] = level_row(n, SPECK * visit.spread, self.level.read(rows, y),
                                       self.scratch + y * n, visit.image + y * n)
