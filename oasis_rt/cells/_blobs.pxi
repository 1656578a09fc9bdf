# Gaussian blobs on every second row and column. They are separable, so W is never formed.

cdef enum:
    SPACING = 2

BLOB_SPACING = SPACING


cdef struct BlobGrid:
    int n_down, n_across, radius
    float* taps  # one axis of a blob, with unit norm
    float* gram_down  # inner products along one axis, n_down x n_down
    float* gram_across
    float* scores  # W' r, n_down x n_across


def gaussian_taps(double width):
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


cdef inline Box blobs_near(BlobGrid* grid, Box box, int margin) noexcept nogil:
    """The blobs whose centres lie within a margin of a box of bins."""
    cdef int top = (max(box.top - margin, 0) + SPACING - 1) // SPACING
    cdef int left = (max(box.left - margin, 0) + SPACING - 1) // SPACING
    return Box(top, left, min((box.top + box.height - 1 + margin) // SPACING + 1, grid.n_down) - top,
               min((box.left + box.width - 1 + margin) // SPACING + 1, grid.n_across) - left)


cdef float highest_score(BlobGrid* grid, Box blobs) noexcept nogil:
    cdef int i
    cdef float top = 0
    for i in range(blobs.top, blobs.top + blobs.height):
        top = larger(highest(blobs.width, grid.scores + i * grid.n_across + blobs.left), top)
    return top
