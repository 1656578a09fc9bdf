# Online OASIS for AR(1).
#
# A pool boundary older than `lag` frames is final. So a neuron's state is one open pool, which holds
# every sample since the last final boundary, and a ring of the samples that are still undecided.
#
# Merging pools until none violates its constraint gives the first of them the least value among all
# leading stretches of samples (Eq. 8 for each). Taking that minimum directly needs no branches.

cdef double FORGOTTEN = 1e-18  # a sample whose weight in a pool is below this cannot change it

cdef enum:
    STRIDE = 3  # samples that are added to the stretches at once, while the sums stay in registers

cdef struct Ar1Block:
    Lanes g
    Lanes lam
    Lanes s_min
    Lanes lag
    Lanes unpaid  # see _online_banks.unpaid_penalty
    Lanes value  # of the open pool, decayed to the oldest undecided frame
    Lanes variance  # 1 / the pool's weight at that frame
    Lanes floor  # what is left of the pool before it: the least that `value` can mean
    # The ring follows: one Lanes for each of its slots.

cdef Ar1Block blank_ar1
AR1_FIELDS = field_names(blank_ar1)

cdef struct Ring:  # the same for all blocks
    Py_ssize_t slots
    Py_ssize_t oldest
    bint same_lag  # every neuron's lag fills the ring

cdef struct Decided:
    Lanes calcium
    Lanes spikes

cdef struct Stretches:
    # Leading stretches of the undecided samples; the value of one is `total / weight`.
    Lanes oldest  # the sample with which they start
    Lanes power  # g ** length, or 0 beyond the newest sample
    Lanes total
    Lanes weight
    Lanes alone  # the least value of a stretch as a pool of its own
    Lanes joined  # the same when merged into the open pool

cdef struct Fraction:
    double above
    double below  # never negative


cdef inline double* row(Ar1Block* block, Ring ring, Py_ssize_t position) noexcept nogil:
    """The undecided samples that came `position` frames after the oldest."""
    return (<Lanes*>(block + 1))[wrapped(ring.oldest + position, ring.slots)]


cdef inline Fraction lesser(Fraction a, Fraction b) noexcept nogil:
    """Division is what limits the speed on many processors, so fractions are compared without it."""
    return Fraction(min(a.above * b.below, b.above * a.below), a.below * b.below)


cdef Inlined extend_stretches(
    Stretches* s, Ar1Block* block, Ring ring, Py_ssize_t age, double ended, bint plain
) noexcept nogil:
    """Add STRIDE samples each, from position `age` on.

    `plain` is a constant where this is called. It says that all lags reach that far, in a running recording.
    """
    cdef Py_ssize_t j, k
    cdef const double* samples[STRIDE]
    cdef double y, g, mu, power, total, weight, to_come
    cdef Fraction alone, joined, merged
    for k in range(STRIDE):
        samples[k] = row(block, ring, min(age + k, ring.slots - 1))
    for j in range(LANES):
        power, total, weight = s.power[j], s.total[j], s.weight[j]
        for k in range(STRIDE):
            y, g, mu = samples[k][j], block.g[j], block.lam[j] * (1 - block.g[j])
            if not plain:
                to_come = block.lag[j] - ended - (age + k)
                g = pick(to_come > 0, g, 0)
                mu = pick((ended > 0) & (to_come == 0), block.lam[j], mu)  # Eq. 5: the last sample pays all
            total += power * (pick(is_present(y), y, 0) - mu)
            weight += pick(is_present(y), power * power, 0)
            power *= g
            merged = Fraction(block.value[j] + block.variance[j] * total, 1 + block.variance[j] * weight)
            if k == 0:
                alone, joined = Fraction(total, weight), merged
            else:
                alone, joined = lesser(alone, Fraction(total, weight)), lesser(joined, merged)
        s.power[j], s.total[j], s.weight[j] = power, total, weight
        s.alone[j] = min(s.alone[j], alone.above / alone.below)
        s.joined[j] = min(s.joined[j], joined.above / joined.below)


