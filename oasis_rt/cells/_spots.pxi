# Cell-sized bright spots in what the known sources leave unexplained.

cdef float SPOT_THRESHOLD = 4.25  # standard deviations
cdef double SPOT_WIDTH = 0.25  # cell diameters of blur; with a blob's own, the filter that best fits a disc
cdef float SPOT_MEMORY = 200  # images over which the spread of each place is learnt


cdef int standardise(int n, float least, float rate, Row heights, Row variances) noexcept nogil:
    """Divide by the spread, and learn it. Return how many are then above the threshold."""
    cdef int i, above = 0
    cdef float spread, threshold = SPOT_THRESHOLD
    for i in range(n):
        spread = sqrtf(larger(variances[i], least))
        heights[i] /= spread
        variances[i] += rate * (squared(smaller(fabsf(heights[i]), 2.5) * spread) - variances[i])
        above += heights[i] > threshold
    return above


cdef class SpotFinder:
    """Each place is judged against its own past: neuropil and motion trouble some more than others."""

    cdef float[::1] taps
    cdef float[:, ::1] lines, heights, variances
    cdef long long[:, ::1] resting_until
    cdef int[::1] above  # in each row
    cdef long long n_images
    cdef int reach, rest

    def __init__(self, shape, double cell_diameter, int rest):
        """`shape` is that of the blobs' scores. A spot is offered again only after `rest` images."""
        self.taps = gaussian_taps(SPOT_WIDTH * cell_diameter / SPACING)
        self.lines, = planes(1, (MOST_PARTS, line_room(shape[1])))
        self.reach, self.rest = max(1, round(cell_diameter / 3 / SPACING)), rest
        self.heights, self.variances = planes(2, shape)
        self.resting_until, self.above = np.zeros(shape, np.longlong), np.zeros(shape[0], np.intc)

    cdef void measure(self, Seudo seudo) noexcept nogil:
        self.n_images += 1
        if self.n_images == 1:
            self.variances[:, :] = squared(2 * seudo.noise)
        seudo.crew.share(<Task>SpotFinder.measure_rows, <void*>self, <void*>seudo, self.heights.shape[0])

    cdef void measure_rows(self, Seudo seudo, Part rows) noexcept nogil:
        cdef int y, height = self.heights.shape[0], width = self.heights.shape[1]
        cdef float rate = larger(ONE / (self.n_images + 20), 1 / SPOT_MEMORY)
        correlate(seudo.scene.blobs.scores, height, width, &self.taps[0], self.taps.shape[0] // 2, 1,
                  &self.lines[rows.index, 0], &self.heights[0, 0], rows)
        for y in range(rows.first, rows.stop):
            self.above[y] = standardise(width, squared(1.5 * seudo.noise), rate, &self.heights[y, 0],
                                        &self.variances[y, 0])

    def summits(self):
        cdef list found = []
        cdef int y, x, height = self.heights.shape[0], width = self.heights.shape[1]
        for y in range(height):
            for x in range(width if self.above[y] else 0):
                if self.heights[y, x] > SPOT_THRESHOLD and self.resting_until[y, x] < self.n_images:
                    if summit(&self.heights[0, 0], height, width, y, x) == y * width + x:
                        found.append((-self.heights[y, x], y * SPACING, x * SPACING))
        return [spot[1:] for spot in sorted(found)]

    def take(self, int row, int column):
        cdef int y = row // SPACING, x = column // SPACING
        if self.resting_until[y, x] >= self.n_images:
            return False
        self.resting_until[
            max(y - self.reach, 0):y + self.reach + 1, max(x - self.reach, 0):x + self.reach + 1
        ] = self.n_images + self.rest
        return True
