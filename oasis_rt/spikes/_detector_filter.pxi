# The detector's filter: sample = baseline + calcium + noise, where calcium decays and jumps at spikes.
#
# Each frame has three accounts, each a Kalman filter: the neuron is quiet; it spiked a moment ago and
# may still be rising; or it spikes now. The sample weighs them, and the last two are merged again.

cdef double DARK = 4  # standard deviations below the baseline that no calcium can explain
cdef double CERTAIN = 0.98
cdef double STILL_SILENT = 0.8  # after each trigger, which may have been noise
cdef double ASTRAY = 8  # standard deviations above the sample at which a prediction is abandoned


cdef inline Belief mixed(Belief a, Belief b, double share) noexcept nogil:
    """The Gaussian with the moments of a mixture that holds `share` of `b`."""
    cdef double rest = 1 - share, baseline = b.baseline - a.baseline, calcium = b.calcium - a.calcium
    return Belief(
        a.baseline + share * baseline,
        a.calcium + share * calcium,
        rest * a.baseline_variance + share * (b.baseline_variance + rest * baseline * baseline),
        rest * a.covariance + share * (b.covariance + rest * baseline * calcium),
        rest * a.calcium_variance + share * (b.calcium_variance + rest * calcium * calcium),
    )


cdef inline Belief advanced(Belief a, double g, double drift, double wander, double doubt) noexcept nogil:
    return Belief(
        a.baseline + drift,
        g * a.calcium,
        a.baseline_variance + wander,
        g * a.covariance,
        g * g * a.calcium_variance + doubt,
    )


cdef inline Belief jumped(Belief a, double mean, double variance, double step_variance) noexcept nogil:
    """Add a jump to calcium. A part of it, of `step_variance`, may really be a step of the baseline."""
    return Belief(
        a.baseline,
        a.calcium + mean,
        a.baseline_variance + step_variance,
        a.covariance - step_variance,
        a.calcium_variance + variance + step_variance,
    )


cdef inline double falling_exp(double x) noexcept nogil:
    """exp(-x) for x >= 0, to 0.1% up to x = 15 and never below 1e-26. libm's would not vectorise."""
    cdef double t = min(x, 60.0) * (1.0 / 32)
    t = 1 + t * (1 + t * (1.0 / 2 + t * (1.0 / 6 + t * (1.0 / 24 + t * (1.0 / 120)))))
    t *= t
    t *= t
    t *= t
    t *= t
    return 1 / (t * t)


cdef Inlined predict(const DetectorBlock* d, Frame* f, const Model* m) noexcept nogil:
    """Set up the three accounts and their chances before the sample."""
    cdef Py_ssize_t j
    cdef double rate, g, drift, wander, doubt, chance, stays, bursts, size, excess
    cdef Belief quiet, active, spike
    for j in range(LANES):
        rate = d.decay.value[j]
        f.g[j] = g = 1 / (1 + rate * (1 + rate * (1.0 / 2 + rate * (1.0 / 6))))
        f.baseline[j], f.calcium[j] = mean_baseline(d, j), mean_calcium(d, j)
        f.noise[j] = sqrt(d.noise.value[j])
        f.variance[j] = d.noise.value[j] + d.shot.value[j] * max(f.calcium[j], 0.0)

        f.spike_chance[j] = chance = min(d.spike_chance[j] + m.least_spike_chance, 0.5)
        stays = d.p_active[j] * m.stay_active
        bursts = stays * m.burst_chance
        f.quiet.chance[j] = (1 - stays) * (1 - chance)
        f.active.chance[j] = (stays - bursts) * (1 - chance)
        f.spike.chance[j] = chance + bursts * (1 - chance)

        drift = pick(d.gap[j] > m.longest_gap, 0, d.drift[j])
        wander = d.wander.value[j] * d.noise.value[j]
        doubt = m.decay_doubt * (rate * f.calcium[j]) ** 2 / d.decay.evidence[j]  # the decay is an estimate
        active = advanced(load(&d.active, j), g, drift, wander, doubt)
        quiet = advanced(load(&d.quiet, j), g, drift, wander, doubt)
        quiet = mixed(quiet, active, (d.p_active[j] - stays) / (1 - stays))
        spike = mixed(quiet, active, 1 - (1 - stays) * chance / f.spike.chance[j])
        f.calcium_without_spike[j] = spike.calcium

        # Sizes have a heavy tail: a sample far above the typical spike widens the prior to reach it.
        size = d.size.value[j]
        excess = f.sample[j] - spike.baseline - spike.calcium - size
        excess = pick(is_present(f.sample[j]) & (excess > 0), excess, 0)
        store(&f.quiet.belief, j, quiet)
        store(&f.active.belief, j, jumped(active, m.late_rise * size, m.late_rise_variance * size * size, 0))
        store(&f.spike.belief, j, jumped(
            spike,
            size,
            m.size_spread * size * size + m.size_tail * excess * excess,
            m.step_variance * (size + excess) * (size + excess),
        ))


