# How the detector calibrates itself: one Fisher-scoring step per parameter and frame, on the likelihood
# of the newest sample. Steps are taken in the logarithm, so that they do not depend on the input's scale.

cdef double LARGEST_STEP = 0.3
cdef double LARGEST_SURPRISE = 12  # no sample counts for more in the estimate of the noise
cdef double NOISE_EVIDENCE = 4  # the least
cdef double MISFIT_FRAMES = 30
cdef double LARGEST_MISFIT = 0.6  # three times what chance gives over MISFIT_FRAMES
cdef double ZIGZAG = 6  # a turn whose two legs multiply to this many variances: 3% of noise samples
cdef double MOST_ZIGZAGS = 0.3
cdef double LEAST_SHOT = 0.01  # noise units
cdef double LARGEST_SHOT = 2
cdef double RESOLUTION = 1e-12  # the least noise, over the baseline


cdef inline void improve(
    Learnt* parameter, Py_ssize_t j, double slope, double information, double keep, double least_evidence
) noexcept nogil:
    """Given the log likelihood's slope and expected curvature in the parameter's logarithm."""
    cdef double evidence = least_evidence + keep * (parameter.evidence[j] - least_evidence) + information
    parameter.evidence[j] = evidence
    parameter.value[j] *= 1 + clipped(slope / evidence, -LARGEST_STEP, LARGEST_STEP)


cdef inline double expected(
    const Frame* f, Py_ssize_t j, double quiet, double active, double spike
) noexcept nogil:
    return f.quiet.chance[j] * quiet + f.active.chance[j] * active + f.spike.chance[j] * spike


cdef inline double excess(const Branch* branch, Py_ssize_t j) noexcept nogil:
    return branch.precision[j] * (min(surprise(branch, j), LARGEST_SURPRISE) - 1)


cdef Inlined learn_noise(DetectorBlock* d, const Frame* f, const Model* m) noexcept nogil:
    cdef Py_ssize_t j
    cdef double counts, precision, slope, variance, shot, keep, least
    for j in range(LANES):
        counts = (f.taken[j] + f.dark[j]) * (1 - f.stuck[j])
        precision = counts * expected(f, j, f.quiet.precision[j], f.active.precision[j], f.spike.precision[j])
        slope = counts * expected(f, j, excess(&f.quiet, j), excess(&f.active, j), excess(&f.spike, j))
        slope = pick(f.dark[j] != 0, precision * (LARGEST_SURPRISE - 1), slope)
        variance, shot = d.noise.value[j], f.variance[j] - d.noise.value[j]

        # A lasting misfit means that the noise has changed, so what was learnt is forgotten faster.
        d.misfit[j] += (variance * slope - counts * d.misfit[j]) * (1 / MISFIT_FRAMES)
        keep = m.keep * (1 - counts * clipped(fabs(d.misfit[j]) - LARGEST_MISFIT, 0, 0.1))
        keep = pick(counts != 0, keep, 1)
        improve(&d.noise, j, variance * slope / 2, (variance * precision) ** 2 / 2, keep, NOISE_EVIDENCE)
        improve(&d.shot, j, shot * slope / 2, (shot * precision) ** 2 / 2, m.keep, m.shot_evidence)
        least = RESOLUTION * fabs(f.baseline[j]) + NEGLIGIBLE
        d.noise.value[j] = max(d.noise.value[j], least * least)
        d.shot.value[j] = clipped(d.shot.value[j], LEAST_SHOT * f.noise[j], LARGEST_SHOT * f.noise[j])


cdef Inlined catch_louder_noise(DetectorBlock* d, const Frame* f) noexcept nogil:
    """Noise that has suddenly grown passes for spikes in the filter, but only noise zigzags so often."""
    cdef Py_ssize_t j
    cdef double zigzag
    for j in range(LANES):
        zigzag = (f.sample[j] - d.previous[j]) * (d.earlier[j] - d.previous[j])
        zigzag = pick((zigzag > ZIGZAG * f.variance[j]) & (d.warm_up[j] == 0), 1, 0)
        d.zigzags[j] = flushed(d.zigzags[j] + (zigzag - d.zigzags[j]) * (1 / MISFIT_FRAMES))
        d.noise.value[j] *= 1 + pick(d.zigzags[j] > MOST_ZIGZAGS, LARGEST_STEP * zigzag, 0)


