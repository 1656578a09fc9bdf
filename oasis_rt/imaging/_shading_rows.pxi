# Shading that stays with the optics: its outline in an image, and what it does to a bin as the tissue moves.

cdef enum:  # planes of running statistics: of a bin's light, and of the shade that it was seen through
    SAMPLES, MEAN_LIGHT, MEAN_SHADE, LIGHT_VARIANCE, SHADE_VARIANCE, COVARIANCE, SLOPE, N_STATISTICS

cdef enum:
    STEEPEST = 3  # a bin can be so much brighter than the outline, which is a median
    DOUBT = 4  # a slope is halved until the shade's sum of squares reaches so many variances of the light


def outline_shading(const float[:, ::1] image, double reach, float[:, ::1] outline, float[:, ::1] spare):
    cdef Py_ssize_t height = image.shape[0], width = image.shape[1], spacing = 1, y, x
    cdef float darkest = INFINITY
    with nogil:
        for y in range(height):
            for x in range(width):
                darkest = image[y, x] if image[y, x] < darkest else darkest
        for y in range(height):
            for x in range(width):
                outline[y, x] = image[y, x] if image[y, x] > darkest else darkest
        while spacing <= reach and 2 * spacing < min(height, width):
            for y in range(height):
                median_along(&outline[y, 0], spacing, &spare[y, 0], width)
            for y in range(height):
                median_between(
                    &spare[max(y - spacing, 0), 0], &spare[y, 0], &spare[min(y + spacing, height - 1), 0],
                    &outline[y, 0], width,
                )
            spacing *= 2
    return darkest


cdef float soften(float[:, ::1] image, float[:, ::1] spare) noexcept:
    """Means of three by three, with the edges repeated. Returns the brightest."""
    cdef Py_ssize_t height = image.shape[0], width = image.shape[1], y, x
    cdef float brightest = -INFINITY
    for y in range(height):
        for x in range(width):
            spare[y, x] = image[max(y - 1, 0), x] + image[y, x] + image[min(y + 1, height - 1), x]
    for y in range(height):
        for x in range(width):
            image[y, x] = (spare[y, max(x - 1, 0)] + spare[y, x] + spare[y, min(x + 1, width - 1)]) / 9
            brightest = larger(image[y, x], brightest)
    return brightest


def fill_valleys(float[:, ::1] outline, float[:, ::1] spare):
    cdef Py_ssize_t height = outline.shape[0], width = outline.shape[1], y, x
    with nogil:
        spare[:, :] = outline
        for y in range(height):
            rise_to_the_top(&outline[y, 0], 1, width)
        for x in range(width):
            rise_to_the_top(&spare[0, x], width, height)
        for y in range(height):
            for x in range(width):
                outline[y, x] = max(outline[y, x], spare[y, x])


cdef void median_along(const float* row, Py_ssize_t spacing, float* out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t x
    median_between(row, row + spacing, row + 2 * spacing, out + spacing, n - 2 * spacing)
    for x in range(spacing):
        out[x] = median(row[0], row[x], row[x + spacing])
        out[n - 1 - x] = median(row[n - 1], row[n - 1 - x], row[n - 1 - x - spacing])


cdef void rise_to_the_top(float* line, Py_ssize_t stride, Py_ssize_t n) noexcept nogil:
    """Make the line rise from both ends to its highest point."""
    cdef float* left = line
    cdef float* right = line + (n - 1) * stride
    while left != right:
        if left[0] < right[0]:
            left[stride] = max(left[stride], left[0])
            left += stride
        else:
            right[-stride] = max(right[-stride], right[0])
            right -= stride


cdef double learn_shading(const float* lights, const float* shades, float unit, float memory,
                          float[:, :, ::1] planes) noexcept nogil:
    """Regress each bin on its shade, both times `unit`. Return the share of variance that was foreseen."""
    cdef Py_ssize_t size = planes.shape[1] * planes.shape[2], i
    cdef float* s
    cdef float weight, light, shadow, doubt, slope
    cdef double before = 1e-30, after = 1e-30
    for i in range(size):
        s = &planes[0, 0, 0] + i
        light, shadow = lights[i] - s[MEAN_LIGHT * size], shades[i] - s[MEAN_SHADE * size]
        if not unit * (fabsf(light) + fabsf(shadow)) < <float>1e15:
            continue
        s[SAMPLES * size] = min(s[SAMPLES * size] + 1, memory)
        weight = 1 / s[SAMPLES * size]
        s[MEAN_LIGHT * size] += weight * light
        s[MEAN_SHADE * size] += weight * shadow
        if weight == 1:
            continue
        light, shadow = unit * light, unit * shadow
        before += light * light
        after += (light - s[SLOPE * size] * shadow) ** 2
        s[LIGHT_VARIANCE * size] += weight * (light * light - s[LIGHT_VARIANCE * size])
        s[SHADE_VARIANCE * size] += weight * (shadow * shadow - s[SHADE_VARIANCE * size])
        s[COVARIANCE * size] += weight * (light * shadow - s[COVARIANCE * size])
        doubt = <float>DOUBT * weight * s[LIGHT_VARIANCE * size] + <float>1e-30
        slope = s[COVARIANCE * size] / (s[SHADE_VARIANCE * size] + doubt)
        s[SLOPE * size] = min(max(slope, <float>0), <float>STEEPEST)
    return 1 - after / before


cdef void unshade(const float[:, ::1] seen, const float[:, ::1] shade, const float[:, :, ::1] planes,
                  float dark, float floor, float limit, float[:, ::1] image) noexcept nogil:
    """`seen`, divided by each bin's gain; NaN where that is off by more than `limit`."""
    cdef Py_ssize_t size = image.shape[0] * image.shape[1], i
    cdef const float* lights = &seen[0, 0]
    cdef const float* shades = &shade[0, 0]
    cdef const float* s = &planes[0, 0, 0]
    cdef float* out = &image[0, 0]
    cdef float one = 1, usual, change, gain, restored
    for i in range(size):
        usual = s[MEAN_LIGHT * size + i]
        change = s[SLOPE * size + i] * (shades[i] - s[MEAN_SHADE * size + i])
        gain = one + change / (max(usual - dark, <float>0) + floor)
        restored = usual + (lights[i] - usual - change) / gain
        out[i] = restored if (gain < limit) & (gain * limit > one) else <float>NAN
