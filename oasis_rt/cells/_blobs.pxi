# Gaussian blobs on every second row and column. They are separable, so W is never formed.

cdef enum:
    SPACING = 2
    MAX_RADIUS = 8

BLOB_SPACING = SPACING


cdef struct BlobGrid:
    int n_down, n_across, radius
    float taps[2 * MAX_RADIUS + 1]  # one axis of a blob, with unit norm
    float* gram_down  # inner products along one axis, n_down x n_down
    float* gram_across
    float* scores  # W' r, n_down x n_across


def gaussian_taps(double width):
    """A Gaussian of unit norm, cut at 2.5 standard deviations."""
    radius = min(MAX_RADIUS, max(1, round(2.5 * width)))
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
    return (taps / np.linalg.norm(taps)).astype(np.float32)


cdef float[:, ::1] axis_gram(float[::1] taps, int length):
    """Inner products between the blobs along an axis; those at its ends are cut off."""
    cdef int i, j, x, radius = taps.shape[0] // 2, n = (length + SPACING - 1) // SPACING
    cdef float[:, ::1] gram = np.zeros((n, n), np.float32)
    for i in range(n):
        for j in range(i, min(i + 2 * radius // SPACING + 1, n)):
            for x in range(max(j * SPACING - radius, 0), min(i * SPACING + radius + 1, length)):
                gram[i, j] += taps[x - i * SPACING + radius] * taps[x - j * SPACING + radius]
            gram[j, i] = gram[i, j]
    return gram


cdef inline void add_pair(int step, int n, Row out, Row first, Row second, float scale) noexcept nogil:
    cdef int i
    for i in range(n):
        out[i] += scale * (first[step * i] + second[step * i])


cdef inline void filter_across(int step, int n, float* line, float* taps, int radius, Row out) noexcept nogil:
    cdef int k
    for k in range(n):
        out[k] = taps[radius] * line[step * k]
    for k in range(1, radius + 1):
        add_pair(step, n, out, line - k, line + k, taps[radius + k])


cdef void correlate(float* image, int height, int width, float* taps, int radius, int step, float* line,
                    float* out) noexcept nogil:
    """Apply a symmetric filter along both axes, and keep every step-th result: 1 or SPACING.

    `line` is scratch space for width + 2 radius + step entries.
    """
    cdef int i, y, k, n_across = (width + step - 1) // step
    for i in range((height + step - 1) // step):
        y = i * step
        memset(line, 0, (width + 2 * radius + step) * sizeof(float))
        for k in range(radius + 1):
            if 0 < k <= y and y + k < height:
                add_pair(1, width, line + radius, image + (y - k) * width, image + (y + k) * width,
                         taps[radius + k])
            elif k <= y or y + k < height:
                add_values(width, line + radius, image + (y - k if k <= y else y + k) * width,
                           taps[radius + k])
        if step == 1:  # a constant stride lets the loops vectorise
            filter_across(1, n_across, line + radius, taps, radius, out + i * n_across)
        else:
            filter_across(SPACING, n_across, line + radius, taps, radius, out + i * n_across)


def blur(float[:, ::1] image, float[::1] taps):
    """Apply a symmetric filter along both axes, taking what lies outside it as zero."""
    cdef float[::1] line = np.empty(image.shape[1] + taps.shape[0], np.float32)
    result = np.empty((image.shape[0], image.shape[1]), np.float32)
    cdef float[:, ::1] out = result
    with nogil:
        correlate(&image[0, 0], image.shape[0], image.shape[1], &taps[0], taps.shape[0] // 2, 1, &line[0],
                  &out[0, 0])
    return result


cdef inline Box blobs_near(BlobGrid* grid, Box box, int margin) noexcept nogil:
    """The blobs whose centres lie within a margin of a box of bins."""
    cdef int top = (max(box.top - margin, 0) + SPACING - 1) // SPACING
    cdef int left = (max(box.left - margin, 0) + SPACING - 1) // SPACING
    return Box(top, left, min((box.top + box.height - 1 + margin) // SPACING + 1, grid.n_down) - top,
               min((box.left + box.width - 1 + margin) // SPACING + 1, grid.n_across) - left)


cdef float highest_score(BlobGrid* grid, Box blobs) noexcept nogil:
    cdef int i, j
    cdef float highest = 0
    for i in range(blobs.top, blobs.top + blobs.height):
        for j in range(blobs.left, blobs.left + blobs.width):
            highest = larger(grid.scores[i * grid.n_across + j], highest)
    return highest
