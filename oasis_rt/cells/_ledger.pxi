# What has been seen of each source over time, by slot.
#
# Amplitudes are in standard deviations. "Evidence" is the squared signal-to-noise ratio of everything that
# has been seen of a source.

cdef float LIT = 3  # amplitude in the running average, above which a source is learnt from
cdef double GROWTH = 1.25  # evidence must grow by this factor before a footprint is cut again ...
cdef double SETTLED = 3000  # ... and must double once it exceeds this, as little is then left to gain
cdef float RECORD_MEMORY = 200  # looks
cdef float WEAK = 0.3  # share of a source's record, at which a look teaches half as much

cdef enum:
    HISTORY = 300  # looks over which two sources are compared

LEAST_LIT = LIT


cdef struct Entry:
    float peak  # of `lit` in the present transient
    float record  # of `lit` in all of them, fading
    double next_cut  # the evidence at which the footprint is outdated
    double agreement  # sum of predicted times observed amplitude
    double predicted  # sum of squared predictions
    long long born, last_lit  # looks


cdef struct Likeness:  # of two sources' recent amplitudes
    double product
    double sums[2]
    double powers[2]


cdef class Ledger:
    cdef readonly float[::1] lit  # amplitude at the last look; 0 unless above LIT
    cdef readonly double[::1] evidence  # 0 marks a free slot
    cdef float[:, ::1] history  # of each slot, a ring of `lit`
    cdef unsigned char[::1] memory
    cdef Entry* entries
    cdef long long n_looks
    cdef int n_slots

    def __init__(self, int capacity):
        self.lit, self.evidence = np.zeros(capacity, np.float32), np.zeros(capacity)
        self.history = np.zeros((capacity, HISTORY), np.float32)
        self.memory = np.zeros(capacity * sizeof(Entry), np.uint8)
        self.entries = <Entry*>&self.memory[0]

    def open(self, int slot, double evidence):
        self.evidence[slot], self.n_slots = evidence, max(self.n_slots, slot + 1)
        self.entries[slot] = Entry(0, 0, 0, 0, 0, self.n_looks, self.n_looks)
        self.mark_cut(slot)

    def close(self, int slot):
        self.lit[slot] = self.evidence[slot] = 0

    def confirmation(self, int slot):
        return self.entries[slot].agreement / sqrt(self.entries[slot].predicted + 1e-9)

    def synchrony(self, int first, int second):
        cdef Likeness both = self.compare(first, second)
        return both.product / (sqrt(both.powers[0] * both.powers[1]) + 1e-9)

    def ratio(self, int first, int second):
        cdef Likeness both = self.compare(first, second)
        return both.sums[0] / (both.sums[1] + 1e-9)

    def age(self, int slot):
        return self.n_looks - self.entries[slot].born

    cpdef mark_cut(self, int slot):
        self.entries[slot].next_cut = self.evidence[slot] * (GROWTH if self.evidence[slot] < SETTLED else 2)

    def ask_again(self, int slot):
        self.entries[slot].next_cut = 1.02 * self.evidence[slot]

    def is_outdated(self, int slot):
        return self.evidence[slot] > GROWTH * self.entries[slot].next_cut

    def due(self):
        cdef list due = []
        cdef double growth
        cdef int slot
        for slot in range(self.n_slots):
            if self.evidence[slot] > self.entries[slot].next_cut:
                growth = self.evidence[slot] / self.entries[slot].next_cut
                if self.lit[slot] <= self.entries[slot].peak / 2 or growth > 2.5:
                    due.append((-growth, slot))
        return [entry[1] for entry in sorted(due)]

    def take_darkest(self, double looks):
        cdef int slot, darkest = -1
        cdef double since = self.n_looks - looks
        for slot in range(self.n_slots):
            if self.evidence[slot] > 0 and self.entries[slot].last_lit < since:
                darkest, since = slot, self.entries[slot].last_lit
        if darkest < 0:
            return None
        self.entries[darkest].last_lit = self.n_looks
        return darkest

    cdef void record_look(self, float* amplitudes, float noise) noexcept nogil:
        cdef int slot, now = self.n_looks % HISTORY
        cdef float amplitude
        self.n_looks += 1
        for slot in range(self.n_slots):
            amplitude = amplitudes[slot] / noise
            self.history[slot, now] = self.lit[slot] = amplitude if amplitude > LIT else 0
            if amplitude > LIT:
                self.entries[slot].peak = larger(self.entries[slot].peak, amplitude)
                self.entries[slot].last_lit = self.n_looks
            else:
                self.entries[slot].peak = 0

    cdef float ownership(self, int slot, float lit) noexcept nogil:
        """From 0 to 1. Light far below a source's record is more often another's that has leaked into it."""
        cdef Entry* entry = &self.entries[slot]
        entry.record = larger(entry.record * (1 - 1 / RECORD_MEMORY), lit)
        return 1 / (1 + squared(squared(WEAK * entry.record / lit)))

    cdef void record_prediction(self, int slot, float amplitude) noexcept nogil:
        """Test the last look, as a prediction, against the amplitude in a frame that came after it."""
        self.entries[slot].agreement += self.lit[slot] * amplitude
        self.entries[slot].predicted += squared(self.lit[slot])

    cdef Likeness compare(self, int first, int second) noexcept nogil:
        cdef long long born = max(self.entries[first].born, self.entries[second].born)
        cdef long long start = max(born, self.n_looks - HISTORY)
        cdef int _look, at = start % HISTORY
        cdef float a, b
        cdef Likeness both
        memset(&both, 0, sizeof(both))
        for _look in range(self.n_looks - start):
            a, b = self.history[first, at], self.history[second, at]
            both.product += a * b
            both.sums[0], both.sums[1] = both.sums[0] + a, both.sums[1] + b
            both.powers[0], both.powers[1] = both.powers[0] + a * a, both.powers[1] + b * b
            at = at + 1 if at + 1 < HISTORY else 0
        return both
