# How heavy the tails of a neuron's noise are: the chance of a glitch, a lone sample far from the others.

cdef double GLITCH_EVIDENCE = 5  # the log likelihood ratio by which a bright one must beat a transient


cdef Inlined count_glitches(DetectorBlock* d, Frame* f, const Model* m) noexcept nogil:
    """The last sample was a glitch if it leapt, and this one is back where it would have been.

    In slow frames a spike may do the same, so a leap upwards counts only if the fastest indicator would
    have left a trace of it. The first glitch is forgiven.
    """
    cdef Py_ssize_t j
    cdef double leap, left, trace, seen, keep, calcium
    cdef bint glitch
    for j in range(LANES):
        leap, left = d.leap[j], f.sample[j] - d.without_leap[j]
        trace = m.fastest_g * leap
        glitch = (
            (leap * leap > max(m.least_glitch * f.variance[j], 4 * left * left))
            & is_present(f.sample[j])
            & ((leap < 0) | (trace * (trace - 2 * left) > 2 * GLITCH_EVIDENCE * f.variance[j]))
        )
        f.lasts[j] = pick((leap > 0) & (2 * left > leap), 1, 0)
        f.after_glitch[j] = pick(glitch, 1, 0)
        d.last_level[j] = pick(glitch, d.without_leap[j] - f.baseline[j], d.last_level[j])

        seen = f.taken[j] + f.dark[j]
        keep = pick(seen != 0, m.keep_long, 1)
        d.glitches[j] = flushed(keep * d.glitches[j] + f.after_glitch[j])
        d.glitch_frames[j] = keep * d.glitch_frames[j] + seen
        f.glitch_chance[j] = max(d.glitches[j] - 1, 0.0) / d.glitch_frames[j]

        calcium = f.g[j] * f.calcium[j]
        leap = f.sample[j] - f.baseline[j] - calcium
        leap = pick(f.dark[j] != 0, leap, max(leap, 0.0))  # a fall to the baseline may be a fast decay
        d.leap[j] = pick(seen > f.after_glitch[j], leap, 0)
        d.without_leap[j] = f.baseline[j] + f.g[j] * calcium
