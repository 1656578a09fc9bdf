# Constant padding, as another tool's registration or a mask leaves it: runs of a corner's value, from the
# ends of rows. Photon counts have runs of zeros too, but there the value stays common after a run has ended.

cdef enum:
    SHORTEST_PADDING = 8  # pixels along an edge, from a corner
    BEYOND = 16  # pixels after a run, which show how common its value is there
    PADDING_SURPRISE = 30  # minus the logarithm of the chance of the longest run


cdef Py_ssize_t run_length(
    Frame* frame, double value, Py_ssize_t y, Py_ssize_t x, int down, int right
) noexcept nogil:
    """Along a row or a column, from one of its ends."""
    cdef Py_ssize_t n = 0, size = frame.height if down else frame.width
    while n < size and pixel_at(frame, y + n * down, x + n * right) == value:
        n += 1
    return n


cdef void find_padding(Frame* frame, Span* extents) noexcept nogil:
    cdef Py_ssize_t y, x, longest
    cdef double value, refuted = NAN
    cdef int corner
    for corner in range(4):
        y, x = corner // 2 * (frame.height - 1), corner % 2 * (frame.width - 1)
        value = pixel_at(frame, y, x)
        if value == refuted:
            continue
        longest = run_length(frame, value, y, x, -1 if y else 1, 0)
        longest = max(longest, run_length(frame, value, y, x, 0, -1 if x else 1))
        if longest < SHORTEST_PADDING:
            continue
        if -longest * log(trim_rows(frame, value, extents)) > PADDING_SURPRISE:
            frame.columns = extents
            while not extents[<Py_ssize_t>frame.rows.start].end:
                frame.rows.start += 1
            while not extents[<Py_ssize_t>frame.rows.end - 1].end:
                frame.rows.end -= 1
            return
        refuted = value


cdef double trim_rows(Frame* frame, double value, Span* extents) noexcept nogil:
    """Take runs of `value` off both ends of each row. Returns how common it is just beyond the long ones.

    A value that fills half of the frame is the image's own background, and counts as certain.
    """
    cdef Py_ssize_t width = frame.width, in_view = 0, y, k, left, right
    cdef double equal = 1, seen = 1
    for y in range(frame.height):
        left = run_length(frame, value, y, 0, 0, 1)
        if left == width:
            extents[y] = Span(0, 0)
            continue
        right = run_length(frame, value, y, width - 1, 0, -1)
        extents[y] = Span(left, width - right)
        in_view += width - left - right
        for k in range(1, min(BEYOND + 1, width - left - right)):
            equal += (1 + left) * (pixel_at(frame, y, left + k) == value)
            equal += (1 + right) * (pixel_at(frame, y, width - 1 - right - k) == value)
            seen += 2 + left + right
    return equal / seen if 2 * in_view > frame.height * width else 1
