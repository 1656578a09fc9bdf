# A symmetric filter along both axes. What lies outside the image counts as zero.

cdef enum:
    MAX_RADIUS = 8


cdef inline void filter_along(int radius, int n, float* taps, float* centre, int gap, Row out) noexcept nogil:
    """`taps` points to the middle one. The radius is constant wherever this is inlined, so it unrolls."""
    cdef int i, k
    cdef float value
    for i in range(n):
        value = taps[0] * centre[i]
        for k in range(1, radius + 1):
            value += taps[k] * (centre[i - k * gap] + centre[i + k * gap])
        out[i] = value


cdef inline void add_pair(int n, Row out, Row first, Row second, float scale) noexcept nogil:
    cdef int i
    for i in range(n):
        out[i] += scale * (first[i] + second[i])


cdef void filter_line(int radius, int n, float* taps, float* centre, int gap, Row out) noexcept nogil:
    cdef int k
    if radius == 1:
        filter_along(1, n, taps, centre, gap, out)
    elif radius == 2:
        filter_along(2, n, taps, centre, gap, out)
    else:
        filter_along(3, n, taps, centre, gap, out)
        for k in range(4, radius + 1):
            add_pair(n, out, centre - k * gap, centre + k * gap, taps[k])


cdef void every_second(int n, Row values, Row out) noexcept nogil:
    cdef int i
    for i in range(n):
        out[i] = values[2 * i]


cdef inline int line_room(int width) noexcept nogil:
    """The scratch space that `correlate` needs, in floats."""
    return 2 * (padded(width) + MAX_RADIUS)


cdef void correlate(float* image, int height, int width, float* taps, int radius, int step, float* scratch,
                    float* out, Part rows) noexcept nogil:
    """Keep every result, or every second along both axes. `rows` are those of `out`."""
    cdef float* line = scratch + MAX_RADIUS
    cdef float* spare = line + padded(width) + MAX_RADIUS
    cdef int i, y, k, n_across = (width + step - 1) // step
    memset(scratch, 0, (width + 2 * MAX_RADIUS) * sizeof(float))
    taps += radius
    for i in range(rows.first, rows.stop):
        y = i * step
        if radius <= y < height - radius:
            filter_line(radius, width, taps, image + y * width, width, line)
        else:
            memset(line, 0, width * sizeof(float))
            for k in range(max(-radius, -y), min(radius + 1, height - y)):
                add_values(width, line, image + (y + k) * width, taps[k])
        filter_line(radius, width, taps, line, 1, out + i * n_across if step == 1 else spare)
        if step > 1:
            every_second(n_across, spare, out + i * n_across)
