# Whether a source lights up by itself, as a cell does, or is a piece of the background. By slot.
#
# A source earns credit for rises that outshine the background's, or that do not keep in proportion with
# it. It is debited for sinking below its baseline, which motion does and calcium does not. Both are squared
# signal-to-noise ratios.

cdef float CHANCE_RISE = 2  # standard deviations of a rise that earn nothing, lest many small ones add up
cdef float CELL_CREDIT = 15  # at which a source is as likely a cell as not
cdef float DEBIT_WEIGHT = 3, DEBIT_MEMORY_S = 60
cdef float CREDIT_MEMORY_S = 20  # of being lit, so that one glitch does not vouch for a lasting glow
cdef float IN_VIEW = 0.75  # share of a footprint that must be seen
cdef float HIDDEN_DEBIT = 3  # a look, times the share by which it falls short
cdef float LARGE = 1.2  # cell diameters, beyond which a source trades ever more noise with the smooth field
cdef float USUAL_S = 1  # a rise is measured from the average over this time
cdef float LIT_SLOWDOWN = 30  # of the floor, while a source is lit
# How much of each change the background's own texture can put on a footprint.
cdef float OF_LOCAL_GLOW = 0.5, OF_WIDE_GLOW = 0.95, OF_FOCUS = 5
cdef float OF_SPREAD = 4  # a look that is full of dark patches has bright ones too, which are no sources
cdef float SURGE = 4  # standard deviations of wide glow, above which a source is compared with it
cdef float SURGE_ERROR = 0.3, SURGE_NOISE = 3  # the variance about the proportion: a share, and a constant


cdef struct Account:
    float credit, debit
    float glow_power, with_glow, own_power  # these regress its rises on the wide glow
    float usual, usual_glow  # the amplitude, and the glow around it
    float floor  # the usual amplitude between transients


cdef class Credit:
    cdef Footprints footprints
    cdef Backdrop backdrop
    cdef unsigned char[::1] memory
    cdef Account* accounts
    cdef float cell_mass, novelty, rate, keep, keep_credit, noise
    cdef float usual_brightness, usual_focus
    cdef float surge  # how much the whole field has lately brightened, a bin
    cdef float defocus, shake  # the amplitude that focus, and that any motion, may have put on a footprint

    def __init__(self, Footprints footprints, Backdrop backdrop, *, double cell_diameter, float novelty,
                 double looks_per_s):
        self.footprints, self.backdrop, self.novelty, self.noise = footprints, backdrop, novelty, 1
        self.cell_mass = LARGE * cell_diameter * sqrt(np.pi) / 2  # the summed weights of a disc
        self.rate, self.keep = 1 / (1 + USUAL_S * looks_per_s), 1 - 1 / (1 + DEBIT_MEMORY_S * looks_per_s)
        self.keep_credit = 1 - 1 / (1 + CREDIT_MEMORY_S * looks_per_s)
        self.memory = np.zeros(footprints.capacity * sizeof(Account), np.uint8)
        self.accounts = <Account*>&self.memory[0]

    def open(self, int slot, float amplitude, float variance):
        cdef Place* place = &self.footprints._places[slot]
        cdef float doubt = OF_WIDE_GLOW * self.surge * place.mass + self.shake + CHANCE_RISE
        memset(&self.accounts[slot], 0, sizeof(Account))
        self.accounts[slot].usual_glow = glow_on(place, self.backdrop, True).local / self.noise
        self.accounts[slot].credit = squared(larger(self.clarity(place) * amplitude - doubt, 0)) / variance

    def grant(self, int slot, float credit):
        self.accounts[slot].credit = credit

    def transfer(self, int slot, int to):
        cdef Account* lost = &self.accounts[slot]
        cdef Account* kept = &self.accounts[to]
        kept.credit, kept.debit = kept.credit + lost.credit, kept.debit + lost.debit
        kept.glow_power += lost.glow_power
        kept.with_glow += lost.with_glow
        kept.own_power += lost.own_power

    def certainty(self, int slot):
        cdef Account* a = &self.accounts[slot]
        cdef double in_proportion = (<double>a.with_glow) ** 2 / (a.glow_power + 1e-9)
        cdef double credit = a.credit + max(a.own_power - in_proportion, 0)
        return credit / (credit + CELL_CREDIT + DEBIT_WEIGHT * a.debit)

    cdef inline float clarity(self, Place* place) noexcept nogil:
        return squared(self.cell_mass / larger(place.mass, self.cell_mass))

    cdef void begin_look(self, float noise, float spread) noexcept nogil:
        cdef float brightness = self.backdrop.mean_brightness - self.usual_brightness
        cdef float focus = self.backdrop.focus_shake - self.usual_focus
        self.usual_brightness += self.rate * brightness
        self.usual_focus += self.rate * focus
        self.noise = noise
        self.surge = larger(brightness, 0) / noise
        self.defocus = OF_FOCUS * fabsf(focus) / noise
        self.shake = larger(self.defocus, OF_SPREAD * (spread / noise - 1))

    cdef void record_look(self, int slot, float trace, float per_variance) noexcept nogil:
        """`per_variance` is the noise's variance over the source's if that is lit, and else 0."""
        cdef Place* place = &self.footprints._places[slot]
        cdef Account* a = &self.accounts[slot]
        cdef float level = or_zero(trace) / self.noise, rise = level - a.usual, clarity = self.clarity(place)
        cdef float local = glow_on(place, self.backdrop, True).local / self.noise - a.usual_glow
        cdef float wide = clarity * self.surge * place.mass
        cdef float doubt = larger(OF_LOCAL_GLOW * fabsf(clarity * local), OF_WIDE_GLOW * wide), sunk, depth
        a.usual, a.usual_glow = a.usual + self.rate * rise, a.usual_glow + self.rate * local
        level, rise = clarity * level, clarity * rise
        a.credit *= self.keep_credit if per_variance else 1
        a.credit += self.novelty * per_variance * squared(
            larger(smaller(rise, level) - doubt - self.shake - CHANCE_RISE, 0)
        )
        sunk = level - a.floor
        a.floor += (self.rate if sunk < LIT else self.rate / LIT_SLOWDOWN) * sunk
        depth = larger(level, sunk) + doubt
        a.debit = self.keep * a.debit + (self.novelty * squared(depth) if depth < -LIT else 0)
        if wide > SURGE:
            a.glow_power += self.novelty * wide * wide
            a.with_glow += self.novelty * wide * rise
            a.own_power += self.novelty * ((1 - SURGE_ERROR) * rise * rise - SURGE_NOISE)

    cdef inline void record_view(self, int slot, float visible) noexcept nogil:
        """What the optics' rim keeps hiding is more likely the rim's own flicker."""
        self.accounts[slot].debit += HIDDEN_DEBIT * larger(IN_VIEW - visible, 0)
