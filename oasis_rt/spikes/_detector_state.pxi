# What the spike detector holds. Levels are in the units of the input, and time is in frames.

cdef struct Model:  # shared by all neurons; see _detector_model.py
    double warm_up
    double refractory
    double longest_gap
    double rises_slowly  # a rise that a new neuron is first seen on is still young enough to answer
    double keep
    double stay_active
    double stay_unanswered
    double burst_chance
    double least_spike_chance
    double false_chance
    double false_share
    double first_size
    double least_size
    double largest_size
    double size_spread
    double size_tail
    double late_rise
    double late_rise_variance
    double step_variance
    double least_decay
    double largest_decay
    double least_wander
    double largest_wander
    double drift_gain
    double decay_evidence
    double size_evidence
    double wander_evidence
    double shot_evidence
    double decay_doubt
    double first_shot
    double keep_long
    double least_glitch  # squared, in noise units
    double fastest_g
    double penalty
    double pool_tests
    double oldest_boundary
    double rise_evidence
    double rise_share
    double given_rise  # NaN if it is learnt
    double pools_decide  # flag

cdef struct Belief:  # a Gaussian over baseline and calcium
    double baseline
    double calcium
    double baseline_variance
    double covariance
    double calcium_variance

cdef struct Beliefs:
    Lanes baseline
    Lanes calcium
    Lanes baseline_variance
    Lanes covariance
    Lanes calcium_variance

cdef struct Learnt:  # a positive parameter, fitted by recursive maximum likelihood
    Lanes value
    Lanes evidence  # Fisher information about its logarithm

cdef struct DetectorBlock:
    Beliefs quiet  # given no recent spike
    Beliefs active  # given a recent spike
    Lanes p_active
    Lanes unanswered  # the share of p_active whose spike has had no trigger
    Lanes calcium_before  # what calcium would be now without that spike
    Lanes refractory  # frames left
    Lanes silent  # the share of an active neuron's tolerance that it has yet to earn

    Learnt noise  # variance at the baseline
    Learnt shot  # added variance per unit of calcium
    Learnt decay  # rate
    Learnt size  # of a typical spike
    Learnt wander  # variance that the baseline gains in a frame, over the noise's
    Lanes drift  # the baseline's steady slope
    Lanes spike_chance
    Lanes frames  # over which drift and spike_chance have been averaged
    Lanes misfit  # recent mean of (squared error / expected - 1)
    Lanes zigzags  # recent share of samples that turned by more than noise allows
    Lanes baseline_by_decay  # derivatives of the estimates by a parameter's logarithm
    Lanes calcium_by_decay
    Lanes baseline_by_wander

    Lanes warm_up  # samples still needed; 0 once the neuron is ready
    Lanes roughness  # warm-up: the sum of sqrt(|second difference|)
    Lanes lowest  # warm-up: the least sample
    Lanes previous  # the last sample, and the one before it
    Lanes earlier
    Lanes repeats  # of the last sample
    Lanes plateau  # the level to which the samples leapt, if they are still there; else NaN
    Lanes plateau_triggers  # since that leap
    Lanes gap  # frames since the filter last took a sample

    Lanes leap  # the last sample minus its prediction; 0 if that was not used
    Lanes without_leap  # what the next sample would be if that was a glitch
    Lanes held  # flag: the last sample would have fired, but that it could have been a glitch
    Lanes glitches  # a fading count
    Lanes glitch_frames  # in which they were counted

    Lanes rise  # the factor by which a spike's influx falls in a frame
    Lanes influx_history  # the fading sum of the filter's `spikes`
    Lanes influx_power  # the fading sum of their squares
    Lanes influx_echo  # and of their products with that history
    Lanes last_level  # the last sample above the baseline; the filter's calcium if it was not used
    Lanes pools_asked  # flag: the pools asked for a trigger on the last frame
    Lanes since_restart  # frames
    Lanes since_answer  # frames since the last trigger or restart
    Ar1Block pools  # OASIS, in noise units. It comes last, as its ring follows it.

cdef struct Branch:  # one account of the newest sample
    Beliefs belief
    Lanes chance
    Lanes error  # the sample minus its prediction
    Lanes precision  # 1 / the variance of that error
    Lanes baseline_gain
    Lanes calcium_gain

cdef struct Frame:  # what the stages of one step hand on; flags are 0 or 1
    Branch quiet
    Branch active
    Branch spike
    Lanes sample
    Lanes g
    Lanes noise  # standard deviation
    Lanes variance  # of this sample's noise
    Lanes baseline  # the estimates after the previous frame
    Lanes calcium
    Lanes spike_chance
    Lanes calcium_without_spike
    Lanes taken  # flag: the filter uses the sample
    Lanes dark  # flag: the sample is the first of a run far below the baseline
    Lanes stuck  # flag: the input has long been constant
    Lanes lost  # flag: the filter must start again from this sample
    Lanes glitch_chance  # before the sample
    Lanes glitch  # the chance of one given the sample: what the three accounts leave over
    Lanes lasts  # flag: the sample keeps most of the leap of the one before it
    Lanes after_glitch  # flag: the sample shows that the one before it was a glitch
    Lanes tolerated  # the chance of a false trigger
    Lanes fired
    Lanes spikes
    Lanes amplitude
    Lanes scaled_calcium
    Lanes deconvolved

cdef Model blank_model
cdef DetectorBlock blank_detector
MODEL_FIELDS = field_names(blank_model)
DETECTOR_FIELDS = field_names(blank_detector)


cdef inline Belief load(const Beliefs* beliefs, Py_ssize_t j) noexcept nogil:
    return Belief(
        beliefs.baseline[j],
        beliefs.calcium[j],
        beliefs.baseline_variance[j],
        beliefs.covariance[j],
        beliefs.calcium_variance[j],
    )


cdef inline void store(Beliefs* beliefs, Py_ssize_t j, Belief belief) noexcept nogil:
    beliefs.baseline[j] = belief.baseline
    beliefs.calcium[j] = belief.calcium
    beliefs.baseline_variance[j] = belief.baseline_variance
    beliefs.covariance[j] = belief.covariance
    beliefs.calcium_variance[j] = belief.calcium_variance


cdef inline double mean_baseline(const DetectorBlock* d, Py_ssize_t j) noexcept nogil:
    return d.quiet.baseline[j] + d.p_active[j] * (d.active.baseline[j] - d.quiet.baseline[j])


cdef inline double mean_calcium(const DetectorBlock* d, Py_ssize_t j) noexcept nogil:
    return d.quiet.calcium[j] + d.p_active[j] * (d.active.calcium[j] - d.quiet.calcium[j])
