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


cdef enum:
    RING = 4  # rows of knots; a row of bins lies under three, and so few stay in the first cache
    BATCH = 3  # rows of bins that reach the knots as one, since a spline changes little over them


cdef struct Batch:  # rows of bins under the same knots
    float* rows[BATCH]
    Place place  # with the sums of their shares
    int count
    char apart[64]  # from the other part's


cdef void share_rows(int n, Row a, Row b, Row c, Place place, Row first, Row second,
                     Row third) noexcept nogil:
    cdef int x
    cdef float value
    for x in range(n):
        value = a[x] + b[x] + c[x]
        first[x] += place.shares[0] * value
        second[x] += place.shares[1] * value
        third[x] += place.shares[2] * value


cdef struct Ring:  # the rows of knots that a pass has reached, each as wide as the grid
    float* rows
    int plane
    int next  # the first row of knots that is not yet widened, or not yet narrowed
    char apart[48]  # from the other part's, by a cache line


cdef class Field:
    """`open` a part, fill and `collect` its rows' `inputs`; `solve`; `show` a plane, and `read` its rows.

    A part's rows are taken from the top down. Those that are not `stirred` may be left out.
    """

    cdef Membrane knots
    cdef unsigned char[::1] down, across
    cdef int[::1] starts  # the first column of each span between knots
    cdef unsigned char[::1] stirred  # for each row of bins: whether a knot over it is free
    cdef list memory
    cdef float* shares  # for each span, three rows of `reach`: its columns' shares in its knots, then zeros
    cdef float* splines  # for each knot, a row of `extent`: its share in the columns from its first span on
    cdef float* nothing  # zeros, to fill a batch
    # Each part of the rows has its own of these.
    cdef Batch batches[MOST_PARTS]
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
        self.stirred = np.ones(height, np.uint8)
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
        nothing, *inputs = planes(1 + MOST_PARTS * BATCH, (2, self.stride))
        self.memory = [shares, splines, rooms, collected, inputs]
        self.shares, self.splines, self.nothing = start_of(shares), start_of(splines), start_of(nothing)
        for k in range(MOST_PARTS):
            self.sums[k].rows, self.collected[k] = start_of(rooms[3 * k]), start_of(collected[k])
            self.wide[k].rows, self.swing[k].rows = start_of(rooms[3 * k + 1]), start_of(rooms[3 * k + 2])
            for j in range(BATCH):
                self.batches[k].rows[j] = start_of(inputs[BATCH * k + j])

    cdef inline Place* place(self, int y) noexcept nogil:
        return <Place*>&self.down[0] + y

    cdef inline float* in_ring(self, Ring* ring, unsigned int row) noexcept nogil:
        return ring.rows + row % RING * 2 * self.gap

    cdef void free_all(self) noexcept nogil:
        self.knots.is_free[:] = True
        self.stirred[:] = True

    cdef void hold_settled(self, float least) noexcept nogil:
        cdef unsigned char* is_free
        cdef int y
        self.knots.hold_settled(least)
        for y in range(self.stirred.shape[0]):
            is_free = &self.knots.is_free[self.place(y).first]
            self.stirred[y] = is_free[0] | is_free[1] | is_free[2]

    cdef void open(self, Part rows) noexcept nogil:
        self.sums[rows.index].next = self.place(rows.first).first

    cdef float* inputs(self, Part rows, int y) noexcept nogil:
        """Room for a row of weights, and then one of weighted residuals."""
        cdef Place* place = self.place(y)
        cdef Batch* batch = &self.batches[rows.index]
        cdef int k
        if batch.count == BATCH or batch.place.first != place.first:
            self.add_batch(rows)
        for k in range(3):
            batch.place.shares[k] += place.shares[k]
        batch.place.first, batch.count = place.first, batch.count + 1
        return batch.rows[batch.count - 1]

    cdef void add_batch(self, Part rows) noexcept nogil:
        cdef Batch* batch = &self.batches[rows.index]
        cdef Ring* sums = &self.sums[rows.index]
        cdef int k, first = batch.place.first
        if not batch.count:
            return
        for k in range(3):
            batch.place.shares[k] /= batch.count
        self.narrow_until(rows, first)
        share_rows(2 * self.stride, batch.rows[0], batch.rows[1] if batch.count > 1 else self.nothing,
                   batch.rows[2] if batch.count > 2 else self.nothing, batch.place, self.in_ring(sums, first),
                   self.in_ring(sums, first + 1), self.in_ring(sums, first + 2))
        batch.place.shares, batch.count = [0, 0, 0], 0

    cdef void collect(self, Part rows) noexcept nogil:
        self.add_batch(rows)
        if rows.first < rows.stop:
            self.narrow_until(rows, self.place(rows.stop - 1).first + 3)

    cdef inline void narrow_until(self, Part rows, int stop) noexcept nogil:
        cdef Ring* ring = &self.sums[rows.index]
        cdef float* sums
        cdef float* out
        while ring.next < stop:
            sums = self.in_ring(ring, ring.next)
            out = self.collected[rows.index] + ring.next * self.knots.stride
            if self.knots.is_free[ring.next]:
                self.narrow(sums, out)
            memset(sums, 0, 2 * self.stride * sizeof(float))
            ring.next += 1

    cdef float solve(self, float reach) noexcept nogil:
        """Move the knots by a STEP. Return its largest size."""
        cdef int i, k, n = self.knots.stride
        self.knots.clear(PULL)
        for i in range(self.knots.n_down):
            if self.knots.is_free[i]:
                memset(self.knots.row(WEIGHT, i), 0, n * sizeof(float))
                for k in range(MOST_PARTS):
                    add_values(n, self.knots.row(WEIGHT, i), self.collected[k] + i * n, 1)
                    add_values(n, self.knots.row(PULL, i), self.collected[k] + self.knots.n + i * n, 1)
        return self.knots.relax(reach)

    cdef void narrow(self, float* sums, float* out) noexcept nogil:
        """Weights and residuals side by side, so that neither waits for its own additions."""
        cdef float* spline = self.splines
        cdef float* under
        cdef int knot, extent = self.extent
        for knot in range(self.knots.n_across):
            under = sums + self.starts[max(knot - 2, 0)]
            two_dots(extent, spline, under, under + self.stride, out + knot, out + self.knots.n + knot)
            spline += extent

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
