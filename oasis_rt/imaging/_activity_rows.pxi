# What is done to each bin, a row at a time. No loop has a branch, so that all of them vectorise.

cdef float ABSURD = 1e6  # noise units; squares of anything larger could overflow
cdef float SPECK = 10  # noise units above which a lone bin is a fault of the detector
cdef float SPECK_CONTRAST = 8  # ... if it is this many times brighter than the bins around
cdef float LARGEST_MISFIT = 4  # noise units; no bin counts for more
cdef float STRIPE = 6  # noise units of light on a row, which is left out whenever other rows are
cdef float CHANCE_MISFIT = 1.5  # over the root of a row's length: three standard errors of its misfit


cdef inline float doubt(float ratio) noexcept nogil:
    """Divides a weight: by about 1 below a ratio of 1, and steeply beyond."""
    return ONE + squared(squared(ratio))


cdef inline float or_zero(float value) noexcept nogil:
    return value if value == value else 0


cdef int whiten_row(int n, float unit, Row image, Row baseline, Row precision, Row background, Row seen,
                    Row signal) noexcept nogil:
    """Return how many bins are bright enough to be specks."""
    cdef int x, bright = 0
    cdef float change, value, missing = NAN, absurd = ABSURD, speck = SPECK
    cdef bint usable
    for x in range(n):
        change = image[x] - baseline[x]
        value = (change - unit * background[x]) * precision[x]
        usable = (fabsf(value) < absurd) & (change != 0)  # what never changes is dead
        bright += fabsf(value) > speck
        signal[x] = value if usable else missing
        seen[x] = unit * precision[x] if usable else 0
    return bright


cdef void drop_specks(float[:, ::1] image, float[:, ::1] seen, int y, float level) noexcept nogil:
    cdef int x
    cdef float excess
    for x in range(image.shape[1]):
        excess = fabsf(image[y, x]) - level
        if excess > 0 and is_alone(image, y, x, excess / SPECK_CONTRAST):
            image[y, x], seen[y, x] = NAN, 0


cdef inline bint is_alone(float[:, ::1] image, int y, int x, float level) noexcept nogil:
    """A speck is at most two bins wide, so few of the 16 bins at that distance are bright."""
    cdef int k, bright = 0
    for k in range(-2, 2):
        bright += ((magnitude(image, y - 2, x + k) > level) + (magnitude(image, y + k, x + 2) > level)
                   + (magnitude(image, y + 2, x - k) > level) + (magnitude(image, y - k, x - 2) > level))
        if bright > 4:
            return False
    return True


cdef inline float magnitude(float[:, ::1] image, int y, int x) noexcept nogil:
    return larger(fabsf(image[y, x]), 0) if 0 <= y < image.shape[0] and 0 <= x < image.shape[1] else 0


cdef void judge_row(int n, float scale, float gain_change, Row signal, Row smooth, Row seen, Row detail,
                    Row swing, Row counts, Row roughness, Row misfit) noexcept nogil:
    """Activity only adds light. So misfit is darkness that no light added now or lately makes room for."""
    cdef int x
    cdef float surprise, room, most = LARGEST_MISFIT
    for x in range(n):
        surprise = or_zero(scale * signal[x] - smooth[x])
        room = fabsf(smooth[x]) + (swing[x] + fabsf(gain_change * detail[x])) * seen[x]
        counts[x] = ONE if seen[x] > 0 else 0
        roughness[x] = smaller(fabsf(surprise), most)
        misfit[x] = smaller(larger(-surprise - room, 0), most)


cdef void detail_row(int n, float centre, float per_unit, Row baseline, Row age, Row level, Row known,
                     Row detail) noexcept nogil:
    cdef int x
    cdef float value
    for x in range(n):
        value = (baseline[x] - centre) * per_unit - level[x]
        known[x] = ONE if age[x] > 0 else 0
        detail[x] = value if age[x] > 0 else 0


cdef void clear_missing(int n, Row values) noexcept nogil:
    cdef int x
    for x in range(n):
        values[x] = or_zero(values[x])


cdef struct Rates:
    float scale  # of the signal, which undoes a change of gain
    float calm  # from 0 to 1: how much the frame as a whole is to be learnt from
    float smoothing  # weight of the new frame in the smoothed signal
    float slowest  # least weight of the new frame in baseline and noise
    float ceiling  # greatest precision
    float per_busy  # 1 / the smoothed signal at which a bin counts as lit
    float infancy  # updates for which a new bin believes all that it sees
    float patience  # updates after which light that has not faded is believed


cdef void learn_row(int n, Rates r, Row image, Row signal, Row baseline, Row precision,
                    Row smooth, Row age, Row lit_for) noexcept nogil:
    """A lit bin teaches the baseline only what the background did, and the noise nothing."""
    cdef int x
    cdef float surprise, variance, rate, lit, trust, level
    cdef float to_variance = 1 - r.smoothing / 2  # the smoothed signal has noise of its own
    cdef bint seen
    for x in range(n):
        seen = signal[x] == signal[x]
        surprise = r.scale * signal[x] - smooth[x] if seen else 0
        rate = larger(ONE / (HALF * age[x] + ONE + HALF), r.slowest) if seen else 0
        lit = larger(smooth[x], 0) * r.per_busy
        lit_for[x] = lit_for[x] + ONE if lit > HALF else 0
        trust = r.calm / doubt(lit) if (age[x] > r.infancy) & (lit_for[x] < r.patience) else ONE
        variance = smaller(surprise * surprise * to_variance, 9)
        level = baseline[x] + rate * (image[x] - baseline[x] - (ONE - trust) * signal[x] / precision[x])
        level = level if seen else baseline[x]
        baseline[x] = level if level == level else image[x]
        variance = ONE + HALF * smaller(rate, 0.25) * trust * (variance - ONE)
        precision[x] = smaller(precision[x] / variance, r.ceiling)
        age[x] = age[x] + ONE if seen else age[x]


cdef void smooth_row(int n, Rates r, Row signal, Row smooth) noexcept nogil:
    cdef int x
    cdef float value
    for x in range(n):
        value = smooth[x] + r.smoothing * (r.scale * or_zero(signal[x]) - smooth[x])
        smooth[x] = value if fabsf(value) > <float>1e-20 else 0  # subnormal numbers are slow


cdef void quick_change_row(int n, float amount, float per_lit, Row signal, Row residual, Row smooth,
                           Row pattern, Row seen, Row out) noexcept nogil:
    """The change since the last few frames, with the depth pattern put back and lit sources left out."""
    cdef int x
    cdef float lit, most = 3
    for x in range(n):
        lit = larger(signal[x] - residual[x], larger(smooth[x], 0)) * per_lit
        out[x] = (
            larger(smaller(or_zero(signal[x] - smooth[x]), most), -most) / doubt(lit)
            + amount * pattern[x] * seen[x]
        )