cdef Inlined screen(DetectorBlock* d, Frame* f, const Model* m) noexcept nogil:
    """Decide whether the filter takes the sample, passes over it, or starts again from it."""
    cdef Py_ssize_t j
    cdef double y, depth, variance
    cdef bint usable, dark, stuck, late
    for j in range(LANES):
        y = f.sample[j]
        d.repeats[j] = pick(y == d.previous[j], d.repeats[j] + 1, pick(is_present(y), 0, d.repeats[j]))
        depth = f.baseline[j] + min(f.calcium[j], 0.0) - y
        usable = is_present(y) & (d.warm_up[j] == 0)
        variance = f.variance[j] + f.quiet.belief.baseline_variance[j]
        dark = (depth > 0) & (depth * depth > DARK * DARK * variance)
        stuck = d.repeats[j] > m.longest_gap
        late = d.gap[j] > m.longest_gap
        f.stuck[j] = pick(stuck, 1, 0)
        f.taken[j] = pick(dark, 0, pick(late, 0, pick(usable, 1, 0)))
        f.dark[j] = pick(usable & dark & (d.gap[j] == 0), 1, 0)
        f.lost[j] = pick(dark & stuck, 0, pick(usable & late, 1, 0))
        d.gap[j] = pick(f.taken[j] != 0, 0, d.gap[j] + 1)


cdef Inlined correct(Branch* branch, const Frame* f) noexcept nogil:
    """The Kalman update of one account."""
    cdef Py_ssize_t j
    cdef double with_baseline, with_calcium, precision, error, baseline_gain, calcium_gain
    cdef Belief b
    for j in range(LANES):
        b = load(&branch.belief, j)
        with_baseline = b.baseline_variance + b.covariance
        with_calcium = b.calcium_variance + b.covariance
        precision = 1 / (max(with_baseline + with_calcium, 0.0) + f.variance[j])
        branch.error[j] = error = pick(f.taken[j] != 0, f.sample[j] - b.baseline - b.calcium, 0)
        branch.precision[j] = precision
        branch.baseline_gain[j] = baseline_gain = with_baseline * precision * f.taken[j]
        branch.calcium_gain[j] = calcium_gain = with_calcium * precision * f.taken[j]
        store(&branch.belief, j, Belief(
            b.baseline + baseline_gain * error,
            b.calcium + calcium_gain * error,
            b.baseline_variance - baseline_gain * with_baseline,
            b.covariance - baseline_gain * with_calcium,
            b.calcium_variance - calcium_gain * with_calcium,
        ))


cdef inline double surprise(const Branch* branch, Py_ssize_t j) noexcept nogil:
    """The squared error, in units of its variance."""
    return branch.error[j] * branch.precision[j] * branch.error[j]


cdef inline double weight(const Branch* branch, Py_ssize_t j, double least, double taken) noexcept nogil:
    cdef double likelihood = sqrt(branch.precision[j]) * falling_exp((surprise(branch, j) - least) / 2)
    return branch.chance[j] * pick(taken != 0, likelihood, 1)


cdef Inlined weigh(Frame* f) noexcept nogil:
    """Turn the accounts' chances into their chances given the sample.

    A glitch is taken to be as bright as a spike, so that one sample can never tell them apart.
    """
    cdef Py_ssize_t j
    cdef double least, quiet, active, spike, glitch, scale
    for j in range(LANES):
        least = min(surprise(&f.quiet, j), surprise(&f.active, j), surprise(&f.spike, j))
        quiet = weight(&f.quiet, j, least, f.taken[j])
        active = weight(&f.active, j, least, f.taken[j])
        spike = weight(&f.spike, j, least, f.taken[j])
        glitch = spike * f.taken[j] * f.glitch_chance[j] * f.quiet.chance[j] / f.spike.chance[j]
        scale = 1 / (quiet + active + spike + glitch)
        f.glitch[j] = glitch * scale
        f.quiet.chance[j] = quiet * scale
        f.active.chance[j] = active * scale
        f.spike.chance[j] = spike * scale
        f.lost[j] = pick((least > ASTRAY * ASTRAY) & (f.quiet.error[j] < 0), 1, f.lost[j])