cdef Inlined learn_decay(DetectorBlock* d, const Frame* f, const Model* m) noexcept nogil:
    cdef Py_ssize_t j
    cdef double calcium, effect, pull, precision
    for j in range(LANES):
        calcium = f.g[j] * (d.calcium_by_decay[j] - d.decay.value[j] * max(f.calcium[j], 0.0))
        effect = f.taken[j] * (calcium + d.baseline_by_decay[j])  # on the prediction
        precision = expected(f, j, f.quiet.precision[j], f.active.precision[j], f.spike.precision[j])
        pull = expected(
            f, j,
            f.quiet.error[j] * f.quiet.precision[j],
            f.active.error[j] * f.active.precision[j],
            f.spike.error[j] * f.spike.precision[j],
        )
        improve(&d.decay, j, effect * pull, effect * precision * effect, m.keep, m.decay_evidence)
        d.decay.value[j] = clipped(d.decay.value[j], m.least_decay, m.largest_decay)
        d.baseline_by_decay[j] = flushed(d.baseline_by_decay[j] - effect * expected(
            f, j, f.quiet.baseline_gain[j], f.active.baseline_gain[j], f.spike.baseline_gain[j]
        ))
        d.calcium_by_decay[j] = flushed(calcium - effect * expected(
            f, j, f.quiet.calcium_gain[j], f.active.calcium_gain[j], f.spike.calcium_gain[j]
        ))


cdef Inlined learn_baseline(DetectorBlock* d, const Frame* f, const Model* m) noexcept nogil:
    """How fast the baseline wanders, judged while the neuron is quiet, and its steady slope."""
    cdef Py_ssize_t j
    cdef double effect, weighted, gain, unforeseen, limit
    for j in range(LANES):
        effect = f.taken[j] * f.quiet.chance[j] * d.baseline_by_wander[j]
        weighted = effect * f.quiet.precision[j]
        improve(&d.wander, j, weighted * f.quiet.error[j], weighted * effect, m.keep, m.wander_evidence)
        d.wander.value[j] = clipped(d.wander.value[j], m.least_wander, m.largest_wander)
        gain = f.quiet.baseline_gain[j]
        d.baseline_by_wander[j] = flushed(
            (1 - gain) * d.baseline_by_wander[j] + f.quiet.chance[j] * gain * f.quiet.error[j] / 2
        )
        unforeseen = f.taken[j] * f.quiet.chance[j] * (mean_baseline(d, j) - f.baseline[j] - d.drift[j])
        limit = f.noise[j] / 2
        d.drift[j] = flushed(d.drift[j] + m.drift_gain * clipped(unforeseen, -limit, limit) / d.frames[j])


cdef Inlined learn_spikes(DetectorBlock* d, const Frame* f, const Model* m) noexcept nogil:
    """The typical size of a spike, and the chance of an event in a frame."""
    cdef Py_ssize_t j
    cdef double size, weighted, frames, events
    for j in range(LANES):
        size = d.size.value[j]
        weighted = f.taken[j] * f.spike.chance[j] * size * f.spike.precision[j]
        improve(&d.size, j, weighted * f.spike.error[j], weighted * size, m.keep, m.size_evidence)
        d.size.value[j] = clipped(d.size.value[j], m.least_size * f.noise[j], m.largest_size * f.noise[j])

        d.frames[j] = frames = pick(f.taken[j] != 0, m.keep * d.frames[j] + 1, d.frames[j])
        events = d.p_active[j] * (1 - m.stay_active)
        d.spike_chance[j] += f.taken[j] * (events - d.spike_chance[j]) / frames
