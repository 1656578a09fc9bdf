# One Gauss-Newton step for a smooth field of shifts. The frame's features are moved by the field so far, and
# each block's difference from the template is regressed on the template's slopes. The field is a sum of modes
# under a Gaussian prior, whose scale is the one that makes the blocks most likely.

cdef enum:
    MAX_ACROSS = 5  # profiles along a row
    MAX_UNKNOWNS = 36  # two for each mode
    CHUNK = 256  # columns that are summed at once

cdef enum:  # sums of products of the template T, its slopes Y and X, and the frame F
    YY, XX, XY, YF, XF, YT, XT, TF, TT, FF, COUNT, N_SUMS

# A difference across two features is 2 sin(w) where the slope is w, and features have w of about 0.85.
cdef double SLOPE_PER_DIFFERENCE = 0.57

cdef struct Block:  # its shift u obeys [yy xy; xy xx] u = [y; x], with noise in proportion to that matrix
    double yy
    double xx
    double xy
    double y
    double x


cdef inline void add_moments(
    const int16_t* template, Py_ssize_t width, const float* frame, Py_ssize_t n, float[N_SUMS][CHUNK] sums
) noexcept nogil:
    cdef Py_ssize_t i
    cdef float seen, f, t, y, x
    for i in range(n):
        seen = frame[i] == frame[i]
        f = frame[i] if frame[i] == frame[i] else <float>0
        t = seen * <float>template[i]
        y = seen * <float>(template[i + width] - template[i - width])
        x = seen * <float>(template[i + 1] - template[i - 1])
        sums[<int>YY][i] += y * y
        sums[<int>XX][i] += x * x
        sums[<int>XY][i] += x * y
        sums[<int>YF][i] += y * f
        sums[<int>XF][i] += x * f
        sums[<int>YT][i] += y * t
        sums[<int>XT][i] += x * t
        sums[<int>TF][i] += t * f
        sums[<int>TT][i] += t * t
        sums[<int>FF][i] += f * f
        sums[<int>COUNT][i] += seen


