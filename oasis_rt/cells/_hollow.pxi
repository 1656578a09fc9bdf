# A large source and a hollow in the smooth field can cancel each other, and would then grow together unseen.
# So a hollow under a lit source is counted against it, and goes into the light that shapes its footprint.

cdef float glow_around(Box window, Backdrop backdrop) noexcept nogil:
    """The mean of the smooth field's running average along a window's rim."""
    cdef int y, x, bottom = window.top + window.height - 1, right = window.left + window.width - 1
    cdef float glow = 0
    for y in range(window.top, bottom + 1):
        glow += backdrop.glow(y, window.left, True) + backdrop.glow(y, right, True)
    for x in range(window.left, right + 1):
        glow += backdrop.glow(window.top, x, True) + backdrop.glow(bottom, x, True)
    return glow / (2 * (window.height + window.width))


cdef inline float glow_above(float rim, Backdrop backdrop, int y, int x) noexcept nogil:
    """In noise units."""
    return (backdrop.glow(y, x, True) - rim) * backdrop.per_noise(y, x)


cdef float glow_under(Footprint* f, Backdrop backdrop, float rim) noexcept nogil:
    """As an amplitude of the footprint."""
    cdef int y, x
    cdef float amplitude = 0
    for y in range(f.support.top, f.support.top + f.support.height):
        for x in range(f.support.left, f.support.left + f.support.width):
            amplitude += whitened_at(f, y, x)[0] * glow_above(rim, backdrop, y, x)
    return amplitude


cdef void gather_glow(Footprint* f, Backdrop backdrop, float rim, int stride, float weight) noexcept nogil:
    cdef float* light = f.light
    cdef float scale = weight * f.gain
    cdef int y, x
    for y in range(f.window.top, f.window.top + f.window.height):
        for x in range(f.window.left, f.window.left + f.window.width):
            light[0] += scale * glow_above(rim, backdrop, y, x) / backdrop.precision_bins[y * stride + x]
            light += 1
