# The trigger that OASIS's pools decide.
#
# OASIS opens a pool wherever the fit gains by it, which on the newest samples is often for noise. A trigger
# needs a pool whose step above the one before it is larger than noise would make it.

cdef struct Boundary:  # a frame at which a pool might begin
    Lanes sample  # 0 if it is missing
    Lanes present  # flag
    Lanes value  # of the pool that holds it and all later samples
    Lanes variance

BOUNDARY_FIELDS = sizeof(Boundary) // sizeof(Lanes)

cdef struct Search:
    Lanes value  # of the pool before the boundary, decayed to that frame
    Lanes variance
    Lanes floor
    Lanes colour  # undoing the rise adds noise that cancels within a pool, but not at its ends
    Lanes score  # the best so far: the squared step over its variance
    Lanes step


cdef Inlined pool_newest(DetectorBlock* d, Ring ring, Boundary* boundaries) noexcept nogil:
    cdef Py_ssize_t j, k
    cdef double g
    cdef Lanes samples, total, weight
    cdef Boundary* b
    for j in range(LANES):
        total[j] = weight[j] = 0
    for k in range(ring.slots - 1, -1, -1):
        copy_lanes(samples, row(&d.pools, ring, k), LANES)
        b = &boundaries[k]
        for j in range(LANES):
            g = d.pools.g[j]
            b.present[j] = pick(is_present(samples[j]), 1, 0)
            b.sample[j] = pick(is_present(samples[j]), samples[j], 0)
            total[j], weight[j] = b.sample[j] + g * total[j], b.present[j] + g * g * weight[j]
            b.variance[j] = 1 / max(weight[j], NEGLIGIBLE)
            b.value[j] = total[j] * b.variance[j]


cdef Inlined try_boundary(Search* s, const Boundary* b, const DetectorBlock* d, double age) noexcept nogil:
    """Score the boundary `age` frames ago, unless it has had its trigger."""
    cdef Py_ssize_t j
    cdef double before, after, step, ends, score, best
    for j in range(LANES):
        before, after, best = s.variance[j], b.variance[j], s.score[j]
        step = b.value[j] - max(s.value[j], s.floor[j])
        ends = before * before + before * after + after * after
        score = b.present[j] * step * fabs(step) / (before + after + s.colour[j] * ends)
        score = pick(age <= d.since_answer[j], score, 0)
        s.score[j], s.step[j] = max(best, score), pick(score > best, step, s.step[j])


cdef Inlined pass_boundary(Search* s, const Boundary* b, const DetectorBlock* d, double age) noexcept nogil:
    """Merge the sample into the pool before it. The sample of the last trigger opens a pool instead."""
    cdef Py_ssize_t j
    cdef double g, present, opens, gain
    for j in range(LANES):
        g, present = d.pools.g[j], b.present[j]
        opens = present * max(1 - fabs(d.since_answer[j] + 1 - age), 0.0)
        gain = opens + (1 - opens) * s.variance[j] / (1 + present * s.variance[j])
        s.value[j] = g * (s.value[j] + gain * present * (b.sample[j] - s.value[j]))
        s.variance[j] = g * g * gain
        s.floor[j] = g * (1 - opens) * s.floor[j]


cdef Inlined judge_pools(
    DetectorBlock* d, Frame* f, const Model* m, Ring ring, Boundary* work
) noexcept nogil:
    """Ask for a trigger in place of the filter. Among frequent glitches, two frames in a row must ask."""
    cdef Py_ssize_t j, k, age
    cdef double chance
    cdef bint asks, confirmed
    cdef Search s
    for j in range(LANES):
        s.value[j], s.variance[j], s.floor[j] = d.pools.value[j], d.pools.variance[j], d.pools.floor[j]
        s.colour[j] = 2 * d.rise[j] / ((1 - d.rise[j]) * (1 - d.rise[j]))
        s.score[j] = s.step[j] = 0
    pool_newest(d, ring, work)
    for k in range(ring.slots):
        age = ring.slots - 1 - k
        if age <= m.oldest_boundary:
            try_boundary(&s, &work[k], d, age)
        pass_boundary(&s, &work[k], d, age)
    for j in range(LANES):
        chance = m.pool_tests * falling_exp(s.score[j] * d.noise.value[j] / (2 * f.variance[j]))
        asks = (f.taken[j] != 0) & (s.step[j] > 0) & (chance < f.tolerated[j])
        confirmed = (d.pools_asked[j] != 0) | (f.glitch_chance[j] <= m.false_chance)
        f.fired[j], f.amplitude[j] = pick(asks & confirmed, 1, 0), s.step[j]
        d.pools_asked[j] = pick(asks, 1, 0)
