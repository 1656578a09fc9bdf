# All of a frame that is not a source: a smooth field, an offset for each row, and whole-frame patterns.

cdef float OUTLIER = 2  # standard deviations of the residual, beyond which a bin loses weight
cdef float SURE_ROW = 12  # squared standard errors, beyond which one row has light of its own
cdef float RIDGE = 0.05  # a pattern with less power than this, a bin, is mostly the baseline's noise
cdef float STEADY = 0.1  # noise units; rows and patterns that moved less are not fitted again on this frame

cdef enum:
    GAIN = 0  # the baseline's detail, outside the cells
    DEPTH = 1
    REST = 2  # the cells' resting light; its amount is not fitted here
    N_PATTERNS = 3
    PATTERN_SAMPLE = 16384  # bins that suffice to fit the patterns' amounts


cdef void pull_row(int n, float unit, float outlier, Row residual, Row precision, Row weights,
                   Row pulls) noexcept nogil:
    """The brighter a source that is not in the fit, the less it pulls. A residual of 0 is missing."""
    cdef int x
    cdef float seen, weight
    for x in range(n):
        seen = unit * precision[x]
        seen = seen if residual[x] != 0 else 0
        weight = seen * squared(outlier / larger(fabsf(residual[x]), outlier))
        weights[x], pulls[x] = weight * seen, weight * residual[x]


cdef void take_light(int n, float unit, Line field, float amount, Row pattern, Row precision, Row residual,
                     Row signal) noexcept nogil:
    cdef int x
    cdef float taken
    for x in range(n):
        taken = (along(&field, x) + amount * pattern[x]) * (unit * precision[x])
        residual[x] -= taken if signal[x] == signal[x] else 0
        signal[x] -= taken


cdef void product_row(int n, Row first, Row second, Row out) noexcept nogil:
    cdef int x
    for x in range(n):
        out[x] = first[x] * second[x]


cdef void mix_rows(int n, float first_amount, Row first, float second_amount, Row second,
                   Row out) noexcept nogil:
    cdef int x
    for x in range(n):
        out[x] = first_amount * first[x] + second_amount * second[x]


cdef struct Pattern:  # one row of the patterns, each in some amount
    float amount
    float* values


cdef struct Normal:  # weighted sums for the fit of GAIN and DEPTH, over a sample of rows
    double count, weight, level
    double pull[2]
    double mass[2]
    double gram[2][2]


