# The sources' side of the joint fit of a frame; `imaging` has the background's.

cdef float LEAST_STEP = 0.06  # in gain; neuropil does as much all the time, and so small a step fires no cell
cdef float REST_ERROR = 0.15  # of a cell's resting light, as it is read from the baseline
cdef float LEAST_SAVING = 8  # in squared standard deviations
cdef float OUTLIER = 2.5  # standard deviations


cdef class SourceFit(Sources):
    cdef Seudo seudo
    cdef Backdrop backdrop
    cdef Doubt doubt
    cdef float[::1] rest  # by slot: a cell's resting light, or 0 unless it shows above the noise
    cdef float[::1] rises, rests  # of those cells, each over its own error

    def __init__(self, Footprints footprints, Backdrop backdrop, *, double cell_diameter, double frame_rate,
                 Crew crew, double slowness=1):
        self.seudo = Seudo(footprints, cell_diameter=cell_diameter, least_noise=1, images_per_s=frame_rate,
                           crew=crew, cells_dim=True)
        self.backdrop, self.residual = backdrop, self.seudo._residual
        self.doubt = Doubt(self.seudo, backdrop, frame_rate, slowness)
        self.rest, self.rises, self.rests = np.zeros((3, footprints.capacity), np.float32)

    def resting_light(self, slots, baseline):
        result = np.full((2, len(slots)), np.nan)
        cdef double* out = <double*>data_of(result)
        cdef Py_ssize_t* slot = <Py_ssize_t*>data_of(slots)
        cdef float* levels = start_of(baseline)
        cdef Py_ssize_t i, n = len(slots)
        cdef Resting resting
        cdef Footprints footprints = self.seudo.footprints
        for i in range(n):
            if footprints.slots[slot[i]].support.height:
                resting = resting_light(&footprints.slots[slot[i]], levels, self.backdrop.precision_bins,
                                        footprints.width, footprints._places[slot[i]].mass)
                out[i], out[n + i] = resting.level, resting.unit * self.seudo.noise
        return result

    def learn(self, long long frame):
        with nogil:
            self.seudo.remember(self.backdrop.smoothing)
            self.doubt.learn(frame)
            self.seudo.learn_noise()

    cdef void begin(self, View view) noexcept nogil:
        self.seudo.subtract_last_fit(view)

    cdef void catch_up(self) noexcept nogil:
        self.seudo.follow_clear_changes()

    cdef void refit(self) noexcept nogil:
        self.seudo.fit_least_squares()

    cdef void finish(self) noexcept nogil:
        self.seudo.set_aside_strangers()

    cdef void read_traces(self, Py_ssize_t n, Py_ssize_t* slots, double* out) noexcept nogil:
        cdef double scale = <double>self.backdrop.scale / self.seudo.noise
        cdef Py_ssize_t i
        for i in range(n):
            out[i] = scale * self.seudo._traces[slots[i]]

    cdef void confirm(self, Py_ssize_t n, Py_ssize_t* slots, unsigned char* fired,
                      long long frame) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(n):
            fired[i] = self.doubt.lets_fire(slots[i], fired[i], frame)

    cdef void forget(self) noexcept nogil:
        memcpy(&self.seudo._amplitudes[0], &self.seudo._recent[0], self.seudo.scene.n_slots * sizeof(float))

    cdef void take_out_rest(self, float* detail) noexcept nogil:
        cdef int slot, _sweep, n = self.seudo.footprints.n_slots, width = self.seudo.footprints.width
        cdef Footprint* f
        cdef float step
        memset(&self.rest[0], 0, n * sizeof(float))
        for _sweep in range(3):
            for slot in range(n):
                f = &self.seudo.scene.footprints[slot]
                if self.seudo.footprints._is_cell[slot] and f.visible >= LEAST_VISIBLE:
                    step = larger(project(f, detail, width) / f.visible, -self.rest[slot])
                    paint(f, detail, width, -step)
                    self.rest[slot] += step
        for slot in range(n):
            self.rest[slot] *= self.rest[slot] > self.seudo.noise

    cdef float agreed_step(self, float likely) noexcept nogil:
        """Cells that fire together each rise by their own amount, which no step in gain explains."""
        if fabsf(likely) < LEAST_STEP:
            return 0
        cdef int i, _round, n = self.list_rises(likely)
        cdef double step = likely, pull, power, misfit, weight, before
        for _round in range(2):
            pull, power = 0, 1e-9
            for i in range(n):
                misfit = self.rises[i] - step * self.rests[i]
                weight = self.rests[i] / (1 + squared(squared(misfit / OUTLIER)))
                pull, power = pull + weight * misfit, power + weight * self.rests[i]
            step += pull / power
        step, before = clamp(step, likely / 2, 1.5 * likely), self.cost(n, 0)
        return step if before - self.cost(n, step) > max(before / 2, LEAST_SAVING) else 0

    cdef int list_rises(self, float likely) noexcept nogil:
        cdef int slot, n = 0
        cdef float recent, error
        for slot in range(self.seudo.scene.n_slots):
            if self.rest[slot]:
                recent = self.seudo._recent[slot]  # a cell that is lit is decaying too, and tells little
                error = REST_ERROR * fabsf(likely) * self.rest[slot] + larger(recent, 0) / 2
                error = sqrtf(squared(self.seudo.noise) + squared(error))
                self.rises[n] = or_zero(self.seudo._traces[slot] - recent) / error
                self.rests[n] = self.rest[slot] / error
                n += 1
        return n

    cdef double cost(self, int n, float step) noexcept nogil:
        cdef int i
        cdef double cost = 0
        for i in range(n):
            cost += smaller(squared(self.rises[i] - step * self.rests[i]), 9)
        return cost
