# The outline of a source, whatever lies within it: a ring with a bright spot is as good as a disc.

cdef double CEILING = 0.75  # share of its typical weight at which a footprint is cut off, for its outline


cdef class Shape:
    cdef double row, column
    cdef readonly double size, elongation, solidity

    def __init__(self, centre, double size, double elongation, double solidity):
        self.row, self.column = centre
        self.size, self.elongation, self.solidity = size, elongation, solidity

    def __reduce__(self):
        return Shape, (self.centre, self.size, self.elongation, self.solidity)

    @property
    def centre(self):
        return self.row, self.column


cdef Shape shape_of(Profile profile, double cell_diameter):
    cdef Profile outline = filled(profile)
    cdef Shape shape = Shape.__new__(Shape)
    cdef double v, mass = 0, energy = 0, my = 0, mx = 0, yy = 0, xx = 0, xy = 0
    cdef int y, x
    for y in range(outline.box.height):
        for x in range(outline.box.width):
            v = outline.bins[y * outline.box.width + x]
            mass, energy, my, mx = mass + v, energy + v * v, my + v * y, mx + v * x
            yy, xx, xy = yy + v * y * y, xx + v * x * x, xy + v * x * y
    my, mx = my / mass, mx / mass
    yy, xx = yy / mass - my * my + 1.0 / 12, xx / mass - mx * mx + 1.0 / 12  # a bin has width too
    cdef double area = mass * mass / energy, gap = hypot((yy - xx) / 2, xy / mass - mx * my)
    cdef double length = sqrt((yy + xx) / 2 + gap), width = sqrt((yy + xx) / 2 - gap)
    shape.row, shape.column = outline.box.top + my, outline.box.left + mx
    shape.size, shape.elongation = sqrt(4 * area / M_PI) / cell_diameter, length / width
    shape.solidity = area / (4 * M_PI * length * width)
    return shape


cdef Profile filled(Profile profile):
    """Cut off at the ceiling, and with every enclosed dip filled to its rim."""
    cdef Box box = profile.lit()
    cdef Profile outline = blank(box)
    cdef int stride = profile.box.width, height = box.height, width = box.width, last = height - 1, y, x
    cdef float* values = profile.at(box.top, box.left)
    cdef float* out = outline.bins
    cdef double mass = 0, energy = 0
    for y in range(height):
        for x in range(width):
            mass, energy = mass + values[y * stride + x], energy + squared(values[y * stride + x])
    for x in range(height * width):
        out[x] = CEILING * energy / mass
    for y in range(height):
        lower_to_rim(values + y * stride, 1, out + y * width, 1, width)
        lower_to_rim(values + y * stride + width - 1, -1, out + y * width + width - 1, -1, width)
    for x in range(width):
        lower_to_rim(values + x, stride, out + x, width, height)
        lower_to_rim(values + last * stride + x, -stride, out + last * width + x, -width, height)
    return outline


cdef inline void lower_to_rim(float* values, int step, float* out, int out_step, int n) noexcept nogil:
    cdef int i
    cdef float rim = 0
    for i in range(n):
        rim = larger(rim, values[i * step])
        out[i * out_step] = smaller(out[i * out_step], rim)
