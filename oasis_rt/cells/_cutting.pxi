# Cut one source out of a noisy image of it, and judge whether it is a cell body.

cdef double REACH = 3, DENDRITE_REACH = 6  # cell diameters within which a footprint must lie
cdef double EDGE = 0.25  # share of a source's height at which it ends
cdef double PEDESTAL = 0.15  # share of it that is taken off, as a broad halo could be traded with the field
cdef double SADDLE = 0.75  # two summits are one source if the ground between them stays above this share
cdef double DETAIL_EVIDENCE = 400  # at which the finest detail of a footprint is half signal, half noise

cdef double SMALLEST = 0.67  # a cell body's diameter, over the usual one in its field
cdef double LARGEST = 2.4  # the same, over the one that the user gave
cdef double SMALLEST_DENDRITE = 0.5  # the same, for the disc with a dendrite's area
cdef double USUAL = 1.07  # the size of an outline, if the user's diameter is right ...
cdef double LEAST_USUAL = 0.8, MOST_USUAL = 1.2  # ... and if not
cdef double SIZE_MEMORY = 50  # outlines
cdef double MOST_ELONGATED = 2  # its length over its width
cdef double SOLID = 0.87  # its area over that of the ellipse with the same moments

LEAST_SOLID = SOLID


cdef class Cutter:
    cdef readonly double cell_diameter
    cdef readonly int reach
    cdef bint keep_dendrites
    cdef float[::1] fine_taps, coarse_taps
    cdef double usual_size

    def __init__(self, double cell_diameter, *, bint keep_dendrites):
        self.cell_diameter, self.keep_dendrites, self.usual_size = cell_diameter, keep_dendrites, USUAL
        self.reach = <int>ceil((DENDRITE_REACH if keep_dendrites else REACH) * cell_diameter)
        fine, coarse = gaussian_taps(0.7), gaussian_taps(cell_diameter / 5)
        self.fine_taps, self.coarse_taps = fine / fine.sum(), coarse / coarse.sum()

    def cut(self, Profile image not None, double evidence, start):
        return self.cut_out(image, 1, evidence, EDGE, start[0], start[1])

    cdef Profile cut_out(self, Profile image, double scale, double evidence, double edge, double row,
                         double column):
        """Times `scale`, the image has a noise of 1 / sqrt(evidence) a bin."""
        cdef int height = image.box.height, width = image.box.width, n = height * width, i, top
        cdef Profile result = blank(image.box), scratch = blank(Box(0, 0, 1, 3 * n + line_room(width)))
        cdef float* out = result.bins
        cdef float* fine = scratch.bins
        cdef float* coarse = fine + n
        cdef float detail = evidence / (evidence + DETAIL_EVIDENCE), peak, level, power = 0
        smooth(image, self.fine_taps, coarse + n, fine)
        smooth(image, self.coarse_taps, coarse + n, coarse)
        top = summit(coarse, height, width, min(max(lrint(row) - image.box.top, 0), height - 1),
                     min(max(lrint(column) - image.box.left, 0), width - 1))
        peak = coarse[top]
        if not peak > 0:
            return None
        level = max(edge * max(peak, fine[top]), 0.5 / sqrt(evidence) / scale)
        for i in range(n):
            fine[i] += detail * (image.bins[i] - fine[i])
        fill_hill(fine, coarse, height, width, top, level, SADDLE * peak, <int*>(coarse + n), out)
        for i in range(n):
            if out[i]:
                out[i] = larger(out[i] / peak - PEDESTAL, 0)
                power += out[i] * out[i]
        if not power:
            return None
        power = 1 / sqrtf(power)
        for i in range(n):
            out[i] *= power
        return result

    cpdef Shape measure(self, Profile profile):
        return shape_of(profile, self.cell_diameter)

    cpdef double likeness(self, Shape shape) noexcept:
        if self.keep_dendrites:
            return 1 / (1 + eighth_power(SMALLEST_DENDRITE / shape.size))
        return 1 / (
            1 + eighth_power(SMALLEST * self.usual_size / shape.size) + eighth_power(shape.size / LARGEST)
            + eighth_power(shape.elongation / MOST_ELONGATED)
            + eighth_power(SOLID / shape.solidity) ** 2  # solidity varies far less than the others
        )

    cdef void learn_size(self, Shape cell) noexcept:
        """The user's diameter is a guess, and what is too small for a cell depends on the real ones."""
        cdef double size = self.usual_size + (cell.size - self.usual_size) / SIZE_MEMORY
        self.usual_size = clamp(size, LEAST_USUAL, MOST_USUAL)


cdef inline double eighth_power(double value) noexcept:
    return ((value**2) ** 2) ** 2


cdef inline void smooth(Profile image, float[::1] taps, float* scratch, float* out) noexcept:
    correlate(image.bins, image.box.height, image.box.width, &taps[0], taps.shape[0] // 2, 1, scratch, out,
              Part(0, 0, image.box.height))


cdef void fill_hill(float* fine, float* coarse, int height, int width, int top, float level, float saddle,
                    int* stack, float* out) noexcept nogil:
    """Copy the values of `fine` above `level` on the hill of `coarse` whose summit is `top`.

    The hill grows downwards. It may climb again only from ground higher than `saddle`, so a ring is
    one hill, and two cells with a valley between them are two.
    """
    cdef int n = 1, side, here, there, i, j
    stack[0] = top
    while n:
        n -= 1
        here = stack[n]
        for side in range(4):
            i, j = here // width + (side == 0) - (side == 1), here % width + (side == 2) - (side == 3)
            there = i * width + j
            if not (0 <= i < height and 0 <= j < width) or out[there] or fine[there] <= level:
                continue
            if coarse[there] <= coarse[here] or coarse[here] >= saddle:
                out[there], stack[n] = fine[there], there
                n += 1
