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


cdef inline void blend_rows(int n, Row out, Row first, Row second, Row third, float* shares,
                            float offset) noexcept nogil:
    cdef int x
    cdef float a = shares[0], b = shares[1], c = shares[2]
    for x in range(n):
        out[x] = (a * first[x] + b * second[x]) + (c * third[x] + offset)


cdef inline void share_row(int n, Row values, Row first, Row second, Row third, Place place) noexcept nogil:
    cdef int x
    for x in range(n):
        first[x] += place.shares[0] * values[x]
        second[x] += place.shares[1] * values[x]
        third[x] += place.shares[2] * values[x]


cdef class Field:
    """`add` a part's rows and `collect` them; then `solve`; then `show` a plane, and `read` its rows."""

    cdef Membrane knots
    cdef unsigned char[::1] down, across
    cdef int[::1] starts  # the first column of each span between knots
    cdef list memory
    cdef float* shares  # for each span, three rows of `reach`: its columns' shares in its knots, then zeros
    cdef float* splines  # for each knot, a row of `extent`: its share in the columns from its first span on
    # Each part of the rows has its own of these.
    cdef float* sums[MOST_PARTS]  # for each row of knots: a row of weights, then one of weighted residuals
    cdef float* collected[MOST_PARTS]  # the same, narrowed to knots: all weights, then all residuals
    cdef float* wide[MOST_PARTS]  # each row of knots, interpolated to the width of the grid
    cdef float* swing[MOST_PARTS]  # the same for `show_swing`
    cdef int width, stride, n_spans, reach, extent

    def __init__(self, int height, int width, double spacing):
        spans = max(1, round(height / spacing)), max(1, round(width / spacing))
        self.knots = Membrane(spans[0] + 2, spans[1] + 2)
        self.down, self.across = places_along(height, spans[0]), places_along(width, spans[1])
        self.width, self.stride, self.n_spans = width, padded(width), spans[1]
        cdef Place* place = <Place*>&self.across[0]
        starts = np.searchsorted([place[x].first for x in range(width)], np.arange(self.n_spans + 1))
        self.starts, self.reach = starts.astype(np.intc), padded(np.diff(starts).max())
        firsts, stops = np.append([0, 0], starts[:self.n_spans]), np.append(starts[1:], [width, width])
        self.extent = padded((stops - firsts).max())
        shares, = planes(1, (3 * self.n_spans, self.reach))
        splines, = planes(1, (self.n_spans + 2, self.extent))
        for x in range(width):
            span = place[x].first
            for k in range(3):
                shares[3 * span + k, x - starts[span]] = place[x].shares[k]
                splines[span + k, x - firsts[span + k]] = place[x].shares[k]
        # A spare row, since spans and splines are read and written to their whole length.
        rooms = planes(2 * MOST_PARTS, (self.knots.n_down + 1, 2 * self.stride))
        collected = planes(MOST_PARTS, (2, self.knots.n))
        self.memory = [shares, splines, rooms, collected]
        self.shares, self.splines = start_of(shares), start_of(splines)
        for k in range(MOST_PARTS):
            self.sums[k], self.collected[k] = start_of(rooms[2 * k]), start_of(collected[k])
            self.wide[k] = start_of(rooms[2 * k + 1])
            self.swing[k] = self.wide[k] + (self.knots.n_down + 1) * self.stride

    cdef inline Run knot_rows(self, Part rows) noexcept nogil:
        cdef Place* places = <Place*>&self.down[0]
        if rows.first == rows.stop:
            return Run(0, 0)
        return Run(places[rows.first].first, places[rows.stop - 1].first + 3)

    cdef void add(self, Part rows, int y, float* weights_and_pulls) noexcept nogil:
        cdef Place place = (<Place*>&self.down[0])[y]
        cdef int n = 2 * self.stride
        cdef float* sums = self.sums[rows.index] + place.first * n
        share_row(n, weights_and_pulls, sums, sums + n, sums + 2 * n, place)

    cdef void collect(self, Part rows) noexcept nogil:
        cdef Run own = self.knot_rows(rows)
        cdef float* sums = self.sums[rows.index] + 2 * own.first * self.stride
        cdef float* out
        cdef int i
        for i in range(own.stop - own.first):
            out = self.collected[rows.index] + (own.first + i) * self.knots.stride
            self.narrow(sums + 2 * i * self.stride, out)
            self.narrow(sums + (2 * i + 1) * self.stride, out + self.knots.n)
        memset(sums, 0, 2 * (own.stop - own.first) * self.stride * sizeof(float))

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
        cdef float lanes[LANES]
        cdef float* spline = self.splines
        cdef int* starts = &self.starts[0]
        cdef int knot, i, extent = self.extent
        for knot in range(self.knots.n_across):
            memset(lanes, 0, sizeof(lanes))
            for i in range(extent // LANES):
                add_products(lanes, spline + i * LANES, row + starts[max(knot - 2, 0)] + i * LANES)
            out[knot], spline = total(lanes), spline + extent

    cdef void show(self, Part rows, int plane) noexcept nogil:
        """Choose what `read` gives: the last STEP, or the VALUE of the field."""
        self.widen(plane, self.knot_rows(rows), self.wide[rows.index])

    cdef void show_swing(self, Part rows) noexcept nogil:
        """After the knots' `find_swing`."""
        self.widen(SPARE, self.knot_rows(rows), self.swing[rows.index])

    cdef void widen(self, int plane, Run rows, float* out) noexcept nogil:
        """The zeros that a span writes beyond its end are overwritten by the next."""
        cdef int row, span, i, reach = self.reach, n_spans = self.n_spans
        cdef int* starts = &self.starts[0]
        cdef float* shares
        cdef float* knots
        out += rows.first * self.stride
        for row in range(rows.first, rows.stop):
            shares, knots = self.shares, self.knots.row(plane, row)
            for span in range(n_spans):
                for i in range(reach // LANES):
                    blend_lanes(out + starts[span] + i * LANES, shares + i * LANES, reach, knots + span)
                shares += 3 * reach
            out += self.stride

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

    cdef inline void read(self, Part rows, int y, float* out, float offset=0) noexcept nogil:
        self.blend(self.wide[rows.index], y, out, offset)

    cdef inline void read_swing(self, Part rows, int y, float* out) noexcept nogil:
        self.blend(self.swing[rows.index], y, out, 0)

    cdef void blend(self, float* wide, int y, float* out, float offset) noexcept nogil:
        cdef Place* place = <Place*>&self.down[0] + y
        wide += place.first * self.stride
        blend_rows(self.stride, out, wide, wide + self.stride, wide + 2 * self.stride, place.shares, offset)
