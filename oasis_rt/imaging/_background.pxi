# All of a frame that is not a source: a smooth field, an offset for each row, and whole-frame patterns.

cdef float OUTLIER = 2  # standard deviations of the residual, beyond which a bin loses weight
cdef float SURE_ROW = 12  # squared standard errors, beyond which one row has light of its own
cdef float RIDGE = 0.05  # a pattern with less power than this, a bin, is mostly the baseline's noise
cdef float STEADY = 0.1  # noise units; rows and patterns that moved less are not fitted again on this frame

cpdef enum:
    GAIN = 0  # the baseline's detail, outside the cells
    DEPTH = 1
    REST = 2  # the cells' resting light; its amount is not fitted here
    N_PATTERNS = 3


cdef inline void pull_row(int n, Row residual, Row seen, float outlier, Row weights,
                          Row pulls) noexcept nogil:
    """The brighter a source that is not in the fit, the less it pulls."""
    cdef int x
    cdef float weight
    for x in range(n):
        weight = seen[x] * squared(outlier / larger(fabsf(residual[x]), outlier))
        weights[x], pulls[x] = weight * seen[x], weight * residual[x]


cdef inline void take_light(int n, Row light, Row seen, Row residual, Row signal) noexcept nogil:
    cdef int x
    for x in range(n):
        residual[x] -= light[x] * seen[x]
        signal[x] -= light[x] * seen[x]


cdef struct Normal:  # weighted sums for the fit of GAIN and DEPTH
    double weight, level
    double pull[2]
    double mass[2]
    double gram[2][2]


