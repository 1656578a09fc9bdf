# What is done to each bin, a row at a time. No loop has a branch, so that all of them vectorise.

cdef float ABSURD = 1e6  # noise units; squares of anything larger could overflow
cdef float SPECK = 10  # noise units above which a lone bin is a fault of the detector
cdef float SPECK_CONTRAST = 8  # ... if it is this many times brighter than the bins around
cdef float LARGEST_MISFIT = 4  # noise units; no bin counts for more
cdef float STRIPE = 6  # noise units of light on a row, which is left out whenever other rows are
cdef float CHANCE_MISFIT = 1.5  # over the root of a row's length: three standard errors of its misfit


cdef enum:
    FIXED_POINT = 1024  # sums of whole numbers vectorise, and are the same in any order


cdef inline float doubt(float ratio) noexcept nogil:
    """Divides a weight: by about 1 below a ratio of 1, and steeply beyond."""
    return ONE + squared(squared(ratio))


cdef struct Counts:
    int missing
    int bright  # enough to be specks


cdef Counts whiten_row(int n, float unit, float gain, float rest, Row image, Row baseline, Row precision,
                       Line field, Row detail, Row resting, Row signal, Row residual) noexcept nogil:
    cdef int x, bright = 0, seen = 0
    cdef float change, value, missing = NAN, absurd = ABSURD, speck = SPECK
    cdef bint usable
    for x in range(n):
        change = image[x] - baseline[x]
        value = (change - unit * (along(&field, x) + gain * detail[x] + rest * resting[x])) * precision[x]
        usable = (fabsf(value) < absurd) & (change != 0)  # what never changes is dead
        bright += fabsf(value) > speck
        seen += usable
        signal[x] = value if usable else missing
        residual[x] = value if usable else 0
    return Counts(n - seen, bright)


cdef inline Run whole_run(int n, float* signal, int missing) noexcept nogil:
    """All that is seen of a row, if only its ends are missing; else nothing."""
    cdef Run run = Run(0, n)
    while run.first < missing and signal[run.first] != signal[run.first]:
        run.first += 1
    while run.first + n - run.stop < missing and signal[run.stop - 1] != signal[run.stop - 1]:
        run.stop -= 1
    return run if run.stop - run.first == n - missing else Run(0, 0)


cdef bint drop_specks(float* image, float* twin, int height, int width, int y, float level) noexcept nogil:
    """Make those of one row NaN in `image` and 0 in `twin`. Return whether there were any."""
    cdef int x, at = y * width
    cdef bint found = False
    cdef float excess
    for x in range(width):
        excess = fabsf(image[at + x]) - level
        if excess > 0 and is_alone(image, height, width, y, x, excess / SPECK_CONTRAST):
            image[at + x], twin[at + x], found = NAN, 0, True
    return found


cdef inline bint is_alone(float* image, int height, int width, int y, int x, float level) noexcept nogil:
    """A speck is at most two bins wide, so few of the 16 bins at that distance are bright."""
    cdef int k, _side, down, right, bright = 0
    for k in range(-2, 2):
        down, right = -2, k
        for _side in range(4):
            if 0 <= y + down < height and 0 <= x + right < width:
                bright += fabsf(image[(y + down) * width + x + right]) > level
            down, right = right, -down
        if bright > 4:
            return False
    return True


cdef struct Change:  # of gain, since the last few frames
    float scale  # of the signal, which undoes it
    float detail  # the share by which the baseline's detail has changed


cdef struct Verdict:  # sums over the bins of a row that are seen
    float count, roughness, misfit


cdef Verdict judge_row(int n, float unit, Change change, Row signal, Row smooth, Row precision, Row detail,
                       Row swing) noexcept nogil:
    """Activity only adds light. So misfit is darkness that no light added now or lately makes room for."""
    cdef int x, count = 0, roughness = 0, misfit = 0
    cdef float surprise, room, most = LARGEST_MISFIT, fine = FIXED_POINT
    for x in range(n):
        surprise = or_zero(change.scale * signal[x] - smooth[x])
        room = fabsf(smooth[x]) + (swing[x] + fabsf(change.detail * detail[x])) * (unit * precision[x])
        count += signal[x] == signal[x]
        roughness += <int>(fine * smaller(fabsf(surprise), most))
        misfit += <int>(fine * smaller(larger(-surprise - room, 0), most))
    return Verdict(count, roughness / fine, misfit / fine)


cdef void raise_to(int n, Row tops, Row values) noexcept nogil:
    cdef int x
    for x in range(n):
        tops[x] = larger(values[x], tops[x])


cdef int count_equal(int n, Row values, float value) noexcept nogil:
    cdef int x, count = 0
    for x in range(n):
        count += values[x] == value
    return count


cdef void detail_row(int n, float centre, float per_unit, Row baseline, Row age, Line level, Row known,
                     Row detail) noexcept nogil:
    cdef int x
    cdef float value
    for x in range(n):
        value = (baseline[x] - centre) * per_unit - along(&level, x)
        known[x] = ONE if age[x] > 0 else 0
        detail[x] = value if age[x] > 0 else 0


cdef int level_row(int n, float speck, Line level, Row known, Row detail) noexcept nogil:
    """Return how many bins are then bright enough to be specks."""
    cdef int x, bright = 0
    for x in range(n):
        detail[x] -= along(&level, x) * known[x]
        bright += fabsf(detail[x]) > speck
    return bright


cdef void to_noise(int n, float unit, Row light, Row precision, Row out) noexcept nogil:
    cdef int x
    for x in range(n):
        out[x] = light[x] * (unit * precision[x])


cdef void to_light(int n, float unit, Row signal, Row precision, Row out) noexcept nogil:
    cdef int x
    for x in range(n):
        out[x] = signal[x] / (unit * precision[x])


cdef void part_detail(int n, float unit, Row precision, Row outside, Row detail) noexcept nogil:
    """Turn `outside` from noise units to light, and leave in `detail` what it lacks."""
    cdef int x
    for x in range(n):
        outside[x] /= unit * precision[x]
        detail[x] -= outside[x]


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


cdef void quick_change_row(int n, float per_lit, Row signal, Row smooth, Row residual) noexcept nogil:
    """Turn the residual into the change since the last few frames, with lit sources left out."""
    cdef int x
    cdef float lit, most = 3
    for x in range(n):
        lit = larger(signal[x] - residual[x], larger(smooth[x], 0)) * per_lit
        residual[x] = larger(smaller(or_zero(signal[x] - smooth[x]), most), -most) / doubt(lit)


cdef void put_back_row(int n, float amount, Row pattern, Row precision, Row signal, Row out) noexcept nogil:
    cdef int x
    cdef float light
    for x in range(n):
        light = amount * pattern[x] * precision[x]
        out[x] += light if signal[x] == signal[x] else 0


cdef void accumulate(int n, Row sums, Row values, float keep, float weight) noexcept nogil:
    cdef int x
    for x in range(n):
        sums[x] = keep * sums[x] + weight * values[x]
