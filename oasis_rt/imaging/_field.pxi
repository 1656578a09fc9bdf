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


cdef inline int doubly_padded(int n) noexcept nogil:
    return 2 * padded((n + 1) // 2)


cdef struct Line:  # one row of a field
    float* knots[3]  # the rows of knots over it, as wide as the grid
    float shares[3]
    float offset


cdef inline float along(Line* line, int x) noexcept nogil:
    return ((line.shares[0] * line.knots[0][x] + line.shares[1] * line.knots[1][x])
            + (line.shares[2] * line.knots[2][x] + line.offset))


cdef void write_line(int n, Line line, Row out) noexcept nogil:
    cdef int x
    for x in range(n):
        out[x] = along(&line, x)


cdef inline void share_row(int n, Row values, Row first, Row second, Row third, Place place) noexcept nogil:
    cdef int x
    for x in range(n):
        first[x] += place.shares[0] * values[x]
        second[x] += place.shares[1] * values[x]
        third[x] += place.shares[2] * values[x]


cdef enum:
    RING = 4  # rows of knots; a row of bins lies under three, and so few stay in the first cache


cdef struct Ring:  # the rows of knots that a pass has reached, each as wide as the grid
    float* rows
    int plane
    int next  # the first row of knots that is not yet widened, or not yet narrowed
    char apart[48]  # from the other part's, by a cache line


cdef class Field:
    """`add` a part's rows and `collect` them; then `solve`; then `show` a plane, and `read` its rows.

    A part's rows are taken from the top down, and all are added.
    """

    cdef Membrane knots
    cdef unsigned char[::1] down, across
    cdef int[::1] starts  # the first column of each span between knots
    cdef list memory
    cdef float* shares  # for each span, three rows of `reach`: its columns' shares in its knots, then zeros
    cdef float* splines  # for each knot, a row of `extent`: its share in the columns from its first span on
    # Each part of the rows has its own of these.
    cdef Ring sums[MOST_PARTS]  # for each row of knots: a row of weights, then one of weighted residuals
    cdef float* collected[MOST_PARTS]  # the same, narrowed to knots: all weights, then all residuals
    cdef Ring wide[MOST_PARTS]
    cdef Ring swing[MOST_PARTS]
    cdef int width, stride, n_spans, reach, extent
    cdef int gap  # between the rows of a ring: spans and splines are read and written to their whole length

    def __init__(self, int height, int width, double spacing):
        spans = max(1, round(height / spacing)), max(1, round(width / spacing))
        self.knots = Membrane(spans[0] + 2, spans[1] + 2)
        self.down, self.across = places_along(height, spans[0]), places_along(width, spans[1])
        self.width, self.stride, self.n_spans = width, padded(width), spans[1]
        cdef Place* place = <Place*>&self.across[0]
        starts = np.searchsorted([place[x].first for x in range(width)], np.arange(self.n_spans + 1))
        self.starts, self.reach = starts.astype(np.intc), doubly_padded(np.diff(starts).max())
        firsts, stops = np.append([0, 0], starts[:self.n_spans]), np.append(starts[1:], [width, width])
        self.extent = doubly_padded((stops - firsts).max())
        shares, = planes(1, (3 * self.n_spans, self.reach))
        splines, = planes(1, (self.n_spans + 2, self.extent))
        for x in range(width):
            span = place[x].first
            for k in range(3):
                shares[3 * span + k, x - starts[span]] = place[x].shares[k]
                splines[span + k, x - firsts[span + k]] = place[x].shares[k]
        self.gap = doubly_padded(self.stride + self.extent)
        rooms = planes(3 * MOST_PARTS, (2 * RING, self.gap))
        collected = planes(MOST_PARTS, (2, self.knots.n))
        self.memory = [shares, splines, rooms, collected]
        self.shares, self.splines = start_of(shares), start_of(splines)
        for k in range(MOST_PARTS):
            self.sums[k].rows, self.collected[k] = start_of(rooms[3 * k]), start_of(collected[k])
            self.wide[k].rows, self.swing[k].rows = start_of(rooms[3 * k + 1]), start_of(rooms[3 * k + 2])

    cdef inline Place* place(self, int y) noexcept nogil:
        return <Place*>&self.down[0] + y

    cdef inline float* in_ring(self, Ring* ring, unsigned int row) noexcept nogil:
        return ring.rows + row % RING * 2 * self.gap

    cdef void add(self, Part rows, int y, float* weights_and_pulls) noexcept nogil:
        cdef Place* place = self.place(y)
        cdef Ring* sums = &self.sums[rows.index]
        if y == rows.first:
            sums.next = place.first
        self.narrow_until(rows, place.first)
        share_row(2 * self.stride, weights_and_pulls, self.in_ring(sums, place.first),
                  self.in_ring(sums, place.first + 1), self.in_ring(sums, place.first + 2), place[0])

    cdef void collect(self, Part rows) noexcept nogil:
        if rows.first < rows.stop:
            self.narrow_until(rows, self.place(rows.stop - 1).first + 3)

    cdef inline void narrow_until(self, Part rows, int stop) noexcept nogil:
        cdef Ring* ring = &self.sums[rows.index]
        cdef float* sums
        cdef float* out
        while ring.next < stop:
            sums = self.in_ring(ring, ring.next)
            out = self.collected[rows.index] + ring.next * self.knots.stride
            self.narrow(sums, out)
            self.narrow(sums + self.stride, out + self.knots.n)
            memset(sums, 0, 2 * self.stride * sizeof(float))
            ring.next += 1

    cdef float solve(self, float reach) noexcept nogil:
        """Move the knots by a STEP. Return its largest size."""
        cdef int k, n = self.knots.n
        self.knots.clear(WEIGHT)
        self.knots.clear(PULL)
        for k in range(MOST_PARTS):
            add_row(n, self.knots.planes[WEIGHT], self.collected[k], 1)
            add_row(n, self.knots.planes[PULL], self.collected[k] + n, 1)
        return self.knots.relax(reach)

    cdef void narrow(self, float* row, float* out) noexcept nogil:
        cdef float lanes[2 * LANES]
        cdef float* spline = self.splines
        cdef int* starts = &self.starts[0]
        cdef int knot, i, extent = self.extent
        for knot in range(self.knots.n_across):
            memset(lanes, 0, sizeof(lanes))
            for i in range(0, extent, 16):
                add_two_products(lanes, spline + i, row + starts[max(knot - 2, 0)] + i)
            add_scaled(lanes, lanes + LANES, 1)
            out[knot], spline = total(lanes), spline + extent

    cdef void show(self, Part rows, int plane) noexcept nogil:
        """Choose what `read` gives: the last STEP, or the VALUE of the field."""
        self.wide[rows.index].plane, self.wide[rows.index].next = plane, 0

    cdef void show_swing(self, Part rows) noexcept nogil:
        """After the knots' `find_swing`."""
        self.swing[rows.index].plane, self.swing[rows.index].next = SPARE, 0

    cdef void widen(self, float* knots, float* out) noexcept nogil:
        """The zeros that a span writes beyond its end are overwritten by the next."""
        cdef int span, i, reach = self.reach
        cdef int* starts = &self.starts[0]
        cdef float* shares = self.shares
        for span in range(self.n_spans):
            for i in range(0, reach, 16):
                blend_two_sets(out + starts[span] + i, shares + i, reach, knots + span)
            shares += 3 * reach

    cdef float at(self, int plane, int y, int x) noexcept nogil:
        cdef Place row = self.place(y)[0]
        cdef Place column = (<Place*>&self.across[0])[min(x, self.width - 1)]
        cdef float* knots = self.knots.row(plane, row.first) + column.first
        cdef float value = 0
        cdef int i, j
        for i in range(3):
            for j in range(3):
                value += row.shares[i] * column.shares[j] * knots[i * self.knots.stride + j]
        return value

    cdef inline Line read(self, Part rows, int y, float offset=0) noexcept nogil:
        return self.line(&self.wide[rows.index], y, offset)

    cdef inline Line read_swing(self, Part rows, int y) noexcept nogil:
        return self.line(&self.swing[rows.index], y, 0)

    cdef inline Line line(self, Ring* ring, int y, float offset) noexcept nogil:
        cdef Place* place = self.place(y)
        cdef Line line
        cdef int k
        for k in range(max(ring.next, place.first), place.first + 3):
            self.widen(self.knots.row(ring.plane, k), self.in_ring(ring, k))
            ring.next = k + 1
        for k in range(3):
            line.knots[k], line.shares[k] = self.in_ring(ring, place.first + k), place.shares[k]
        line.offset = offset
        return line
