# Calcium cannot fall abruptly. A trace that has lately done so is being shaken, and its rises are too.

cdef double FASTEST_DECAY_S = 0.15
cdef double RECENT_FALLS_S = 0.5, USUAL_FALLS_S = 5  # over which the power of falls is averaged
cdef double FEWEST_FRAMES = 7  # in the recent average, so that noise evens out
cdef float CHANCE_FALLS = 2  # times the usual power, which is 1 for unit noise, and is believed up to 2


cdef void average_falls(int n, float scale, float quick, float slow, Row amplitudes, Row least_expected,
                        Row power, Row usual) noexcept nogil:
    cdef int i
    for i in range(n):
        power[i] += quick * (squared(larger(least_expected[i] - scale * amplitudes[i], 0)) - power[i])
        usual[i] += slow * (smaller(larger(power[i], ONE), <float>1.25 * usual[i]) - usual[i])
        power[i] = larger(power[i], 1e-3)  # subnormal numbers are slow


cdef class Falls:
    cdef float keep, quick, slow
    cdef float[::1] power, usual, least_expected
    cdef long long frame

    def __init__(self, int capacity, double frame_rate):
        self.keep = 1 + expm1(-1 / (frame_rate * FASTEST_DECAY_S))
        self.quick = min(-expm1(-1 / (frame_rate * RECENT_FALLS_S)), 1 / FEWEST_FRAMES)
        self.slow = -expm1(-1 / (frame_rate * USUAL_FALLS_S))
        self.power, self.usual = np.ones((2, capacity), np.float32)
        self.least_expected, self.frame = np.zeros(capacity, np.float32), -2

    cdef void record(self, int n, float* amplitudes, float scale, long long frame) noexcept nogil:
        cdef float* least = &self.least_expected[0]
        cdef float keep = self.keep
        cdef int i
        if frame == self.frame + 1:
            average_falls(n, scale, self.quick, self.slow, amplitudes, least, &self.power[0], &self.usual[0])
        for i in range(n):
            least[i] = scale * smaller(amplitudes[i], keep * amplitudes[i])
        self.frame = frame

    cdef float excess(self, int slot) noexcept nogil:
        return larger(self.power[slot] - CHANCE_FALLS * smaller(self.usual[slot], 2), 0)
