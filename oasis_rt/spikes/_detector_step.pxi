# One step of the detector, and the rare events that are handled a neuron at a time.

cdef double ROUGHNESS_OF_UNIT_NOISE = 1.2868  # mean sqrt(|second difference|) of white Gaussian noise
cdef double UNKNOWN_BASELINE = 9  # the variance of a rough guess, over the noise's
cdef double MOST_PLATEAU_TRIGGERS = 2


cdef void restart(
    DetectorBlock* d, Py_ssize_t j, const Model* m, double y, double baseline, double doubt
) noexcept nogil:
    """Start the filter from one sample. What lies above `baseline` is a transient already under way."""
    cdef double variance = d.noise.value[j], noise = sqrt(variance)
    if y < baseline - DARK * noise:
        baseline, doubt = y, variance
    cdef double calcium = max(y - baseline, 0.0)
    cdef bint is_new = d.gap[j] == INFINITY
    cdef bint lit = calcium > 3 * noise and not (is_new and m.rises_slowly)
    cdef Belief belief = Belief(baseline, 0, doubt, 0, 0)
    belief = jumped(belief, calcium, 2 * variance, m.step_variance * calcium**2)
    store(&d.quiet, j, belief)
    store(&d.active, j, belief)
    d.p_active[j] = 1 if lit else 0
    d.refractory[j] = max(d.refractory[j], m.refractory if lit else 0)
    d.unanswered[j] = d.baseline_by_decay[j] = d.calcium_by_decay[j] = d.baseline_by_wander[j] = d.gap[j] = 0
    d.calcium_before[j] = d.last_level[j] = calcium
    d.since_restart[j] = d.since_answer[j] = d.leap[j] = 0


cdef void warm_up(DetectorBlock* d, Py_ssize_t j, const Model* m, double y, bint stuck) noexcept nogil:
    """Gather a first, robust estimate of noise and baseline. Constant input tells nothing of either."""
    if stuck or not is_present(d.earlier[j]):
        d.warm_up[j], d.roughness[j], d.lowest[j] = m.warm_up, 0, LARGEST_SAMPLE
        return
    d.roughness[j] += sqrt(fabs((y - d.previous[j]) - (d.previous[j] - d.earlier[j])))
    d.lowest[j] = min(d.lowest[j], y)
    d.warm_up[j] -= 1
    if d.warm_up[j] > 0:
        return
    cdef double noise = (d.roughness[j] / (m.warm_up * ROUGHNESS_OF_UNIT_NOISE)) ** 2
    if noise < NEGLIGIBLE:
        d.warm_up[j] = m.warm_up
        return
    d.noise.value[j], d.noise.evidence[j] = noise * noise, m.warm_up / 10
    d.shot.value[j], d.size.value[j] = m.first_shot * noise, m.first_size * noise
    restart(d, j, m, y, min(d.lowest[j] + 2 * noise, y), UNKNOWN_BASELINE * noise * noise)


cdef void watch_plateau(DetectorBlock* d, Frame* f, Py_ssize_t j, const Model* m) noexcept nogil:
    """A leap that does not decay would fire on and on. It is a step of the baseline, as from a shutter."""
    cdef double y = f.sample[j], margin = DARK * sqrt(f.variance[j])
    if y - d.previous[j] > 2 * margin:
        d.plateau[j], d.plateau_triggers[j] = y, f.fired[j]
    elif not fabs(y - d.plateau[j]) < margin or f.calcium[j] < margin:
        d.plateau[j] = NAN
    elif f.fired[j] != 0 and d.plateau_triggers[j] < MOST_PLATEAU_TRIGGERS:
        d.plateau_triggers[j] += 1
    elif f.fired[j] != 0:
        restart(d, j, m, y, y, UNKNOWN_BASELINE * d.noise.value[j])
        f.fired[j] = f.amplitude[j] = 0
        d.plateau[j] = NAN


