# Correlations of a frame's features with the template's. An image is treated as one long row, so that an
# offset is a single dot product. What wraps round the side is unrelated tissue, and adds only noise.

cdef enum:
    BANDS = 16  # of rows; their disagreement gives the standard error of a shift
    MAX_CLIMB = 4
    SEARCH_BLOCK = 2048  # features; small enough to stay in the first cache

cdef struct Pair:
    const int16_t* template
    const int16_t* frame
    Py_ssize_t height
    Py_ssize_t width

cdef struct Neighbourhood:  # the mean product at 3 x 3 offsets, and each band's part of it
    double total[3][3]
    double bands[BANDS][3][3]


cdef inline Pair pair_of(const int16_t[:, ::1] template, const int16_t[:, ::1] frame) noexcept nogil:
    return Pair(&template[0, 0], &frame[0, 0], frame.shape[0], frame.shape[1])


cdef int64_t dot(const int16_t* a, const int16_t* b, Py_ssize_t n) noexcept nogil:
    cdef int64_t total = 0
    cdef int32_t part
    cdef Py_ssize_t i, block
    while n > 0:
        block, part = min(n, 8192), 0  # features stay within 4 * CLIP, so this many products fit 32 bits
        for i in range(block):
            part += a[i] * b[i]
        total += part
        a, b, n = a + block, b + block, n - block
    return total


cdef inline int64_t product(Pair* pair, Py_ssize_t start, Py_ssize_t stop, int dy, int dx) noexcept nogil:
    """The sum of template[p] * frame[p + (dy, dx)] over flat indices p from `start` up to `stop`."""
    cdef Py_ssize_t offset = dy * pair.width + dx, size = pair.height * pair.width
    start, stop = max(start, -offset), min(stop, size, size - offset)
    return dot(pair.template + start, pair.frame + start + offset, stop - start) if start < stop else 0


cdef inline double overlap(Pair* pair, int dy, int dx) noexcept nogil:
    return max(pair.height - 2 * MARGIN - int_abs(dy), 1) * max(pair.width - 2 * MARGIN - int_abs(dx), 1)


cdef void correlate_around(Pair* pair, int dy, int dx, Neighbourhood* near) noexcept nogil:
    cdef Py_ssize_t band, start, stop, lag
    cdef double weights[3][3]
    cdef int i, j
    for i in range(3):
        for j in range(3):
            near.total[i][j], weights[i][j] = 0, 1 / overlap(pair, dy + i - 1, dx + j - 1)
    for band in range(BANDS):
        start = band * pair.height // BANDS * pair.width
        stop = (band + 1) * pair.height // BANDS * pair.width
        for i in range(3):
            # The offsets up and down then pair the same rows, so a band's edges add nothing to its slope.
            lag = pair.width if i == 0 else 0
            for j in range(3):
                near.bands[band][i][j] = weights[i][j] * product(
                    pair, start + lag, stop + lag, dy + i - 1, dx + j - 1
                )
                near.total[i][j] += near.bands[band][i][j]


cdef struct Quadratic:  # slopes, and curvatures that are positive at a peak
    double y
    double x
    double yy
    double xx
    double xy


cdef inline Quadratic quadratic_through(double[3][3] c) noexcept nogil:
    return Quadratic(
        (c[2][1] - c[0][1]) / 2,
        (c[1][2] - c[1][0]) / 2,
        2 * c[1][1] - c[2][1] - c[0][1],
        2 * c[1][1] - c[1][2] - c[1][0],
        (c[0][2] + c[2][0] - c[0][0] - c[2][2]) / 4,
    )


cdef struct Summit:
    double y
    double x
    double height
    double y_error
    double x_error
    double overlap


cdef inline double left_out(double residual, double leverage) noexcept nogil:
    """A band's residual had it been left out of the fit, so that one bright cell cannot vouch for itself."""
    return residual / max(1 - leverage, 0.2)


cdef bint fit_summit(Neighbourhood* near, Summit* summit) noexcept nogil:
    """One Newton step from the centre, with a sandwich estimate of its error. False if there is no peak."""
    cdef Quadratic whole = quadratic_through(near.total), part
    cdef double determinant = whole.yy * whole.xx - whole.xy * whole.xy
    cdef double y, x, y_scatter = 0, x_scatter = 0
    cdef int band
    if whole.yy <= 0 or determinant <= 0:
        return False
    y = max(-1.0, min(1.0, (whole.xx * whole.y - whole.xy * whole.x) / determinant))
    x = max(-1.0, min(1.0, (whole.yy * whole.x - whole.xy * whole.y) / determinant))
    for band in range(BANDS):
        part = quadratic_through(near.bands[band])
        y_scatter += left_out(part.y - part.yy * y - part.xy * x, part.yy / whole.yy) ** 2
        x_scatter += left_out(part.x - part.xx * x - part.xy * y, part.xx / whole.xx) ** 2
    summit.y, summit.x = y, x
    summit.height = near.total[1][1] + (whole.y * y + whole.x * x) / 2
    summit.y_error = sqrt(y_scatter * whole.xx / (whole.yy * determinant))
    summit.x_error = sqrt(x_scatter * whole.yy / (whole.xx * determinant))
    return True


cdef double energy(const int16_t[:, ::1] features) noexcept nogil:
    """The mean square."""
    cdef Pair pair = pair_of(features, features)
    return product(&pair, 0, pair.height * pair.width, 0, 0) / overlap(&pair, 0, 0)


cdef bint climb(Pair* pair, int dy, int dx, Summit* top) noexcept nogil:
    """Walk up the correlation from (dy, dx). False if there is no peak within a few steps."""
    cdef Neighbourhood near
    cdef int i, j, best_i, best_j, _
    for _ in range(MAX_CLIMB):
        correlate_around(pair, dy, dx, &near)
        best_i = best_j = 1
        for i in range(3):
            for j in range(3):
                if near.total[i][j] > near.total[best_i][best_j]:
                    best_i, best_j = i, j
        if best_i == 1 and best_j == 1:
            if not fit_summit(&near, top):
                return False
            top.y, top.x, top.overlap = dy + top.y, dx + top.x, overlap(pair, dy, dx)
            return True
        dy, dx = dy + best_i - 1, dx + best_j - 1
    return False


cdef void search(Pair* pair, int top, int left, Py_ssize_t budget, int64_t[:, ::1] scores) noexcept nogil:
    """scores[i, j] = the correlation at (top + i, left + j), from about `budget` products in all."""
    cdef int rows = scores.shape[0], columns = scores.shape[1], i, j
    # Only these features of the template have a partner at every offset.
    cdef Py_ssize_t first = max(0, -top) * pair.width
    cdef Py_ssize_t size = (pair.height - max(0, top + rows - 1)) * pair.width - first
    cdef Py_ssize_t blocks = max(1, budget // (<Py_ssize_t>rows * columns * SEARCH_BLOCK)), block, start
    if blocks * SEARCH_BLOCK >= size:  # the budget is ample
        first, size = 0, pair.height * pair.width
        blocks = (size + SEARCH_BLOCK - 1) // SEARCH_BLOCK
        size = blocks * SEARCH_BLOCK
    scores[:, :] = 0
    for block in range(blocks):
        start = first + (2 * block + 1) * size // (2 * blocks) - SEARCH_BLOCK // 2
        for i in range(rows):
            for j in range(columns):
                scores[i, j] += product(pair, start, start + SEARCH_BLOCK, top + i, left + j)