cdef Inlined decide(DetectorBlock* d, Frame* f, const Model* m) noexcept nogil:
    """Merge the accounts, and ask for a trigger if the evidence for an unanswered spike is strong enough.

    The odds of such a spike over the chance of one in a frame are the Shiryaev-Roberts statistic,
    which noise takes above `1 / tolerated` in about a share `tolerated` of frames. Glitches are held to
    the rate that is tolerated in silence; where they are more frequent, a spike needs a second sample.
    """
    cdef Py_ssize_t j
    cdef double p_active, newest, older, p_unanswered, before, tolerated, against, per_noise, rise, undone
    cdef double rest, certain  # chances: that it is no glitch, and what is all but certain then
    cdef bint stands_out, asks
    for j in range(LANES):
        d.p_active[j] = p_active = f.active.chance[j] + f.spike.chance[j]
        store(&d.quiet, j, load(&f.quiet.belief, j))
        undone = f.quiet.error[j] * f.glitch[j] / (f.glitch[j] + f.quiet.chance[j])  # a glitch moves nothing
        d.quiet.baseline[j] -= undone * f.quiet.baseline_gain[j]
        d.quiet.calcium[j] -= undone * f.quiet.calcium_gain[j]
        newest = f.spike.chance[j] / p_active
        store(&d.active, j, mixed(load(&f.active.belief, j), load(&f.spike.belief, j), newest))

        older = f.active.chance[j] * d.unanswered[j] * m.stay_unanswered
        p_unanswered = older + f.spike.chance[j]
        before = f.calcium_without_spike[j]
        d.calcium_before[j] = before = before + older / p_unanswered * (f.g[j] * d.calcium_before[j] - before)

        per_noise = f.taken[j] / f.noise[j]
        rise = mean_calcium(d, j) - f.g[j] * f.calcium[j]
        f.tolerated[j] = tolerated = m.false_chance + m.false_share * d.spike_chance[j] * (1 - d.silent[j])
        # Doubt about when a spike came never falls to the level that a strict setting demands, so
        # once a new spike is all but certain, only noise is left to be ruled out.
        rest = 1 - f.glitch[j]
        certain = CERTAIN * m.stay_unanswered * rest
        against = pick(p_unanswered > certain, f.quiet.chance[j], rest - p_unanswered)
        stands_out = (
            (p_unanswered * tolerated > against * f.spike_chance[j])
            & (f.quiet.error[j] > 0)
            & (min(rise, d.active.calcium[j] - before) > 0)
        )
        asks = stands_out & (p_unanswered * m.false_chance > f.glitch[j] * f.spike_chance[j])
        f.fired[j] = pick(asks, 1, d.held[j] * f.lasts[j] * f.taken[j])
        d.held[j] = pick(stands_out, 1 - f.fired[j], 0)
        f.amplitude[j] = (d.active.calcium[j] - before) * per_noise
        f.spikes[j] = p_active * max(rise, 0.0) * per_noise
        f.scaled_calcium[j] = pick(f.taken[j] != 0, max(mean_calcium(d, j), 0.0) * per_noise, NAN)
        d.unanswered[j] = p_unanswered / p_active


cdef Inlined answer(DetectorBlock* d, Frame* f, const Model* m) noexcept nogil:
    """Grant the triggers that were asked for, unless the neuron has only just fired."""
    cdef Py_ssize_t j
    cdef bint fires
    for j in range(LANES):
        fires = (f.fired[j] != 0) & (d.refractory[j] + f.stuck[j] == 0)
        f.fired[j], f.amplitude[j] = pick(fires, 1, 0), pick(fires, f.amplitude[j], 0)
        d.unanswered[j] = pick(fires | (d.refractory[j] > 0), 0, d.unanswered[j])
        d.silent[j] = pick(fires, flushed(STILL_SILENT * d.silent[j]), d.silent[j])
        d.since_answer[j] = pick(fires, 0, d.since_answer[j] + 1)
        d.refractory[j] = pick(fires, m.refractory, max(d.refractory[j] - 1, 0.0))
