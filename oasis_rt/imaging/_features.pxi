# Features: a binned image, despeckled, band-passed, clipped, and held in small whole numbers.

cdef enum:
    MARGIN = 3  # the filter's reach; features are zero this near the edge
    CLIP = 127
    SAMPLE_ROWS = 16
    SAMPLE_COLUMNS = 32


cdef void bin_and_despeckle(Frame* frame, Py_ssize_t binning, float[:, ::1] grid, float[:, ::1] scratch,
                            Part rows) noexcept nogil:
    """Under a median of three along each row."""
    cdef Resampler r = moved(frame[0], binning, UNMOVED, 1, &scratch[2 * rows.index, 0])
    cdef float* line = &scratch[2 * rows.index + 1, 0]
    cdef Py_ssize_t y
    for y in range(rows.first, rows.stop):
        resample_row(&r, y, line)
        median_of_three(line, &grid[y, 0], grid.shape[1])


cdef inline float median(float a, float b, float c) noexcept nogil:
    return max(min(a, c), min(max(a, c), b))


cdef inline void median_between(
    const float* a, const float* b, const float* c, float* out, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t x
    for x in range(n):
        out[x] = median(a[x], b[x], c[x])


cdef void median_of_three(const float* row, float* out, Py_ssize_t n) noexcept nogil:
    median_between(row, row + 1, row + 2, out + 1, n - 2)
    out[0], out[n - 1] = out[1], out[n - 2]


cdef inline float narrow_sum(const float* at, Py_ssize_t step) noexcept nogil:
    """Weights 1 2 1."""
    return (at[-step] + at[step]) + (at[0] + at[0])


cdef inline float wide_sum(const float* at, Py_ssize_t step) noexcept nogil:
    """Weights 1 1 1 2 1 1 1, added in pairs so that a constant is summed without rounding."""
    return ((at[-3 * step] + at[3 * step]) + (at[-2 * step] + at[2 * step])) + narrow_sum(at, step)


cdef void smooth_down(const float* row, Py_ssize_t width, Row narrow, Row wide) noexcept nogil:
    cdef Py_ssize_t x
    for x in range(width):
        narrow[x], wide[x] = narrow_sum(row + x, width), wide_sum(row + x, width)


cdef inline float band_passed(const float* narrow, const float* wide) noexcept nogil:
    return <float>4 * narrow_sum(narrow, 1) - wide_sum(wide, 1)


cdef float contrast_of(const float[:, ::1] grid, const int16_t* clear, float[:, ::1] scratch) noexcept nogil:
    """The upper quartile of the band-passed magnitudes on a lattice, where they are clear and not zero."""
    cdef Py_ssize_t height = grid.shape[0] - 2 * MARGIN, width = grid.shape[1], n = 0, i, j, y, x
    cdef float found[SAMPLE_ROWS * SAMPLE_COLUMNS]
    cdef Py_ssize_t n_rows = min(<Py_ssize_t>SAMPLE_ROWS, 1 + height // (2 * MARGIN + 1))  # that share no bin
    for i in range(n_rows):
        y = MARGIN + (2 * i + 1) * height // (2 * n_rows)
        smooth_down(&grid[y, 0], width, &scratch[0, 0], &scratch[1, 0])
        for j in range(SAMPLE_COLUMNS):
            x = MARGIN + (2 * j + 1) * (width - 2 * MARGIN) // (2 * SAMPLE_COLUMNS)
            found[n] = fabsf(band_passed(&scratch[0, x], &scratch[1, x]))
            n += found[n] > <float>1e-30 and (not clear or clear[y * width + x] != 0)
    return ranked(n, found, 3 * n // 4) if n else 0


cdef void quantise(const float[:, ::1] grid, float clip_level, int16_t[:, ::1] features,
                   float[:, ::1] scratch, Part rows) noexcept nogil:
    """The band-passed grid. `clip_level` and above become CLIP, and NaN becomes 0."""
    cdef Py_ssize_t y, width = grid.shape[1]
    cdef float* narrow = &scratch[2 * rows.index, LANES]
    cdef float* wide = &scratch[2 * rows.index + 1, LANES]
    for y in range(max(rows.first, <int>MARGIN), min(rows.stop, grid.shape[0] - MARGIN)):
        smooth_down(&grid[y, 0], width, narrow, wide)
        quantise_row(narrow, wide, clip_level, &features[y, 0], width)


def band_pass(grid, clip_level, features):
    quantise(grid, clip_level, features, scratch_for(grid.shape), Part(0, 0, len(grid)))


cdef void mask(int16_t[:, ::1] features, const int16_t[:, ::1] clear) noexcept nogil:
    cdef int16_t* values = &features[0, 0]
    cdef const int16_t* factors = &clear[0, 0]
    cdef Py_ssize_t i
    for i in range(features.shape[0] * features.shape[1]):
        values[i] *= factors[i]


cdef void quantise_row(Row narrow, Row wide, float clip_level, int16_t* out, Py_ssize_t width) noexcept nogil:
    """A whole row vectorises best, so the margins are made from the scratch's spare ends, and cleared."""
    cdef Py_ssize_t x
    cdef float value, gain = <float>CLIP / clip_level
    for x in range(width):
        value = band_passed(narrow + x, wide + x)
        value = copysignf(min(fabsf(value), clip_level), value) * gain
        out[x] = <int16_t><int32_t>(value if value == value else <float>0)
    for x in range(MARGIN):
        out[x] = out[width - 1 - x] = 0


cdef void settle(const float[:, ::1] mean, int16_t[:, ::1] features, float[:, ::1] scratch) noexcept nogil:
    """`mean`, less the mean of each row and of each column. NaN counts as 0."""
    cdef Py_ssize_t height = features.shape[0] - 2 * MARGIN, width = features.shape[1] - 2 * MARGIN, y, x
    cdef float* column_sums = &scratch[0, 0]
    cdef float per_row = 1.0 / height
    cdef int16_t* row
    for x in range(width):
        column_sums[x] = 0
    for y in range(MARGIN, MARGIN + height):
        centre_row(&mean[y, MARGIN], &features[y, MARGIN], column_sums, width)
    for y in range(MARGIN, MARGIN + height):
        row = &features[y, MARGIN]
        for x in range(width):
            row[x] -= <int16_t><int32_t>(per_row * column_sums[x])


cdef void centre_row(const float* mean, int16_t* row, float* column_sums, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t x
    cdef int32_t total = 0
    cdef int16_t level
    for x in range(width):
        row[x] = <int16_t><int32_t>(mean[x] if mean[x] == mean[x] else <float>0)
        total += row[x]
    level = total // <int32_t>width
    for x in range(width):
        row[x] -= level
        column_sums[x] += row[x]


cdef void halve(const int16_t[:, ::1] features, int16_t[:, ::1] coarse) noexcept nogil:
    cdef Py_ssize_t y, x, width = coarse.shape[1]
    cdef const int16_t* top
    cdef const int16_t* bottom
    cdef int16_t* out
    for y in range(coarse.shape[0]):
        top, bottom, out = &features[2 * y, 0], &features[2 * y + 1, 0], &coarse[y, 0]
        for x in range(width):
            out[x] = <int16_t>(top[2 * x] + top[2 * x + 1] + bottom[2 * x] + bottom[2 * x + 1] + 2) >> 2