cdef class Background:
    """Light is in units of a typical bin's first noise level; `seen` converts it to each bin's own."""

    cdef Field field
    cdef float[:, :, ::1] patterns
    cdef float[:, ::1] seen, lines
    cdef float[::1] offsets, row_steps, row_weights
    cdef float amounts[N_PATTERNS]
    cdef float last_amounts[N_PATTERNS]
    cdef float steps[N_PATTERNS]
    cdef float outlier
    cdef bint steady, knows_depth
    cdef int height, stride

    def __init__(self, float[:, ::1] seen, int width, double spacing):
        self.seen, self.height, self.stride = seen, seen.shape[0], seen.shape[1]
        self.field = Field(self.height, width, spacing)
        self.patterns = np.zeros((N_PATTERNS, self.height, self.stride), np.float32)
        self.lines = np.zeros((4, self.stride), np.float32)
        self.offsets, self.row_steps, self.row_weights = np.zeros((3, self.height), np.float32)

    cdef void predict(self) noexcept nogil:
        """Begin a frame from the last one's background; rows have no memory."""
        self.offsets[:] = 0
        self.steady = False
        memcpy(self.last_amounts, self.amounts, sizeof(self.amounts))
        self.field.knots.begin()
        self.field.show(VALUE)

    cdef void undo(self) noexcept nogil:
        memcpy(self.amounts, self.last_amounts, sizeof(self.amounts))
        self.field.knots.undo()

    cdef void read(self, int y, float* out) noexcept nogil:
        cdef int k
        self.field.read(y, out)
        for k in range(N_PATTERNS):
            if self.amounts[k]:
                add_row(self.stride, out, &self.patterns[k, y, 0], self.amounts[k])

    cdef float brightness(self) noexcept nogil:
        cdef float* weights = self.field.knots.planes[WEIGHT]
        cdef int y, n = self.field.knots.n
        cdef float rows = 0, weight = larger(row_sum(n, weights), 1e-9)
        for y in range(self.height):
            rows += self.offsets[y]
        return row_dot(n, weights, self.field.knots.planes[VALUE]) / weight + rows / self.height

    cdef void shift_amount(self, int k, float step, float[:, ::1] residual,
                           float[:, ::1] signal) noexcept nogil:
        cdef int y
        for y in range(self.height):
            self.lines[0, :] = 0
            add_row(self.stride, &self.lines[0, 0], &self.patterns[k, y, 0], step)
            take_light(self.stride, &self.lines[0, 0], &self.seen[y, 0], &residual[y, 0], &signal[y, 0])
        self.amounts[k] += step

    cdef float refit(self, float[:, ::1] residual, float[:, ::1] signal, float reach) noexcept nogil:
        """Take from both images what the background can explain of the residual.

        Return about the most that this has changed a patch of bins, in noise units.
        """
        cdef int y, k, x, n = self.stride
        cdef float* line = &self.lines[0, 0]
        cdef float moved = 0
        self.outlier = OUTLIER * larger(spread_of(residual), 1)
        if not self.steady:
            moved = self.fit_rows_and_patterns(residual)
        for y in range(self.height):
            if not self.steady:
                for x in range(n):
                    line[x] = self.row_steps[y]
                for k in range(GAIN, DEPTH + 1):
                    if self.steps[k]:
                        add_row(n, line, &self.patterns[k, y, 0], self.steps[k])
                take_light(n, line, &self.seen[y, 0], &residual[y, 0], &signal[y, 0])
            pull_row(n, &residual[y, 0], &self.seen[y, 0], self.outlier, line, line + n)
            self.field.add(y, line)
        self.steady = moved < STEADY
        moved = larger(self.field.solve(reach), moved)
        for y in range(self.height):
            self.field.read(y, line)
            take_light(n, line, &self.seen[y, 0], &residual[y, 0], &signal[y, 0])
        return moved

    cdef float fit_rows_and_patterns(self, float[:, ::1] residual) noexcept nogil:
        """Neither takes the mean of the residual, which is left to the field."""
        cdef int y, k, j, n = self.stride
        cdef float* weights = &self.lines[0, 0]
        cdef float* pulls = &self.lines[1, 0]
        cdef float* weighted = &self.lines[2, 0]
        cdef Normal sums
        memset(&sums, 0, sizeof(sums))
        for y in range(self.height):
            pull_row(n, &residual[y, 0], &self.seen[y, 0], self.outlier, weights, pulls)
            self.row_weights[y], self.row_steps[y] = row_sum(n, weights), row_sum(n, pulls)
            sums.weight, sums.level = sums.weight + self.row_weights[y], sums.level + self.row_steps[y]
            for k in range(GAIN, DEPTH + self.knows_depth):
                memcpy(weighted, weights, n * sizeof(float))
                multiply_by(n, weighted, &self.patterns[k, y, 0])
                sums.pull[k] += row_dot(n, pulls, &self.patterns[k, y, 0])
                sums.mass[k] += row_sum(n, weighted)
                for j in range(k + 1):
                    sums.gram[j][k] += row_dot(n, weighted, &self.patterns[j, y, 0])
        if not sums.weight > 0:
            self.steps[GAIN] = self.steps[DEPTH] = 0
            return 0
        sums.level /= sums.weight
        return larger(self.fit_patterns(&sums), self.fit_offsets(sums.level))

    cdef float fit_patterns(self, Normal* sums) noexcept nogil:
        cdef double gain_ridge = RIDGE * sums.weight, cross = sums.gram[GAIN][DEPTH]
        cdef double gain_power = sums.gram[GAIN][GAIN] + gain_ridge, depth_power = sums.gram[DEPTH][DEPTH] + 1
        cdef double gain = sums.pull[GAIN] - sums.level * sums.mass[GAIN] - gain_ridge * self.amounts[GAIN]
        cdef double depth = sums.pull[DEPTH] - sums.level * sums.mass[DEPTH] - self.amounts[DEPTH]
        self.steps[DEPTH] = (gain_power * depth - cross * gain) / (gain_power * depth_power - cross * cross)
        self.steps[GAIN] = (gain - cross * self.steps[DEPTH]) / gain_power
        self.amounts[GAIN] += self.steps[GAIN]
        self.amounts[DEPTH] += self.steps[DEPTH]
        return sqrtf(larger(squared(self.steps[GAIN]) * gain_power, squared(self.steps[DEPTH]) * depth_power)
                     / (self.height * self.stride))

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


cdef float spread_of(float[:, ::1] image) noexcept nogil:
    """The standard deviation of noise, from a sample of rows. Outliers count little, zeros not at all."""
    cdef int y, x, step = 1 + image.shape[0] * image.shape[1] // 2048, n = 0
    cdef float roots = 0
    y = step // 2 % image.shape[0]
    while y < image.shape[0]:
        for x in range(image.shape[1]):
            roots += sqrtf(fabsf(image[y, x]))
            n += image[y, x] != 0
        y += step
    return squared(roots / max(n, 1) / <float>0.8222)  # the mean root of unit noise
