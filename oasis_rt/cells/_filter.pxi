# A symmetric filter along both axes. What lies outside the image counts as zero.

cdef enum:
    MAX_RADIUS = 8


cdef struct Gaps:  # in memory, from a value to the next one and to the one after that
    int one, two


cdef inline int away(Gaps gaps, int k) noexcept nogil:
    return (k >> 1) * gaps.two + (k & 1) * gaps.one


cdef inline void filter_along(int radius, int n, float* taps, float* centre, Gaps gaps,
                              Row out) noexcept nogil:
    """`taps` points to the middle one. The radius is constant wherever this is inlined, so it unrolls."""
    cdef int i, k
    cdef float value
    for i in range(n):
        value = taps[0] * centre[i]
        for k in range(1, radius + 1):
            value += taps[k] * (centre[i + away(gaps, -k)] + centre[i + away(gaps, k)])
        out[i] = value


cdef inline void add_pair(int n, Row out, Row first, Row second, float scale) noexcept nogil:
    cdef int i
    for i in range(n):
        out[i] += scale * (first[i] + second[i])


cdef void filter_line(int radius, int n, float* taps, float* centre, Gaps gaps, Row out) noexcept nogil:
    cdef int k
    if radius == 1:
        filter_along(1, n, taps, centre, gaps, out)
    elif radius == 2:
        filter_along(2, n, taps, centre, gaps, out)
    else:
        filter_along(3, n, taps, centre, gaps, out)
        for k in range(4, radius + 1):
            add_pair(n, out, centre + away(gaps, -k), centre + away(gaps, k), taps[k])


cdef void part_even_and_odd(int n, Row values, Row even, Row odd) noexcept nogil:
    cdef int i
    for i in range(padded(n) // LANES):
        part_lanes(values + 2 * i * LANES, even + i * LANES, odd + i * LANES)


cdef inline int line_room(int width) noexcept nogil:
    """The scratch space that `correlate` needs, in floats."""
    return 2 * (padded(width) + 4 * MAX_RADIUS)


cdef void correlate(float* image, int height, int width, float* taps, int radius, int step, float* scratch,
                    float* out, Part rows) noexcept nogil:
    """Keep every result, or every second along both axes. `rows` are those of `out`."""
    cdef int i, y, k, n_across = (width + step - 1) // step, half = line_room(width) // 4
    cdef float* line = scratch + 2 * MAX_RADIUS
    cdef float* even = scratch + 2 * half + MAX_RADIUS
    memset(scratch, 0, line_room(width) * sizeof(float))
    taps += radius
    for i in range(rows.first, rows.stop):
        y = i * step
        if radius <= y < height - radius:
            filter_line(radius, width, taps, image + y * width, Gaps(width, 2 * width), line)
        else:
            memset(line, 0, width * sizeof(float))
            for k in range(max(-radius, -y), min(radius + 1, height - y)):
                add_values(width, line, image + (y + k) * width, taps[k])
        if step == 1:
            filter_line(radius, width, taps, line, Gaps(1, 2), out + i * n_across)
        else:
            part_even_and_odd(n_across, line, even, even + half)
            filter_line(radius, n_across, taps, even, Gaps(half, 1), out + i * n_across)
