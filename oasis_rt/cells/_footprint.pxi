# One footprint, cropped to its bounding box.

cdef struct Link:  # to a footprint whose support meets this one's
    int slot
    float product  # of the two, whitened


cdef struct Footprint:
    Box box  # the support, grown to whole lanes across and at least as many rows
    float* whitened  # in the box: weights / noise, with unit norm if no bin is missing
    float visible  # squared norm of `whitened`
    int n_links
    Link* links  # by rising slot
    Box support  # tight; a height of 0 marks an empty slot
    bint is_current  # `whitened` was made from these weights, and with no bin missing
    bint has_changed  # ... since its links were measured
    float gain  # norm of weights / noise: the amplitude, in noise units, of one unit of `weights`
    float* weights
    float* memory  # holds both, if they are too large for the slot's shelves
    Link* more_links  # holds the links, if they are too many for theirs
    Box window  # where `light` lies; it contains the support
    float* light  # what looks have gathered


cdef inline float* whitened_at(Footprint* f, int y, int x) noexcept nogil:
    return f.whitened + (y - f.box.top) * f.box.width + (x - f.box.left)


cdef Box whole_core(Run* whole, int height, int width) noexcept nogil:
    """A box in which no bin is missing. It is empty if one is missing far from the edges."""
    cdef int top = 0, left = 0, y
    while whole and top < height and not whole[top].stop:
        top += 1
    while whole and top < height and not whole[height - 1].stop:
        height -= 1
    for y in range(top, height if whole else 0):
        left, width = max(left, whole[y].first), min(width, whole[y].stop)
    return Box(top, left, height - top, width - left)


cdef inline bint is_whole(Footprint* f, Run* whole) noexcept nogil:
    cdef int y, right = f.support.left + f.support.width
    cdef bint seen = True
    for y in range(f.support.top, f.support.top + f.support.height if whole else 0):
        seen &= (whole[y].first <= f.support.left) & (right <= whole[y].stop)
    return seen


cdef void whiten(Footprint* f, float* image, float* precision, int stride) noexcept nogil:
    cdef float whole[LANES]
    cdef float seen[LANES]
    cdef int y, i, at, offset = f.box.top * stride + f.box.left
    cdef float scale
    memset(whole, 0, sizeof(whole))
    memset(seen, 0, sizeof(seen))
    for y in range(f.box.height):
        for i in range(f.box.width // LANES):
            at = y * f.box.width + i * LANES
            multiply(f.whitened + at, f.weights + at, precision + offset + y * stride + i * LANES)
            add_products(whole, f.whitened + at, f.whitened + at)
    f.gain = sqrtf(larger(total(whole), 1e-37))
    scale = 1 / f.gain
    for y in range(f.box.height):
        for i in range(f.box.width // LANES):
            at = y * f.box.width + i * LANES
            scale_where_seen(f.whitened + at, image + offset + y * stride + i * LANES, scale)
            add_products(seen, f.whitened + at, f.whitened + at)
    f.visible = total(seen)


cdef inline float project_box(int height, int width, float* whitened, float* image,
                              int stride) noexcept nogil:
    cdef float lanes[LANES]
    cdef int y, i
    memset(lanes, 0, sizeof(lanes))
    for i in range(width // LANES):
        for y in range(height):
            add_products(lanes, whitened + y * width + i * LANES, image + y * stride + i * LANES)
    return total(lanes)


cdef inline void paint_box(int height, int width, float* whitened, float* image, int stride,
                           float amplitude) noexcept nogil:
    cdef int y, i
    for i in range(width // LANES):
        for y in range(height):
            add_scaled(image + y * stride + i * LANES, whitened + y * width + i * LANES, amplitude)


cdef inline bint is_usual(Footprint* f) noexcept nogil:
    """Most boxes are one square of lanes, for which the loops unroll."""
    return f.box.height == LANES and f.box.width == LANES


cdef inline float project(Footprint* f, float* image, int stride) noexcept nogil:
    image += f.box.top * stride + f.box.left
    if is_usual(f):
        return project_box(LANES, LANES, f.whitened, image, stride)
    return project_box(f.box.height, f.box.width, f.whitened, image, stride)


cdef inline void paint(Footprint* f, float* image, int stride, float amplitude) noexcept nogil:
    image += f.box.top * stride + f.box.left
    if is_usual(f):
        paint_box(LANES, LANES, f.whitened, image, stride, amplitude)
    else:
        paint_box(f.box.height, f.box.width, f.whitened, image, stride, amplitude)


cdef inline void add_unwhitened(int n, Row out, Row values, Row precision, float scale) noexcept nogil:
    cdef int i
    for i in range(n):
        out[i] += scale * values[i] / precision[i]


cdef void gather_light(Footprint* f, float* residual, float* precision, int stride, float amplitude,
                       float weight) noexcept nogil:
    """Add the residual and the footprint's own part of the image to its light, in units of `weights`."""
    cdef Box window = f.window, support = f.support
    cdef int y, at
    for y in range(window.height):
        at = (window.top + y) * stride + window.left
        add_unwhitened(window.width, f.light + y * window.width, residual + at, precision + at,
                       weight * f.gain)
    for y in range(support.height):
        at = (support.top - window.top + y) * window.width + support.left - window.left
        add_values(support.width, f.light + at, f.weights + y * f.box.width + support.left - f.box.left,
                   weight * amplitude)


cdef struct Resting:  # in the units of the image
    double level  # the mean of the bins under a footprint, by its weights; NaN if none has been seen
    double unit  # the change in that for an amplitude of 1


cdef Resting resting_light(Footprint* f, float* baseline, float* precision, int stride,
                           float mass) noexcept nogil:
    cdef float sums[4][LANES]  # of light, of weights that are seen, of squared whitened weights; and spare
    cdef float* weights = f.weights
    cdef int y, i, at
    memset(sums, 0, sizeof(sums))
    for y in range(f.box.top, f.box.top + f.box.height):
        for i in range(f.box.width // LANES):
            at = y * stride + f.box.left + i * LANES
            add_where_seen(sums[0], sums[1], weights, baseline + at)
            multiply(sums[3], weights, precision + at)
            add_products(sums[2], sums[3], sums[3])
            weights += LANES
    # An amplitude of 1 is the weights, which have unit norm, over the norm that they have when whitened.
    return Resting(total(sums[0]) / total(sums[1]), 1 / (mass * sqrtf(total(sums[2]))))


cdef float inner_product(Footprint* a, Footprint* b) noexcept nogil:
    cdef Box shared = intersection(a.support, b.support)
    cdef int y, x
    cdef float product = 0
    for y in range(shared.top, shared.top + shared.height):
        for x in range(shared.left, shared.left + shared.width):
            product += whitened_at(a, y, x)[0] * whitened_at(b, y, x)[0]
    return product
