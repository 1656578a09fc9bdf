# The level and the noise of small patches of raw pixels, from which `dark_level.py` finds the dark level.

cdef class PatchNoise:
    """Differences along time, rows and columns leave the noise, and little of activity or motion.

    `sums` has, for each patch of 2 x 2 pixels: how many blocks of frames it was usable in, and its summed
    levels and variances in those.
    """

    cdef readonly object sums
    cdef double[:, ::1] totals, block  # the latter: summed levels and squares, and the last difference
    cdef Py_ssize_t[::1] corners
    cdef int length, n_frames

    def __init__(self, corners, int length):
        self.corners, self.length = corners, length
        self.sums, self.block = np.zeros((2, 3, len(corners)))
        self.totals = self.sums

    def add(self, array):
        """Return whether the frame has completed a block."""
        cdef Frame frame = frame_of(array)
        cdef Py_ssize_t i, at
        cdef double a, b, c, d, difference
        for i in range(self.corners.shape[0]):
            at = self.corners[i]
            a, b = pixel_at(&frame, 0, at), pixel_at(&frame, 0, at + 1)
            c, d = pixel_at(&frame, 1, at), pixel_at(&frame, 1, at + 1)
            difference = a - b - c + d
            self.block[0, i] += (a + b + c + d) / 4
            self.block[1, i] += (difference - self.block[2, i]) ** 2 if self.n_frames else 0
            self.block[2, i] = difference
        self.n_frames = (self.n_frames + 1) % self.length
        if not self.n_frames:
            self.close_block()
        return not self.n_frames

    cdef void close_block(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.corners.shape[0]):
            if self.block[1, i] < INFINITY:
                self.totals[0, i] += 1
                self.totals[1, i] += self.block[0, i] / self.length
                self.totals[2, i] += self.block[1, i] / (self.length - 1)
            self.block[0, i] = self.block[1, i] = 0
