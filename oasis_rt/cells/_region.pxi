# Small images of one source: cutting it out, measuring it, and comparing it with another.

cdef double CEILING = 0.75  # share of its typical weight at which a footprint is cut off, for its outline
cdef double PEDESTAL = 0.15  # share of it that is taken off, as a broad halo could be traded with the field
cdef double SADDLE = 0.75  # two summits are one source if the ground between them stays above this share
cdef double DETAIL_EVIDENCE = 400  # at which the finest detail of a footprint is half signal, half noise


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


def cut_out(image, double scale, double evidence, double edge, int y, int x, fine_taps, coarse_taps):
    cdef int height = image.shape[0], width = image.shape[1], n = height * width, i, top
    result, scratch = np.zeros((height, width), np.float32), np.empty(3 * n + line_room(width), np.float32)
    cdef float* values = start_of(image)
    cdef float* out = start_of(result)
    cdef float* fine = start_of(scratch)
    cdef float* coarse = fine + n
    cdef Part rows = Part(0, 0, height)
    cdef float detail = evidence / (evidence + DETAIL_EVIDENCE), peak, level, power = 0
    correlate(values, height, width, start_of(fine_taps), len(fine_taps) // 2, 1, coarse + n, fine, rows)
    correlate(values, height, width, start_of(coarse_taps), len(coarse_taps) // 2, 1, coarse + n, coarse,
              rows)
    top = summit(coarse, height, width, min(max(y, 0), height - 1), min(max(x, 0), width - 1))
    peak = coarse[top]
    if not peak > 0:
        return None
    level = max(edge * max(peak, fine[top]), 0.5 / sqrt(evidence) / scale)
    for i in range(n):
        fine[i] += detail * (values[i] - fine[i])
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


def outline_moments(profile):
    cdef int stride = profile.shape[1], y, x
    cdef float* values = start_of(profile)
    cdef Box box = bounding_box(values, profile.shape[0], stride)
    cdef int height = box.height, width = box.width, last = height - 1
    scratch = np.empty(height * width, np.float32)
    cdef float* out = start_of(scratch)
    cdef double v, mass = 0, energy = 0, my = 0, mx = 0, yy = 0, xx = 0, xy = 0
    values += box.top * stride + box.left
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
    mass = energy = 0
    for y in range(height):
        for x in range(width):
            v = out[y * width + x]
            mass, energy, my, mx = mass + v, energy + v * v, my + v * y, mx + v * x
            yy, xx, xy = yy + v * y * y, xx + v * x * x, xy + v * x * y
    my, mx = my / mass, mx / mass
    return (mass * mass / energy, box.top + my, box.left + mx, yy / mass - my * my, xx / mass - mx * mx,
            xy / mass - mx * my)


cdef inline void lower_to_rim(float* values, int step, float* out, int out_step, int n) noexcept nogil:
    """Done from all four sides, this fills every enclosed dip to its rim."""
    cdef int i
    cdef float rim = 0
    for i in range(n):
        rim = larger(rim, values[i * step])
        out[i * out_step] = smaller(out[i * out_step], rim)


def compare(first, second, int down, int right):
    cdef Small a = Small(start_of(first), first.shape[0], first.shape[1])
    cdef Small b = Small(start_of(second), second.shape[0], second.shape[1])
    cdef int y, x, shared = 0
    cdef double product = 0, a_energy = 0, b_energy = 0
    cdef float own, other
    cdef bint touching = False
    for y in range(max(down - 1, 0), min(down + b.height + 1, a.height)):
        for x in range(max(right - 1, 0), min(right + b.width + 1, a.width)):
            own = a.values[y * a.width + x]
            if own <= 0:
                continue
            other = value_at(b, y - down, x - right)
            if other > 0:
                product, shared = product + own * other, shared + 1
                a_energy, b_energy = a_energy + own * own, b_energy + other * other
            touching = touching or other + around(b, y - down, x - right) > 0
    return product, a_energy, b_energy, shared / <double>max(min(count_lit(a), count_lit(b)), 1), touching


cdef struct Small:
    float* values
    int height, width


cdef inline int count_lit(Small image) noexcept nogil:
    cdef int i, count = 0
    for i in range(image.height * image.width):
        count += image.values[i] != 0
    return count


cdef inline float value_at(Small image, int y, int x) noexcept nogil:
    return image.values[y * image.width + x] if 0 <= y < image.height and 0 <= x < image.width else 0


cdef inline float around(Small image, int y, int x) noexcept nogil:
    return (value_at(image, y - 1, x) + value_at(image, y + 1, x) + value_at(image, y, x - 1)
            + value_at(image, y, x + 1))


def enlarge(profile, int size, int most_rows, int most_columns):
    cdef Small bins = Small(start_of(profile), profile.shape[0], profile.shape[1])
    cdef Box lit = bounding_box(bins.values, bins.height, bins.width)
    cdef int spill = size // 2  # pixels beyond a bin that have a share of it
    cdef int top = max(lit.top * size - spill, 0), left = max(lit.left * size - spill, 0), y, x
    cdef int height = min((lit.top + lit.height) * size + spill, bins.height * size, most_rows) - top
    cdef int width = min((lit.left + lit.width) * size + spill, bins.width * size, most_columns) - left
    result = np.empty((height, width), np.float32)
    cdef float* out = start_of(result)
    cdef float peak = 0, row, column, down, right
    cdef int i, j
    for y in range(height):
        row = clamp((top + y + HALF) / size - HALF, 0, bins.height - 1)
        i, down = <int>row, row - <int>row
        for x in range(width):
            column = clamp((left + x + HALF) / size - HALF, 0, bins.width - 1)
            j, right = <int>column, column - <int>column
            out[y * width + x] = (
                (1 - down) * ((1 - right) * value_at(bins, i, j) + right * value_at(bins, i, j + 1))
                + down * ((1 - right) * value_at(bins, i + 1, j) + right * value_at(bins, i + 1, j + 1))
            )
            peak = larger(out[y * width + x], peak)
    for x in range(height * width):
        out[x] /= peak
    return result, top, left
