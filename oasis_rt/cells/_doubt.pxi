# A cell whose rise could have come from its surroundings waits, and fires only if the rise outgrows them.

cdef double PATIENCE_S = 0.2  # after which an answer would be too late
cdef float NEGLIGIBLE = 0.5  # noise units of doubt, which the detector's own threshold covers
cdef float MARGIN = 2  # noise units by which a rise must exceed any more

# The share of others' light on a cell that its trace may have taken. A dendrite or a candidate is far
# less well known than a cell.
cdef float OF_CELLS = 0.1, OF_OTHERS = 0.6, OF_GLOW = 0.08

# What the fit leaves, in standard deviations of a blob's score, and how much of it a trace may have taken.
cdef float CHANCE_CLUTTER = 1.3, OF_CLUTTER = 2  # the variance around a cell that noise seldom exceeds
cdef float CHANCE_PEAK = 1.8, OF_PEAK = 2  # the highest score on a cell that noise usually gives
cdef float SEUDO_PEAK = 3.3  # SEUDO removes what is brighter

cdef float OF_NOISE = 3  # standard deviations of the noise that a trace gains from missing bins or more light
cdef float OF_FALLS = 2.2  # a rise that mirrors them, over the root mean square of recent falls


cdef struct Glow:  # the background's light on a source, in noise units
    float local
    float wide  # if it were as bright there as over the whole field


cdef Glow glow_on(Place* place, Backdrop backdrop, bint averaged) noexcept nogil:
    """What the last image added to the running average, or else that average."""
    cdef int y = <int>(place.row + HALF), x = <int>(place.column + HALF)
    cdef float scale = place.mass * backdrop.per_noise(y, x)
    cdef float wide = backdrop.mean_brightness if averaged else backdrop.brightness - backdrop.mean_brightness
    return Glow(scale * backdrop.glow(y, x, averaged), scale * wide)


cdef struct Wait:
    long long until  # the last frame on which the cell may still fire
    long long answered_until  # the last frame that counts as part of the rise on which it last fired
    float answered  # the amplitude up to which the present rise has had its trigger
    float start  # the amplitude from which the awaited rise is measured
    float unsteadiness  # the most since then, as a step in gain stays in the trace


cdef class Doubt:
    cdef Seudo seudo
    cdef Backdrop backdrop
    cdef Falls falls
    cdef unsigned char[::1] memory
    cdef Wait* waits  # by slot
    cdef float[::1] last  # the amplitudes in the frame before
    cdef int patience
    cdef float lag  # the share by which `start` stays behind the running average, which a slow rise drags up

    def __init__(self, Seudo seudo, Backdrop backdrop, double frame_rate, double slowness):
        capacity = seudo.footprints.capacity
        self.seudo, self.backdrop, self.falls = seudo, backdrop, Falls(capacity, frame_rate)
        self.patience = max(1, round(PATIENCE_S * slowness * frame_rate) - 1)
        self.lag = 1 - 1 / slowness
        self.memory, self.last = np.zeros(capacity * sizeof(Wait), np.uint8), np.zeros(capacity, np.float32)
        self.waits = <Wait*>&self.memory[0]

    cdef void learn(self, long long frame) noexcept nogil:
        cdef float scale = self.backdrop.scale / self.seudo.noise
        self.falls.record(self.seudo.scene.n_slots, &self.seudo._amplitudes[0], scale, frame)
        memcpy(&self.last[0], &self.seudo._amplitudes[0], self.seudo.scene.n_slots * sizeof(float))

    cdef inline bint lets_fire(self, int slot, bint chosen, long long frame) noexcept nogil:
        """Whether a cell fires on this frame, given whether the detector chose it."""
        cdef Wait* wait = &self.waits[slot]
        if chosen:
            wait.answered = self.last[slot] if frame <= wait.answered_until else -INFINITY
        elif wait.until < frame:
            return False
        wait.unsteadiness = larger(self.backdrop.unsteadiness, wait.unsteadiness * (wait.until >= frame))
        cdef float recent = self.seudo._recent[slot]
        wait.start = recent + self.lag * smaller(wait.start - recent, 0) if wait.until >= frame else recent
        cdef float before = larger(larger(wait.start, wait.answered), 0)  # a dip is only noise
        cdef float doubt = self.measure(slot, before)
        cdef float rise = (self.seudo._traces[slot] - before) / self.seudo.noise
        if rise - doubt > MARGIN or (chosen and doubt < NEGLIGIBLE):
            wait.until, wait.answered_until = 0, frame + self.patience
            return True
        if chosen:
            wait.until = frame + self.patience
        return False

    cdef float measure(self, int slot, float before) noexcept nogil:
        """In noise units. Only dark clutter counts: what is bright may be an unknown neighbour."""
        cdef float noise = self.seudo.noise
        cdef Glow glow = glow_on(&self.seudo.footprints._places[slot], self.backdrop, False)
        cdef float hidden = 1 / clamp(self.seudo.scene.footprints[slot].visible, 0.01, 1) - 1
        return sqrtf(
            squared(self.seudo.crosstalk(slot, OF_CELLS, OF_OTHERS) / noise)
            + squared(OF_GLOW * larger(fabsf(glow.local), glow.wide) / noise)
            + squared(self.waits[slot].unsteadiness * before / noise)
            + squared(OF_NOISE) * (hidden + self.backdrop.extra_variance)
            + squared(OF_FALLS) * self.falls.excess(slot)
            + squared(OF_CLUTTER) * larger(self.seudo.clutter(slot, 0) / squared(noise) - CHANCE_CLUTTER, 0)
            + squared(OF_PEAK * larger(smaller(self.seudo.peak(slot) / noise, SEUDO_PEAK) - CHANCE_PEAK, 0))
        )