cdef void handle_rare_events(DetectorBlock* d, Frame* f, const Model* m, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t j
    cdef double y, doubt
    for j in range(count):
        y = f.sample[j]
        if not is_present(y):
            continue
        if d.warm_up[j] > 0:
            warm_up(d, j, m, y, f.stuck[j] != 0)
        elif f.lost[j] != 0:
            doubt = min(d.quiet.baseline_variance[j], UNKNOWN_BASELINE * d.noise.value[j])
            restart(d, j, m, y, f.baseline[j], doubt)
            f.scaled_calcium[j], d.plateau[j] = d.quiet.calcium[j] / f.noise[j], NAN
        elif is_present(d.plateau[j]) or y - d.previous[j] > 2 * DARK * f.noise[j]:
            watch_plateau(d, f, j, m)
        d.earlier[j], d.previous[j] = d.previous[j], y


cdef struct Step:
    double* state
    Model* model
    double* values
    unsigned char* fired
    double* sizes
    Boundary* work
    Py_ssize_t n, n_fields
    Ring ring


cdef class DetectorStep:
    def __init__(self, state, Py_ssize_t n, Py_ssize_t n_fields, model, oldest, work, Crew crew not None):
        self.arrays, self.n, self.n_fields, self.crew = (state, model, oldest, work), n, n_fields, crew
        self.state, self.model, self.work = <double*>data_of(state), data_of(model), data_of(work)
        self.oldest = <Py_ssize_t*>data_of(oldest)

    def __call__(self, values, fired, sizes):
        cdef double* samples = <double*>data_of(values)
        cdef unsigned char* flags = <unsigned char*>data_of(fired)
        cdef double* rows = <double*>data_of(sizes)
        with nogil:
            self.take(samples, flags, rows)

    cdef void take(self, double* values, unsigned char* fired, double* sizes) noexcept nogil:
        cdef Ring ring = Ring(self.n_fields - sizeof(DetectorBlock) // sizeof(Lanes), self.oldest[0], True)
        cdef Step step = Step(self.state, <Model*>self.model, values, fired, sizes, <Boundary*>self.work,
                              self.n, self.n_fields, ring)
        self.crew.share(<Task>step_blocks, &step, NULL, (self.n + LANES - 1) // LANES)
        self.oldest[0] = wrapped(ring.oldest + 1, ring.slots)


cdef void step_blocks(Step* step, void* _, Part blocks) noexcept nogil:
    cdef Py_ssize_t n = step.n, b, first, j
    cdef Model m = step.model[0]
    cdef Ring ring = step.ring
    cdef DetectorBlock* d
    cdef Frame f
    cdef char* following
    cdef Py_ssize_t quarter = step.n_fields * sizeof(Lanes) // 4  # of a block, in bytes
    for b in range(blocks.first, blocks.stop):
        first, d = b * LANES, <DetectorBlock*>(step.state + b * step.n_fields * LANES)
        following = <char*>d + (4 * quarter if b + 1 < blocks.stop else 0)
        for j in range(LANES):
            f.sample[j] = NAN
        copy_lanes(f.sample, step.values + first, n - first)
        prefetch_bytes(following + 0 * quarter, quarter)
        predict(d, &f, &m)
        screen(d, &f, &m)
        correct(&f.quiet, &f)
        correct(&f.active, &f)
        correct(&f.spike, &f)
        count_glitches(d, &f, &m)
        prefetch_bytes(following + 1 * quarter, quarter)
        weigh(&f)
        decide(d, &f, &m)
        feed_pools(d, &f, &m, ring)
        if m.pools_decide:
            judge_pools(d, &f, &m, ring, step.work + blocks.index * ring.slots)
        answer(d, &f, &m)
        prefetch_bytes(following + 2 * quarter, quarter)
        learn_noise(d, &f, &m)
        catch_louder_noise(d, &f)
        learn_decay(d, &f, &m)
        learn_baseline(d, &f, &m)
        prefetch_bytes(following + 3 * quarter, quarter)
        learn_spikes(d, &f, &m)
        learn_rise(d, &f, &m)
        handle_rare_events(d, &f, &m, min(LANES, n - first))
        deconvolve(d, &f, ring)
        for j in range(min(LANES, n - first)):
            step.fired[first + j] = f.fired[j] != 0
        copy_lanes(step.sizes + first, f.spikes, n - first)
        copy_lanes(step.sizes + n + first, f.amplitude, n - first)
        copy_lanes(step.sizes + 2 * n + first, f.scaled_calcium, n - first)
        copy_lanes(step.sizes + 3 * n + first, f.deconvolved, n - first)
