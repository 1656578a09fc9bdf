# The rough course of a frame that moved so fast that no one shift fits it: an offset for each strip of rows,
# found by dynamic programming over their correlations. From strip to strip it changes by at most one bin.


cdef void trace_path(Pair* pair, int top, int left, int step, double[:, :, ::1] scores,
                     Offset* path) noexcept nogil:
    """Fill `path` with `step` times offsets from (top, left) on. `scores` (strips, n, n) is scratch."""
    cdef int strips = scores.shape[0], size = scores.shape[1], strip, i, j, at = 0
    cdef Py_ssize_t start, stop
    cdef double toll = 0
    for strip in range(strips):
        start = part_start(strip, strips, pair.height) * pair.width
        stop = min(part_start(strip + 1, strips, pair.height) * pair.width, start + SEARCH_BLOCK)
        for i in range(size):
            for j in range(size):
                scores[strip, i, j] = product(pair, start, stop, top + i, left + j)
                toll += fabs(scores[strip, i, j])
    toll /= strips * size * size  # a step costs as much as a strip scores by chance
    for strip in range(1, strips):
        for i in range(size):
            for j in range(size):
                scores[strip, i, j] += best_step(&scores[strip - 1, 0, 0], size, i, j, 1, toll, &at)
    best_step(&scores[strips - 1, 0, 0], size, 0, 0, size, 0, &at)
    for strip in range(strips - 1, -1, -1):
        path[strip] = Offset(step * (top + at // size), step * (left + at % size))
        if strip:
            best_step(&scores[strip - 1, 0, 0], size, at // size, at % size, 1, toll, &at)


cdef inline double best_step(
    const double* scores, int size, int y, int x, int reach, double toll, int* at
) noexcept nogil:
    """The best score within `reach` of (y, x), less the toll for going there, and its flat index."""
    cdef double best = -INFINITY, score
    cdef int i, j
    for i in range(max(y - reach, 0), min(y + reach + 1, size)):
        for j in range(max(x - reach, 0), min(x + reach + 1, size)):
            score = scores[i * size + j] - toll * ((i != y) + (j != x))
            if score > best:
                best, at[0] = score, i * size + j
    return best
