# Rectangles of bins, and the peaks within them.

cdef struct Box:
    int top, left, height, width


cdef inline Box intersection(Box a, Box b) noexcept nogil:
    cdef int top = max(a.top, b.top), left = max(a.left, b.left)
    return Box(top, left, min(a.top + a.height, b.top + b.height) - top,
               min(a.left + a.width, b.left + b.width) - left)


cdef inline bint touch(Box a, Box b) noexcept nogil:
    return (a.top < b.top + b.height and b.top < a.top + a.height and a.left < b.left + b.width
            and b.left < a.left + a.width and a.height > 0 and b.height > 0)


cdef inline bint contains(Box outer, Box inner) noexcept nogil:
    return ((outer.top <= inner.top) & (inner.top + inner.height <= outer.top + outer.height)
            & (outer.left <= inner.left) & (inner.left + inner.width <= outer.left + outer.width))


cdef Box bounding_box(float* weights, int height, int width) noexcept nogil:
    cdef int y, x, top = height, left = width, bottom = 0, right = 0
    for y in range(height):
        for x in range(width):
            if weights[y * width + x] > 0:
                top, left, bottom, right = min(top, y), min(left, x), max(bottom, y + 1), max(right, x + 1)
    return Box(top, left, bottom - top, right - left) if bottom else Box(0, 0, 0, 0)


cdef int summit(float* image, int height, int width, int y, int x) noexcept nogil:
    """The index of the local maximum that is reached by always stepping to the highest neighbour."""
    cdef int i, j, from_y = -1, from_x = -1
    while y != from_y or x != from_x:
        from_y, from_x = y, x
        for i in range(max(from_y - 1, 0), min(from_y + 2, height)):
            for j in range(max(from_x - 1, 0), min(from_x + 2, width)):
                if image[i * width + j] > image[y * width + x]:
                    y, x = i, j
    return y * width + x
