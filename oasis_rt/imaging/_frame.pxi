# Raw frames of any pixel type. Only this file is compiled once per type.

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


cdef class Source:
    """An image, and which part of it is in view."""

    cdef Frame frame
    cdef object array
    cdef double[:, ::1] extents

    def __init__(self, array):
        self.array, self.frame = array, frame_of(array)

    def leave_out_padding(self, double[:, ::1] extents):
        self.extents = extents
        with nogil:
            find_padding(&self.frame, <Span*>&extents[0, 0])


cdef extern from *:
    """
    #if defined(__GNUC__)
    #define prefetch(address) __builtin_prefetch(address, 0, 2)
    #else
    #define prefetch(address) ((void)0)
    #endif
    """
    void prefetch(const void* address) noexcept nogil


cdef inline void prefetch_rows(Frame* frame, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
    """A new frame is in no cache, and the processor does not foresee several rows being read at once."""
    cdef Py_ssize_t at = first * frame.row_bytes, stop = min(first + count, frame.height) * frame.row_bytes
    while at < stop:
        prefetch(<const char*>frame.pixels + at)
        at += 64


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


cdef void sum_rows(
    Frame* frame, Span rows, Py_ssize_t left, Py_ssize_t n, double scale, float* line
) noexcept nogil:
    """line = scale * the sum of `rows`, over `n` columns from `left`."""
    if frame.code == b"h":
        sum_typed_rows(<const int16_t*>frame.pixels + left, frame.width, rows, n, scale, line)
    elif frame.code == b"H":
        sum_typed_rows(<const uint16_t*>frame.pixels + left, frame.width, rows, n, scale, line)
    elif frame.code == b"B":
        sum_typed_rows(<const uint8_t*>frame.pixels + left, frame.width, rows, n, scale, line)
    elif frame.code == b"f":
        sum_typed_rows(<const float*>frame.pixels + left, frame.width, rows, n, scale, line)
    elif frame.code == b"d":
        sum_typed_rows(<const double*>frame.pixels + left, frame.width, rows, n, scale, line)
    else:
        sum_typed_rows(<const int32_t*>frame.pixels + left, frame.width, rows, n, scale, line)


cdef void sum_typed_rows(
    const pixel* frame, Py_ssize_t width, Span rows, Py_ssize_t n, double scale, float* line
) noexcept nogil:
    """Only the first and the last row can be partly covered."""
    cdef Py_ssize_t first = <Py_ssize_t>rows.start, last = <Py_ssize_t>ceil(rows.end) - 1, y, x
    cdef const pixel* top = frame + first * width
    cdef const pixel* bottom = frame + last * width
    cdef float whole = scale, upper = scale * share(rows, first), lower = scale * share(rows, last)
    if first == last:
        for x in range(n):
            line[x] = upper * <float>top[x]
    elif first + 1 == last:
        for x in range(n):
            line[x] = upper * <float>top[x] + lower * <float>bottom[x]
    else:
        for x in range(n):
            line[x] = upper * <float>top[x] + lower * <float>bottom[x] + whole * <float>top[width + x]
        for y in range(first + 2, last):
            for x in range(n):
                line[x] += whole * <float>frame[y * width + x]