cdef inline bint drop_forgotten(Stretches* s) noexcept nogil:
    """Stop the stretches that further samples cannot change, and say whether that is all of them."""
    cdef Py_ssize_t j
    cdef double remaining = 0
    for j in range(LANES):
        s.power[j] = pick(s.power[j] > FORGOTTEN, s.power[j], 0)
        remaining += s.power[j]
    return remaining == 0


cdef Inlined settle_oldest(
    Ar1Block* block, const Stretches* s, double ended, Decided* decided
) noexcept nogil:
    """The oldest sample opens a new pool if it starts a jump, and otherwise joins the open one."""
    cdef Py_ssize_t j
    cdef double g, present, y, before, spike, mu, value, variance, floor, owed = ended == 0
    cdef bint jumps
    for j in range(LANES):
        g, mu, floor = block.g[j], block.lam[j] * (1 - block.g[j]), block.floor[j]
        present, y = pick(is_present(s.oldest[j]), 1, 0), pick(is_present(s.oldest[j]), s.oldest[j], 0)
        variance = block.variance[j] / (1 + present * block.variance[j])
        value = block.value[j] + variance * (y - present * block.value[j] - mu)

        before = max(block.value[j], floor)
        spike = max(s.alone[j] - before - owed * block.unpaid[j], 0.0)
        jumps = (present != 0) & (s.alone[j] > before) & (spike >= block.s_min[j])
        decided.spikes[j] = pick(jumps, spike, 0)
        decided.calcium[j] = pick(jumps, s.alone[j], max(s.joined[j], floor))
        block.value[j] = g * flushed(pick(jumps, y - mu, value))
        block.variance[j] = g * g * flushed(pick(jumps, 1, variance))
        block.floor[j] = g * flushed(pick(jumps, before, floor))


cdef Inlined decide_oldest(Ar1Block* block, Ring ring, double ended, Decided* decided) noexcept nogil:
    """One step of OASIS for a block whose ring holds its newest samples."""
    cdef Py_ssize_t j, age = 0
    cdef Stretches s
    copy_lanes(s.oldest, row(block, ring, 0), LANES)
    for j in range(LANES):
        s.power[j], s.total[j], s.weight[j] = 1, 0, 0
        s.alone[j] = s.joined[j] = INFINITY
    while age < ring.slots:
        if ring.same_lag and ended == 0 and age + STRIDE <= ring.slots:
            extend_stretches(&s, block, ring, age, 0, True)
        else:
            extend_stretches(&s, block, ring, age, ended, False)
        age += STRIDE
        if age % (10 * STRIDE) == 0 and drop_forgotten(&s):
            break
    settle_oldest(block, &s, ended, decided)


def step_ar1(
    double[:, :, ::1] state,
    const double[::1] values,
    Py_ssize_t oldest,
    double ended,
    double[::1] calcium,
    double[::1] spikes,
    bint same_lag,
):
    """Take one sample each, and decide the one in slot `oldest`.

    `ended` counts the frames since the recording's end, if any.
    """
    cdef Py_ssize_t n = values.shape[0], b, first, j
    cdef Ring ring = Ring(state.shape[1] - sizeof(Ar1Block) // sizeof(Lanes), oldest, same_lag)
    cdef Ar1Block* block
    cdef Decided decided
    with nogil:
        for b in range((n + LANES - 1) // LANES):
            first, block = b * LANES, <Ar1Block*>&state[b, 0, 0]
            if same_lag:
                copy_lanes(row(block, ring, ring.slots - 1), &values[first], n - first)
            else:
                for j in range(min(LANES, n - first)):
                    row(block, ring, <Py_ssize_t>block.lag[j])[j] = values[first + j]
            decide_oldest(block, ring, ended, &decided)
            copy_lanes(&calcium[first], decided.calcium, n - first)
            copy_lanes(&spikes[first], decided.spikes, n - first)
