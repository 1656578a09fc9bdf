# Online OASIS inside the detector, on the baseline, noise and decay that the filter has learnt.
#
# Calcium that rises by the factor `rise` is AR(2). The level `(y[t] - rise * y[t-1]) / (1 - rise)` is what it
# would be if it rose at once, which is AR(1). So the pools of `_online_ar1.pxi` find its spikes, in a
# fraction of the time that the exact AR(2) solver takes.


cdef Inlined learn_rise(DetectorBlock* d, const Frame* f, const Model* m) noexcept nogil:
    """Judge the rise by how long the filter goes on seeing influx.

    Influx that falls by `rise` in a frame has `echo / power = rise / (1 - stay_active * rise)`. Bursts look
    the same, and can only lengthen the rise; so it is held to a share of the decay time.
    """
    cdef Py_ssize_t j
    cdef double influx, keep, echo, power, rise, longest
    for j in range(LANES):
        influx, keep = min(f.spikes[j], m.largest_size), pick(f.taken[j] != 0, m.keep_long, 1)
        d.influx_power[j] = power = flushed(keep * d.influx_power[j] + influx * influx)
        d.influx_echo[j] = echo = flushed(keep * d.influx_echo[j] + influx * d.influx_history[j])
        d.influx_history[j] = flushed(m.stay_active * d.influx_history[j] + influx)
        longest = falling_exp(d.decay.value[j] / m.rise_share)
        rise = (echo + m.rise_evidence * longest / 2) / (power + m.stay_active * echo + m.rise_evidence)
        d.rise[j] = pick(is_present(m.given_rise), m.given_rise, min(rise, longest))


cdef Inlined feed_pools(DetectorBlock* d, Frame* f, const Model* m, Ring ring) noexcept nogil:
    """Give OASIS this frame's settings and sample, and take back a sample that has proved a glitch."""
    cdef Py_ssize_t j
    cdef double g, level, rise
    cdef Lanes newest
    for j in range(LANES):
        d.pools.g[j] = g = f.g[j]
        d.pools.lam[j] = m.penalty / sqrt(1 - g * g)
        level, rise = f.sample[j] - mean_baseline(d, j), d.rise[j]
        newest[j] = pick(f.taken[j] != 0, (level - rise * d.last_level[j]) / ((1 - rise) * f.noise[j]), NAN)
        d.last_level[j] = pick(f.taken[j] != 0, level, mean_calcium(d, j))
    copy_lanes(row(&d.pools, ring, ring.slots - 1), newest, LANES)
    if ring.slots > 1:
        for j in range(LANES):
            if f.after_glitch[j] != 0:
                row(&d.pools, ring, ring.slots - 2)[j] = NAN


cdef Inlined deconvolve(DetectorBlock* d, Frame* f, Ring ring) noexcept nogil:
    """Decide the oldest frame. Where the filter has started again, so do the pools, and without a spike."""
    cdef Py_ssize_t j
    cdef double lag = ring.slots - 1
    cdef Decided decided
    for j in range(LANES):
        if d.since_restart[j] > lag:
            continue
        if d.since_restart[j] == 0:
            row(&d.pools, ring, ring.slots - 1)[j] = d.last_level[j] / sqrt(d.noise.value[j])
        if d.since_restart[j] == lag:
            d.pools.value[j] = d.pools.variance[j] = d.pools.floor[j] = 0
    decide_oldest(&d.pools, ring, 0, &decided)
    for j in range(LANES):
        f.deconvolved[j] = pick(d.since_restart[j] == lag, 0, decided.spikes[j])
        d.since_restart[j] += 1
