# Raw frames of any pixel type. Only this file is compiled once per type.

cdef object ndarray = np.ndarray

ctypedef fused pixel:
    uint8_t
    int16_t
    uint16_t
    int32_t
    float
    double

cdef struct Span:  # along one axis, in raw pixels; pixel k covers k to k + 1
    double start
    double end

cdef struct Frame:
    const void* pixels
    char code  # the pixel type, as the `struct` module spells it; int32 is "i" or "l"
    Py_ssize_t height
    Py_ssize_t width
    Py_ssize_t row_bytes
    Span rows  # those that are not all padding
    const Span* columns  # of each row, those that are not padding; NULL if there is none


cdef Frame frame_of(array) except *:
    """Valid while the caller holds `array`."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    cdef char code = view.format[strlen(view.format) - 1]
    cdef Py_ssize_t height = view.shape[0], width = view.shape[1]
    cdef Frame frame = Frame(view.buf, code, height, width, width * view.itemsize, Span(0, height), NULL)
    PyBuffer_Release(&view)
    return frame


def is_ready(array, shape):
    """As NumPy's own attributes would tell, but five times sooner when the caches are cold."""
    cdef Py_buffer view
    if type(array) is not ndarray or shape is None:
        return False
    try:
        PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)
    except ValueError:
        return False
    cdef bint is_native = strlen(view.format) == 1 and <size_t>view.buf % view.itemsize == 0 and (
        view.format[0] in b"BhHfd" or (view.format[0] in b"il" and view.itemsize == 4)
    )
    found = (view.shape[0], view.shape[1]) if view.ndim == 2 and is_native else None
    PyBuffer_Release(&view)
    return found == shape


cdef class Source:
    """One image at a time: which part of it is in view, and how it has moved."""

    cdef Frame frame
    cdef Field field
    cdef Offset offsets[MAX_STRIPS * MAX_SEGMENTS]
    cdef object array
    cdef double[:, ::1] extents

    def __init__(self, Py_ssize_t height):
        self.extents, self.field = np.empty((height, 2)), UNMOVED

    cpdef take(self, array):
        self.array, self.frame, self.field = array, frame_of(array), UNMOVED
        find_padding(&self.frame, <Span*>&self.extents[0, 0])

    def release(self):
        self.array = None

    @property
    def shifts(self):
        shifts = [(self.field.offsets[k].y, self.field.offsets[k].x) for k in range(
            self.field.strips * self.field.segments
        )]
        return np.reshape(shifts, (self.field.strips, self.field.segments, 2))


cdef scratch_for(frame_shape):
    """Two rows for each part, each wider than the frame by a vector at either end."""
    return planes(1, (2 * MOST_PARTS, padded(frame_shape[1]) + 2 * LANES))[0]


cdef inline void prefetch_ahead(Frame* frame, Py_ssize_t y, Py_ssize_t binning) noexcept nogil:
    """Of this row of bins. A new frame is in no cache, and its rows are read several at once."""
    cdef Py_ssize_t size = binning * frame.row_bytes
    if (y + 4) * binning <= frame.height:
        prefetch_bytes(<const char*>frame.pixels + (y + 3) * size, size)


cdef inline bint can_be_unusable(Frame* frame) noexcept nogil:
    return frame.code == b"f" or frame.code == b"d"


cdef inline double pixel_at(Frame* frame, Py_ssize_t y, Py_ssize_t x) noexcept nogil:
    cdef Py_ssize_t at = y * frame.width + x
    if frame.code == b"h":
        return (<const int16_t*>frame.pixels)[at]
    if frame.code == b"H":
        return (<const uint16_t*>frame.pixels)[at]
    if frame.code == b"B":
        return (<const uint8_t*>frame.pixels)[at]
    if frame.code == b"f":
        return (<const float*>frame.pixels)[at]
    if frame.code == b"d":
        return (<const double*>frame.pixels)[at]
    return (<const int32_t*>frame.pixels)[at]


cdef inline double share(Span span, Py_ssize_t k) noexcept nogil:
    return min(span.end, k + 1.0) - max(span.start, <double>k)


cdef struct Stack:  # raw rows that are summed, with their weights; only the outer two can be partly covered
    Py_ssize_t count
    float upper, inner, lower


cdef inline Stack stack_of(Span rows, double scale) noexcept nogil:
    cdef Py_ssize_t first = <Py_ssize_t>rows.start, last = <Py_ssize_t>ceil(rows.end) - 1
    return Stack(last + 1 - first, scale * share(rows, first), scale, scale * share(rows, last))


cdef void sum_rows(Frame* frame, Py_ssize_t at, Stack rows, Py_ssize_t n, Row line) noexcept nogil:
    """Over `n` columns, from the pixel with the flat index `at`."""
    if frame.code == b"h":
        sum_typed_rows(<const int16_t*>frame.pixels + at, frame.width, rows, n, line)
    elif frame.code == b"H":
        sum_typed_rows(<const uint16_t*>frame.pixels + at, frame.width, rows, n, line)
    elif frame.code == b"B":
        sum_typed_rows(<const uint8_t*>frame.pixels + at, frame.width, rows, n, line)
    elif frame.code == b"f":
        sum_typed_rows(<const float*>frame.pixels + at, frame.width, rows, n, line)
    elif frame.code == b"d":
        sum_typed_rows(<const double*>frame.pixels + at, frame.width, rows, n, line)
    else:
        sum_typed_rows(<const int32_t*>frame.pixels + at, frame.width, rows, n, line)


cdef inline void sum_typed_rows(
    const pixel* top, Py_ssize_t width, Stack rows, Py_ssize_t n, Row line
) noexcept nogil:
    cdef const pixel* bottom = top + (rows.count - 1) * width
    cdef float upper = rows.upper, inner = rows.inner, lower = rows.lower
    cdef Py_ssize_t y, x
    if pixel is int16_t or pixel is uint16_t or pixel is uint8_t:
        if upper == inner == lower and 2 <= rows.count <= 4:
            sum_whole_rows(top, width, rows, n, line)
            return
    if rows.count == 1:
        for x in range(n):
            line[x] = upper * <float>top[x]
    elif rows.count == 2:
        for x in range(n):
            line[x] = upper * <float>top[x] + lower * <float>bottom[x]
    else:
        for x in range(n):
            line[x] = upper * <float>top[x] + lower * <float>bottom[x] + inner * <float>top[width + x]
        for y in range(2, rows.count - 1):
            for x in range(n):
                line[x] += inner * <float>top[y * width + x]


cdef inline void sum_whole_rows(
    const pixel* top, Py_ssize_t width, Stack rows, Py_ssize_t n, Row line
) noexcept nogil:
    """As whole numbers, with one conversion for all rows."""
    cdef Py_ssize_t x
    if rows.count == 2:
        for x in range(n):
            line[x] = rows.inner * <float>(top[x] + top[width + x])
    elif rows.count == 3:
        for x in range(n):
            line[x] = rows.inner * <float>(top[x] + top[width + x] + top[2 * width + x])
    else:
        for x in range(n):
            line[x] = rows.inner * <float>(top[x] + top[width + x] + top[2 * width + x] + top[3 * width + x])