cdef class WarpFit:
    cdef const double[:, ::1] down  # (modes, strips)
    cdef const double[:, ::1] across  # (profiles, segments)
    cdef const int32_t[::1] profile  # of each mode; the last mode is the constant
    cdef const double[::1] sizes  # of each mode in the prior
    cdef const double[::1] scales  # of the prior, rising; the first stands for none
    cdef float[:, :, ::1] moved  # for each part: a spare line, then a strip of the frame's features
    cdef const int16_t* template
    cdef Crew crew
    cdef int strips, segments, n
    cdef double sums[MAX_STRIPS][MAX_SEGMENTS][N_SUMS]
    cdef Block blocks[MAX_STRIPS][MAX_SEGMENTS]
    # Upper triangles, with the right-hand side in column n. Unknown 2 m + axis belongs to mode m.
    cdef double system[MAX_UNKNOWNS][MAX_UNKNOWNS + 1]
    cdef double factor[MAX_UNKNOWNS][MAX_UNKNOWNS + 1]
    cdef double solution[MAX_UNKNOWNS]
    cdef double witnesses  # how many blocks share in the match: a few lit cells would fit any field
    cdef double correlation, overlap  # of the template and the frame, before the last step
    cdef double evidence  # the log odds against a rigid shift
    cdef double change  # the last step, in pixels rms
    cdef Offset shift, error  # the mean of the field

    def __init__(self, down, across, profile, sizes, scales, moved, Crew crew):
        self.down, self.across, self.profile, self.sizes, self.scales = down, across, profile, sizes, scales
        self.moved, self.crew = moved, crew
        self.strips, self.segments, self.n = down.shape[1], across.shape[1], 2 * len(down)

    cdef bint improve(self, const int16_t* template, Frame frame, int step, Offset* field) noexcept nogil:
        """Take one step from `field`, in place. False if too little of the frame matches."""
        cdef Moved image = Moved(frame, Field(field, self.strips, self.segments), 1.0 / step)
        self.template = template
        self.crew.share(<Task>WarpFit.sum_strips, <void*>self, &image, self.strips)
        self.measure(field, image.unit)
        self.assemble()
        return self.choose(field)

    cdef void measure(self, const Offset* field, double unit) noexcept nogil:
        cdef double (*sums)[N_SUMS]
        cdef double whole[N_SUMS]
        cdef double match, energy, gain, squares = 1
        cdef int strip, segment, k
        memset(whole, 0, sizeof(whole))
        for strip in range(self.strips):
            sums, match, energy = self.sums[strip], 0, 0
            for segment in range(self.segments):
                match, energy = match + sums[segment][<int>TF], energy + sums[segment][<int>TT]
                squares += sums[segment][<int>TF] ** 2
                for k in range(N_SUMS):
                    whole[k] += sums[segment][k]
            gain = max(match, 0) / max(energy, 1)
            for segment in range(self.segments):
                self.blocks[strip][segment] = block_of(
                    sums[segment], gain, unit, field[strip * self.segments + segment]
                )
        self.correlation = max(whole[<int>TF], 0) / sqrt(max(whole[<int>TT] * whole[<int>FF], 1))
        self.overlap, self.witnesses = whole[<int>COUNT], whole[<int>TF] ** 2 / squares

    cdef void sum_strips(self, Moved* image, Part strips) noexcept nogil:
        cdef Resampler r = moved(image.frame, 1, image.field, image.unit, &self.moved[strips.index, 0, 0])
        cdef int strip
        for strip in range(strips.first, strips.stop):
            self.sum_strip(&r, strip, &self.moved[strips.index, 1, 0], self.sums[strip])

    cdef void sum_strip(
        self, Resampler* r, int strip, float* rows, double[MAX_SEGMENTS][N_SUMS] sums
    ) noexcept nogil:
        cdef int height = r.frame.height, width = r.frame.width, edge = MARGIN + 1, left = edge, n, y, x, k
        cdef int top = max(part_start(strip, self.strips, height), edge)
        cdef int bottom = min(part_start(strip + 1, self.strips, height), height - edge)
        cdef int segment = 0, stop = part_start(1, self.segments, width)
        cdef float columns[N_SUMS][CHUNK]
        memset(sums, 0, self.segments * sizeof(sums[0]))
        for y in range(top, bottom):
            resample_row(r, y, rows + (y - top) * width)
        while left < width - edge:
            n = min(width - edge - left, <int>CHUNK)
            for k in range(N_SUMS):
                memset(columns[k], 0, n * sizeof(float))
            for y in range(top, bottom):
                add_moments(self.template + y * width + left, width, rows + (y - top) * width + left, n,
                            columns)
            for x in range(n):
                if left + x == stop:
                    segment += 1
                    stop = part_start(segment + 1, self.segments, width)
                for k in range(N_SUMS):
                    sums[segment][k] += columns[k][x]
            left += n

    cdef void assemble(self) noexcept nogil:
        """The normal equations. Modes are products, so each strip is first summed along its segments."""
        cdef Block pairs[MAX_ACROSS][MAX_ACROSS]
        cdef Block* sums
        cdef double weight
        cdef int strip, segment, j, k, m, n
        memset(self.system, 0, sizeof(self.system))
        for strip in range(self.strips):
            memset(pairs, 0, sizeof(pairs))
            for j in range(self.across.shape[0]):
                for k in range(j + 1):
                    for segment in range(self.segments):
                        weight = self.across[j, segment] * self.across[k, segment]
                        add_block(&pairs[j][k], weight, &self.blocks[strip][segment])
                    pairs[k][j] = pairs[j][k]
            for m in range(self.n // 2):
                sums = &pairs[self.profile[m]][0]  # profile 0 is 1 throughout
                self.system[2 * m][self.n] += self.down[m, strip] * sums.y
                self.system[2 * m + 1][self.n] += self.down[m, strip] * sums.x
                for n in range(m, self.n // 2):
                    sums = &pairs[self.profile[m]][self.profile[n]]
                    weight = self.down[m, strip] * self.down[n, strip]
                    self.system[2 * m][2 * n] += weight * sums.yy
                    self.system[2 * m][2 * n + 1] += weight * sums.xy
                    self.system[2 * m + 1][2 * n] += weight * sums.xy
                    self.system[2 * m + 1][2 * n + 1] += weight * sums.xx

    cdef bint choose(self, Offset* field) noexcept nogil:
        """Replace `field` by the fit under the best scale. False if the blocks do not even fix a shift."""
        cdef Offset fitted[MAX_STRIPS * MAX_SEGMENTS]
        cdef int count = self.strips * self.segments, last = self.n - 1, k
        cdef double noise = self.noise_about(field), rigid, likelihood
        cdef double spare = 1 - self.n / (2 * self.witnesses), loosest = self.scales[self.scales.shape[0] - 1]
        if not (spare > 0 and noise > 0 and self.solve(loosest, noise) > -INFINITY):
            return False
        self.evaluate(fitted)
        noise = self.noise_about(fitted) / spare
        rigid, self.evidence = self.solve(self.scales[0], noise), -INFINITY
        for k in range(1, self.scales.shape[0]):
            likelihood = self.solve(self.scales[k], noise)
            if not likelihood - rigid > self.evidence:
                break
            self.evidence = likelihood - rigid
            self.evaluate(fitted)
            self.shift = Offset(self.solution[last - 1], self.solution[last])
            self.error = Offset(sqrt(noise) / self.factor[last - 1][last - 1],
                                sqrt(noise) / self.factor[last][last])
        self.change = 0
        for k in range(count):
            self.change += (fitted[k].y - field[k].y) ** 2 + (fitted[k].x - field[k].x) ** 2
            field[k] = fitted[k]
        self.change = sqrt(self.change / count)
        return fabs(self.evidence) < INFINITY

    cdef double noise_about(self, const Offset* field) noexcept nogil:
        """The blocks' scatter. An active cell misleads neighbours alike, so their products count too."""
        cdef Offset misses[MAX_STRIPS][MAX_SEGMENTS]
        cdef Offset u, miss
        cdef Block* b
        cdef double own = 0, shared = 0, weight = 0
        cdef int strip, segment
        for strip in range(self.strips):
            for segment in range(self.segments):
                b, u = &self.blocks[strip][segment], field[strip * self.segments + segment]
                miss = Offset(b.y - b.yy * u.y - b.xy * u.x, b.x - b.xy * u.y - b.xx * u.x)
                misses[strip][segment] = miss
                own, weight = own + inner(miss, miss), weight + b.yy + b.xx
                if strip:
                    shared += inner(miss, misses[strip - 1][segment])
                if segment:
                    shared += inner(miss, misses[strip][segment - 1])
        return (own + 2 * max(shared, 0)) / weight

    cdef double solve(self, double scale, double noise) noexcept nogil:
        """By Cholesky's method. Returns the log of the marginal likelihood, apart from a constant."""
        cdef double row[MAX_UNKNOWNS + 1]
        cdef double ridge, weight, explained = 0, shrinkage = 1
        cdef int n = self.n, i, j, k
        for i in range(n):
            memcpy(row, self.system[i], sizeof(row))
            ridge = noise / (scale * self.sizes[i // 2]) ** 2
            row[i] += ridge
            for k in range(i):
                weight = self.factor[k][i]
                for j in range(i, n + 1):
                    row[j] -= weight * self.factor[k][j]
            if not row[i] > 0:
                return -INFINITY
            weight = 1 / sqrt(row[i])
            for j in range(i, n + 1):
                self.factor[i][j] = weight * row[j]
            explained += self.factor[i][n] ** 2
            shrinkage *= (ridge or noise) / row[i]
        for i in range(n - 1, -1, -1):
            weight = self.factor[i][n]
            for j in range(n - 1, i, -1):
                weight -= self.factor[i][j] * self.solution[j]
            self.solution[i] = weight / self.factor[i][i]
        return (explained / noise + log(shrinkage)) / 2

    cdef void evaluate(self, Offset* field) noexcept nogil:
        cdef int strip, segment, m
        cdef double y, x
        memset(field, 0, self.strips * self.segments * sizeof(Offset))
        for strip in range(self.strips):
            for m in range(self.n // 2):
                y = self.down[m, strip] * self.solution[2 * m]
                x = self.down[m, strip] * self.solution[2 * m + 1]
                for segment in range(self.segments):
                    field[segment].y += y * self.across[self.profile[m], segment]
                    field[segment].x += x * self.across[self.profile[m], segment]
            field += self.segments


cdef inline Block block_of(const double* sums, double gain, double per_pixel, Offset at) noexcept nogil:
    """`gain` is how much of the template the block's strip shows, so a strip that is lost has no say."""
    cdef double slope = gain * per_pixel * SLOPE_PER_DIFFERENCE
    cdef Block b = Block(slope**2 * sums[<int>YY], slope**2 * sums[<int>XX], slope**2 * sums[<int>XY], 0, 0)
    b.y = b.yy * at.y + b.xy * at.x - slope * (sums[<int>YF] - gain * sums[<int>YT])
    b.x = b.xy * at.y + b.xx * at.x - slope * (sums[<int>XF] - gain * sums[<int>XT])
    return b


cdef inline void add_block(Block* total, double weight, const Block* b) noexcept nogil:
    total.yy += weight * b.yy
    total.xx += weight * b.xx
    total.xy += weight * b.xy
    total.y += weight * b.y
    total.x += weight * b.x
