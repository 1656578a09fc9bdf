# A small image of one source, and its place on the grid.

cdef object zeros = np.zeros, float32 = np.dtype(np.float32)


cdef inline Box box_around(double row, double column, int height, int width, int rows, int columns) noexcept:
    """The box of this size that is nearest to being centred, and lies within so many rows and columns."""
    height, width = min(height, rows), min(width, columns)
    return Box(min(max(lrint(row - (height - 1) / 2.0), 0), rows - height),
               min(max(lrint(column - (width - 1) / 2.0), 0), columns - width), height, width)


cdef window_of(Box box):
    return Window(box.top, box.left, box.height, box.width)


cdef Box box_of(window) except *:
    return Box(window[0], window[1], window[2], window[3])


def window_around(centre, size, shape):
    return window_of(box_around(centre[0], centre[1], size[0], size[1], shape[0], shape[1]))


cdef class Profile:
    cdef readonly object values
    cdef Box box
    cdef float* bins
    cdef Box support  # of the positive values, within the box; a height of 0 until it is asked for

    def __init__(self, values, window):
        self.hold(np.ascontiguousarray(values, float32), box_of(window))
        if self.values.shape != (self.box.height, self.box.width):
            raise ValueError(f"values of shape {self.values.shape} do not fill {window}")

    def __reduce__(self):
        return Profile, (self.values, self.window)

    cdef Profile hold(self, values, Box box):
        self.values, self.bins, self.box = values, <float*>data_of(values), box
        return self

    @property
    def window(self):
        return window_of(self.box)

    def within(self, window):
        return self.moved(box_of(window)).values

    def moved_to(self, window):
        return self.moved(box_of(window))

    cdef Profile moved(self, Box box):
        cdef Profile moved = blank(box)
        moved.add(self, 1)
        return moved

    cpdef Profile normalised(self):
        cdef Profile result = blank(self.box)
        cdef float norm = sqrt(inner(self, self))
        cdef int i
        for i in range(self.size()):
            result.bins[i] = self.bins[i] / norm
        return result

    cdef inline int size(self) noexcept:
        return self.box.height * self.box.width

    cdef inline float* at(self, int y, int x) noexcept:
        """By the grid's rows and columns."""
        return self.bins + (y - self.box.top) * self.box.width + x - self.box.left

    cdef Box lit(self) noexcept:
        """The support, on the grid. It is remembered, so the values must be final."""
        if not self.support.height:
            self.support = bounding_box(self.bins, self.box.height, self.box.width)
            self.support.top += self.box.top
            self.support.left += self.box.left
        return self.support

    cdef void add(self, Profile other, float scale) noexcept:
        cdef Box shared = intersection(self.box, other.box)
        cdef int y
        for y in range(shared.top, shared.top + shared.height if shared.width > 0 else 0):
            add_values(shared.width, self.at(y, shared.left), other.at(y, shared.left), scale)

    cdef Profile times(self, float scale):
        cdef Profile result = blank(self.box)
        result.add(self, scale)
        return result

    def enlarged(self, int size, frame_shape):
        cdef Box lit = self.lit(), own = self.box
        cdef int spill = size // 2  # pixels beyond a bin that have a share of it
        cdef int rows = frame_shape[0], columns = frame_shape[1], y, x
        cdef Box area = intersection(
            Box(lit.top * size - spill, lit.left * size - spill, lit.height * size + 2 * spill,
                lit.width * size + 2 * spill),
            intersection(Box(own.top * size, own.left * size, own.height * size, own.width * size),
                         Box(0, 0, rows, columns)),
        )
        cdef Profile pixels = blank(area)
        cdef Between down, across
        cdef float peak = 0
        cdef float* out
        for x in range(area.left, area.left + area.width):
            across, out = between_bins(x - own.left * size, size, own.width), pixels.at(area.top, x)
            for y in range(area.height):
                down = between_bins(area.top + y - own.top * size, size, own.height)
                out[y * area.width] = (
                    (ONE - down.share) * interpolated(self.bins + down.first * own.width, across)
                    + down.share * interpolated(self.bins + down.second * own.width, across)
                )
                peak = larger(out[y * area.width], peak)
        for x in range(pixels.size()):
            pixels.bins[x] /= peak
        pixels.values.setflags(False)
        return pixels.values, (area.top, area.left)


cdef Profile blank(Box box):
    return (<Profile>Profile.__new__(Profile)).hold(zeros((box.height, box.width), float32), box)


cdef double inner(Profile a, Profile b) noexcept:
    """Not NumPy's: its last bits depend on the processor, and discovery magnifies them into other cells."""
    cdef Box shared = intersection(a.box, b.box)
    cdef double product = 0, in_row
    cdef int y, x
    for y in range(shared.top, shared.top + shared.height):
        in_row = 0
        for x in range(shared.left, shared.left + shared.width):
            in_row += a.at(y, x)[0] * b.at(y, x)[0]
        product += in_row
    return product


cdef struct Between:  # where a pixel's centre lies among the bins'
    int first, second
    float share  # of the second


cdef inline Between between_bins(int pixel, int size, int n_bins) noexcept:
    cdef float at = smaller(larger((pixel + HALF) * (ONE / size) - HALF, 0), n_bins - 1)
    return Between(<int>at, min(<int>at + 1, n_bins - 1), at - <int>at)


cdef inline float interpolated(float* row, Between at) noexcept:
    return (ONE - at.share) * row[at.first] + at.share * row[at.second]
