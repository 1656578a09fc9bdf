# A smooth field: quadratic B-splines on evenly spaced knots, fitted to rows of bins in steps.

cdef struct Place:  # of a row or column of bins among the knots
    int first
    float shares[3]


cdef unsigned char[::1] places_along(int length, int spans):
    cdef unsigned char[::1] memory = np.zeros(length * sizeof(Place), np.uint8)
    cdef Place* places = <Place*>&memory[0]
    cdef double at
    cdef int i
    for i in range(length):
        at = (i + 0.5) * spans / length
        places[i].first = <int>at
        at -= places[i].first
        places[i].shares = [(1 - at) ** 2 / 2, 0.5 + at * (1 - at), at**2 / 2]
    return memory


cdef inline void blend_rows(int n, Row out, Row first, Row second, Row third, Place place) noexcept nogil:
    cdef int x
    for x in range(n):
        out[x] = place.shares[0] * first[x] + place.shares[1] * second[x] + place.shares[2] * third[x]


cdef inline void share_row(int n, Row values, Row first, Row second, Row third, Place place) noexcept nogil:
    cdef int x
    for x in range(n):
        first[x] += place.shares[0] * values[x]
        second[x] += place.shares[1] * values[x]
        third[x] += place.shares[2] * values[x]


cdef class Field:
    """`add` every row's weights and weighted residuals, then `solve`, then `read` the step or the whole."""

    cdef Membrane knots
    cdef unsigned char[::1] down, across
    cdef float[:, ::1] sums  # for each row of knots: a row of weights, then one of weighted residuals
    cdef float[:, ::1] wide  # each row of knots, interpolated to the width of the grid
    cdef int width, stride

    def __init__(self, int height, int width, double spacing):
        spans = max(1, round(height / spacing)), max(1, round(width / spacing))
        self.knots = Membrane(spans[0] + 2, spans[1] + 2)
        self.down, self.across = places_along(height, spans[0]), places_along(width, spans[1])
        self.width, self.stride = width, padded(width)
        self.sums = np.zeros((self.knots.n_down, 2 * self.stride), np.float32)
        self.wide = np.zeros((self.knots.n_down, self.stride), np.float32)

    cdef void add(self, int y, float* weights_and_pulls) noexcept nogil:
        cdef Place place = (<Place*>&self.down[0])[y]
        cdef float* sums = &self.sums[place.first, 0]
        cdef int n = 2 * self.stride
        share_row(n, weights_and_pulls, sums, sums + n, sums + 2 * n, place)

    cdef float solve(self, float reach) noexcept nogil:
        """Move the knots, and `show` that step. Return its largest size."""
        cdef int i
        for i in range(self.knots.n_down):
            self.narrow(&self.sums[i, 0], self.knots.row(WEIGHT, i))
            self.narrow(&self.sums[i, self.stride], self.knots.row(PULL, i))
        self.sums[:, :] = 0
        cdef float moved = self.knots.relax(reach)
        self.show(STEP)
        return moved

    cdef void narrow(self, float* row, float* out) noexcept nogil:
        cdef Place* place = <Place*>&self.across[0]
        cdef float first = 0, second = 0, third = 0
        cdef int x = 0, j
        for j in range(self.knots.n_across):
            while x < self.width and place[x].first == j:
                first += place[x].shares[0] * row[x]
                second += place[x].shares[1] * row[x]
                third += place[x].shares[2] * row[x]
                x += 1
            out[j], first, second, third = first, second, third, 0

    cdef void show(self, int plane) noexcept nogil:
        """Choose what `read` gives: the last STEP, or the VALUE of the field."""
        cdef Place* place = <Place*>&self.across[0]
        cdef float* knots
        cdef float* out
        cdef int i, x
        for i in range(self.knots.n_down):
            out = &self.wide[i, 0]
            for x in range(self.width):
                knots = self.knots.row(plane, i) + place[x].first
                out[x] = (place[x].shares[0] * knots[0] + place[x].shares[1] * knots[1]
                          + place[x].shares[2] * knots[2])

    cdef float at(self, int plane, int y, int x) noexcept nogil:
        cdef Place row = (<Place*>&self.down[0])[y]
        cdef Place column = (<Place*>&self.across[0])[min(x, self.width - 1)]
        cdef float* knots = self.knots.row(plane, row.first) + column.first
        cdef float value = 0
        cdef int i, j
        for i in range(3):
            for j in range(3):
                value += row.shares[i] * column.shares[j] * knots[i * self.knots.stride + j]
        return value

    cdef void read(self, int y, float* out) noexcept nogil:
        cdef Place place = (<Place*>&self.down[0])[y]
        cdef float* wide = &self.wide[place.first, 0]
        blend_rows(self.stride, out, wide, wide + self.stride, wide + 2 * self.stride, place)