cdef void add_normal(Normal* whole, Normal* part) noexcept nogil:
    cdef size_t i
    for i in range(sizeof(Normal) // sizeof(double)):
        (<double*>whole)[i] += (<double*>part)[i]


cdef struct Fitting:  # what a pass of the background's fit works on
    float* residual
    float* signal
    float* precision
    float unit, outlier
    Normal sums[MOST_PARTS]


cdef class Background:
    """Light is in units of a typical bin's first noise level; `unit` times a precision converts it.

    `solve` finds a step, and the caller takes it from the images with `take_step`.
    """

    cdef Field field
    cdef list memory
    cdef float* patterns[N_PATTERNS]
    cdef float* lines[MOST_PARTS]
    cdef Crew crew
    cdef float[::1] offsets, row_steps, row_weights
    cdef float amounts[N_PATTERNS]
    cdef float last_amounts[N_PATTERNS]
    cdef float steps[N_PATTERNS]
    cdef bint steady, knows_depth
    cdef int height, stride

    def __init__(self, list patterns, int width, double spacing, Crew crew):
        (self.height, self.stride), self.crew = patterns[0].shape, crew
        self.field = Field(self.height, width, spacing)
        self.memory = patterns + planes(MOST_PARTS, (1, self.stride))
        for k in range(N_PATTERNS):
            self.patterns[k] = start_of(patterns[k])
        for k in range(MOST_PARTS):
            self.lines[k] = start_of(self.memory[N_PATTERNS + k])
        self.offsets, self.row_steps, self.row_weights = np.zeros((3, self.height), np.float32)

    cdef void predict(self) noexcept nogil:
        """Begin a frame from the last one's background; rows have no memory."""
        self.offsets[:] = 0
        self.steady = False
        memcpy(self.last_amounts, self.amounts, sizeof(self.amounts))
        self.field.knots.begin()
        self.field.free_all()

    cdef void undo(self) noexcept nogil:
        memcpy(self.amounts, self.last_amounts, sizeof(self.amounts))
        self.field.knots.undo()

    cdef inline Pattern mixed(self, float* amounts, int n_patterns, int y, float* spare) noexcept nogil:
        """The first few patterns. Mostly only GAIN has an amount, and then nothing is copied."""
        cdef Pattern mix = Pattern(amounts[GAIN], self.patterns[GAIN] + y * self.stride)
        cdef int k
        for k in range(GAIN + 1, n_patterns):
            if amounts[k] and mix.values == spare:
                add_values(self.stride, spare, self.patterns[k] + y * self.stride, amounts[k])
            elif amounts[k]:
                mix_rows(self.stride, mix.amount, mix.values, amounts[k], self.patterns[k] + y * self.stride,
                         spare)
                mix = Pattern(1, spare)
        return mix

    cdef void take_step(self, Part rows, int y, float unit, float* precision, float* residual,
                        float* signal) noexcept nogil:
        """From one row, after the field's `show`."""
        cdef Pattern mix = self.mixed(self.steps, N_PATTERNS, y, self.lines[rows.index])
        take_light(self.stride, unit, self.field.read(rows, y, self.row_steps[y]), mix.amount, mix.values,
                   precision, residual, signal)

    cdef float brightness(self) noexcept nogil:
        cdef float* weights = self.field.knots.planes[WEIGHT]
        cdef int y, n = self.field.knots.n
        cdef float rows = 0, weight = larger(row_sum(n, weights), 1e-9)
        for y in range(self.height):
            rows += self.offsets[y]
        return row_dot(n, weights, self.field.knots.planes[VALUE]) / weight + rows / self.height

    cdef void step_rest(self, float step) noexcept nogil:
        self.clear_steps()
        self.field.knots.clear(STEP)
        self.field.free_all()
        self.steps[REST] = step
        self.amounts[REST] += step

    cdef void hold_settled(self, float least) noexcept nogil:
        """Later steps leave out the rows that the last has hardly moved. A large frame has few others."""
        if self.steady:
            self.field.hold_settled(least)

    cdef void clear_steps(self) noexcept nogil:
        memset(self.steps, 0, sizeof(self.steps))
        self.row_steps[:] = 0

    cdef float solve(self, float* residual, float* signal, float* precision, float unit,
                     float reach) noexcept nogil:
        """Return about the most that the step will change a patch of bins, in noise units.

        One pass serves all parts, unless rows or patterns move so far that the field must see it.
        """
        cdef Fitting fitting
        cdef float moved = 0
        fitting.residual, fitting.signal, fitting.precision, fitting.unit = residual, signal, precision, unit
        fitting.outlier = OUTLIER * larger(spread_of(residual, self.height, self.stride, self.lines[0]), 1)
        memset(fitting.sums, 0, sizeof(fitting.sums))
        self.clear_steps()
        self.crew.share(<Task>Background.pull_rows, <void*>self, &fitting, self.height)
        if not self.steady:
            add_normal(&fitting.sums[0], &fitting.sums[1])
            moved = self.fit_rows_and_patterns(&fitting.sums[0])
        self.steady = moved < STEADY
        if not self.steady:
            self.field.knots.clear(STEP)
            self.crew.share(<Task>Background.step_and_pull_rows, <void*>self, &fitting, self.height)
            self.clear_steps()
        return larger(self.field.solve(reach), moved)

    cdef void pull_rows(self, Fitting* f, Part rows) noexcept nogil:
        cdef int y, n = self.stride, spacing = 1 + (self.height * n - 1) // PATTERN_SAMPLE
        cdef float* line
        cdef Normal sums = f.sums[rows.index]
        self.field.open(rows)
        for y in range(rows.first, rows.stop):
            if not self.field.stirred[y]:
                continue
            line = self.field.inputs(rows, y)
            pull_row(n, f.unit, f.outlier, f.residual + y * n, f.precision + y * n, line, line + n)
            if not self.steady:
                self.row_weights[y], self.row_steps[y] = row_sum(n, line), row_sum(n, line + n)
                if y % spacing == 0:
                    self.sum_patterns(y, line, self.lines[rows.index], &sums)
        self.field.collect(rows)
        f.sums[rows.index] = sums

    cdef void step_and_pull_rows(self, Fitting* f, Part rows) noexcept nogil:
        """Take the steps of rows and patterns, and show the field what is left."""
        cdef int y, at, n = self.stride
        cdef float* line
        self.field.open(rows)
        self.field.show(rows, STEP)
        for y in range(rows.first, rows.stop):
            at, line = y * n, self.field.inputs(rows, y)
            self.take_step(rows, y, f.unit, f.precision + at, f.residual + at, f.signal + at)
            pull_row(n, f.unit, f.outlier, f.residual + at, f.precision + at, line, line + n)
        self.field.collect(rows)

    cdef void sum_patterns(self, int y, float* lines, float* weighted, Normal* sums) noexcept nogil:
        """Add a row, whose weights and pulls are in `lines`."""
        cdef int k, j, n = self.stride
        sums.count, sums.weight = sums.count + n, sums.weight + self.row_weights[y]
        sums.level += self.row_steps[y]
        for k in range(GAIN, DEPTH + self.knows_depth):
            product_row(n, lines, self.patterns[k] + y * n, weighted)
            sums.pull[k] += row_dot(n, lines + n, self.patterns[k] + y * n)
            sums.mass[k] += row_sum(n, weighted)
            for j in range(k + 1):
                sums.gram[j][k] += row_dot(n, weighted, self.patterns[j] + y * n)

    cdef float fit_rows_and_patterns(self, Normal* sums) noexcept nogil:
        """Neither takes the mean of the residual, which is left to the field."""
        cdef double weight = 0, pull = 0
        cdef int y
        for y in range(self.height):
            weight, pull = weight + self.row_weights[y], pull + self.row_steps[y]
        if not weight > 0:
            return 0
        return larger(self.fit_patterns(sums) if sums.weight > 0 else 0, self.fit_offsets(pull / weight))

    cdef float fit_patterns(self, Normal* sums) noexcept nogil:
        cdef double gain_ridge = RIDGE * sums.weight, cross = sums.gram[GAIN][DEPTH]
        cdef double gain_power = sums.gram[GAIN][GAIN] + gain_ridge, depth_power = sums.gram[DEPTH][DEPTH] + 1
        cdef double level = sums.level / sums.weight
        cdef double gain = sums.pull[GAIN] - level * sums.mass[GAIN] - gain_ridge * self.amounts[GAIN]
        cdef double depth = sums.pull[DEPTH] - level * sums.mass[DEPTH] - self.amounts[DEPTH]
        self.steps[DEPTH] = (gain_power * depth - cross * gain) / (gain_power * depth_power - cross * cross)
        self.steps[GAIN] = (gain - cross * self.steps[DEPTH]) / gain_power
        self.amounts[GAIN] += self.steps[GAIN]
        self.amounts[DEPTH] += self.steps[DEPTH]
        return sqrtf(larger(squared(self.steps[GAIN]) * gain_power, squared(self.steps[DEPTH]) * depth_power)
                     / sums.count)

    cdef float fit_offsets(self, float level) noexcept nogil:
        """Turn the rows' pulls into steps. Offsets are believed as far as they differ beyond noise."""
        cdef int y, n_seen = 0
        cdef float weight, power = 0, offset, belief, moved = 0
        for y in range(self.height):
            if (weight := self.row_weights[y]) > 0:
                self.row_steps[y] = self.offsets[y] + self.row_steps[y] / weight - level
                power += smaller(weight * squared(self.row_steps[y]), SURE_ROW)
                n_seen += 1
        power = power / n_seen / (1 + 3 * sqrtf(2.0 / n_seen))
        for y in range(self.height):
            belief = larger(self.row_weights[y] * squared(self.row_steps[y]) / SURE_ROW, 0)
            offset = self.row_steps[y] * (1 - 1 / squared(larger(larger(power, belief), 1)))
            self.row_steps[y], self.offsets[y] = offset - self.offsets[y], offset
            moved += squared(self.row_steps[y])
        return sqrtf(moved / self.height)


cdef float spread_of(float* image, int height, int width, float* line) noexcept nogil:
    """The standard deviation of noise, from a sample of rows. Outliers count little, zeros not at all."""
    cdef int step = 1 + height * width // 2048, y = step // 2 % height, x, n = 0
    cdef float roots = 0
    while y < height:
        for x in range(width):
            line[x] = sqrtf(fabsf(image[y * width + x]))
            n += line[x] != 0
        roots += row_sum(width, line)
        y += step
    return squared(roots / max(n, 1) / <float>0.8222)  # the mean root of unit noise
