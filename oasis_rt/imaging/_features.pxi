# Features: a binned image, despeckled, band-passed, clipped, and held in small whole numbers.

cdef enum:
    MARGIN = 3  # the filter's reach; features are zero this near the edge
    CLIP = 127


def bin_and_despeckle(Source source, Py_ssize_t binning, float[:, ::1] grid, float[:, ::1] scratch):
    cdef Resampler r = unmoved(source.frame, binning, &scratch[0, 0])
    cdef Py_ssize_t y
    with nogil:
        for y in range(grid.shape[0]):
            resample_row(&r, y, &scratch[1, 0])
            median_of_three(&scratch[1, 0], &grid[y, 0], grid.shape[1])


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


cdef void smooth_down(const float* row, Py_ssize_t width, float* narrow, float* wide) noexcept nogil:
    cdef Py_ssize_t x
    for x in range(width):
        narrow[x] = narrow_sum(row + x, width)
    for x in range(width):
        wide[x] = wide_sum(row + x, width)


cdef inline float band_passed(const float* narrow, const float* wide) noexcept nogil:
    return <float>4 * narrow_sum(narrow, 1) - wide_sum(wide, 1)


def sample_contrast(
    const float[:, ::1] grid, const int16_t[:, ::1] clear, float[:, ::1] samples, float[:, ::1] scratch
):
    cdef Py_ssize_t rows = samples.shape[0], columns = samples.shape[1], n = 0, i, j, y, x
    cdef Py_ssize_t height = grid.shape[0] - 2 * MARGIN, width = grid.shape[1] - 2 * MARGIN
    cdef float* found = &samples[0, 0]
    cdef float value
    cdef bint whole = clear is None
    cdef double spacing = width / <double>columns
    with nogil:
        for i in range(rows):
            y = MARGIN + (2 * i + 1) * height // (2 * rows)
            smooth_down(&grid[y, 0], grid.shape[1], &scratch[0, 0], &scratch[1, 0])
            for j in range(columns):
                x = MARGIN + <Py_ssize_t>((j + 0.5) * spacing)
                value = fabsf(band_passed(&scratch[0, x], &scratch[1, x]))
                found[n] = value
                n += value > <float>1e-30 and (whole or clear[y, x] != 0)
    return n


def band_pass(const float[:, ::1] grid, float clip_level, int16_t[:, ::1] features, float[:, ::1] scratch):
    cdef Py_ssize_t y, width = grid.shape[1]
    with nogil:
        for y in range(MARGIN, grid.shape[0] - MARGIN):
            smooth_down(&grid[y, 0], width, &scratch[0, 0], &scratch[1, 0])
            quantise_row(&scratch[0, 0], &scratch[1, 0], clip_level, &features[y, 0], width)


cdef void quantise_row(
    const float* narrow, const float* wide, float clip_level, int16_t* out, Py_ssize_t width
) noexcept nogil:
    cdef Py_ssize_t x
    cdef float value, gain = <float>CLIP / clip_level
    for x in range(MARGIN, width - MARGIN):
        value = band_passed(narrow + x, wide + x)
        value = copysignf(min(fabsf(value), clip_level), value) * gain
        out[x] = <int16_t><int32_t>(value if value == value else <float>0)


def settle(const float[:, ::1] mean, int16_t[:, ::1] features, float[:, ::1] scratch):
    cdef Py_ssize_t height = features.shape[0] - 2 * MARGIN, width = features.shape[1] - 2 * MARGIN, y, x
    cdef float* column_sums = &scratch[0, 0]
    cdef float per_row = 1.0 / height
    cdef int16_t* row
    with nogil:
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


def halve(const int16_t[:, ::1] features, int16_t[:, ::1] coarse):
    cdef Py_ssize_t y, x, width = coarse.shape[1]
    cdef const int16_t* top
    cdef const int16_t* bottom
    cdef int16_t* out
    with nogil:
        for y in range(coarse.shape[0]):
            top, bottom, out = &features[2 * y, 0], &features[2 * y + 1, 0], &coarse[y, 0]
            for x in range(width):
                out[x] = <int16_t>(top[2 * x] + top[2 * x + 1] + bottom[2 * x] + bottom[2 * x + 1] + 2) >> 2
