# SEUDO on a stream of images, with penalties that follow the noise it finds in them.

cdef double BLOB_WIDTH = 0.17  # cell diameters; a blob's standard deviation
cdef double PENALTY = 3  # lambda / 2, in standard deviations of a blob's score: noise alone rarely pays it
cdef double RELAXED_PENALTY = 1  # the same, once an unknown source is certain
cdef double GAMMA = 1  # in variances of a blob's score
cdef double TOLERANCE = 0.06  # of an amplitude, in standard deviations
cdef double CLUTTER_SHARE = 0.85  # of one image's spread, which is then seldom above the usual by chance
cdef double CELL_AREAS_PER_PATCH = 24  # one patch may be solved per frame for this much of the field
cdef double NOISE_MEMORY_S = 10, MEASUREMENTS_PER_S = 4

cdef enum:
    SCORE_SAMPLE = 1024  # scores that suffice for their spread


cdef class Seudo(Demixer):
    cdef readonly float noise
    cdef float spread  # of the last image's scores, by their dark side
    cdef float least_noise  # that of the images, if their noise is white
    cdef double memory  # images
    cdef long long n_images
    cdef int period, spacing  # images between measurements; scores between samples
    cdef float[::1] sample

    def __init__(self, Footprints footprints, *, double cell_diameter, float least_noise, double images_per_s,
                 Crew crew, bint cells_dim):
        cell_areas = footprints.height * footprints.width / cell_diameter**2
        super().__init__(footprints, blob_width=BLOB_WIDTH * cell_diameter, margin=round(cell_diameter),
                         max_patches=max(16, round(cell_areas / CELL_AREAS_PER_PATCH)), crew=crew,
                         cells_dim=cells_dim)
        self.spacing = self.scores.size // SCORE_SAMPLE | 1
        self.sample = np.zeros((self.scores.size - 1) // self.spacing + 1, np.float32)
        self.least_noise, self.memory = least_noise, NOISE_MEMORY_S * images_per_s
        self.period = max(1, round(images_per_s / MEASUREMENTS_PER_S))
        self.set_noise(least_noise)

    cdef void set_aside_strangers(self) noexcept nogil:
        """After least squares. In a cluttered image a blob must stand out from the clutter."""
        cdef int i, n = self.sample.shape[0]
        cdef float dark = 0  # unknown sources only add light
        self.score_blobs()
        for i in range(n):
            dark += squared(smaller(self.scene.blobs.scores[i * self.spacing], 0))
        self.spread = sqrtf(2 * dark / n)
        self.weigh_for(max(self.noise, CLUTTER_SHARE * self.spread))
        self.solve_suspects()

    cdef void learn_noise(self) noexcept nogil:
        """Neighbouring bins share some noise, and all of the neuropil, so measure it at a blob's scale."""
        cdef float* sample = &self.sample[0]
        cdef double rate
        cdef int i, n = 0
        self.n_images += 1
        if (self.n_images - 1) % self.period:
            return
        for i in range(self.sample.shape[0]):
            sample[n] = fabsf(self.scene.blobs.scores[i * self.spacing])
            n += sample[n] != 0  # missing bins score zero
        if n:
            rate = min(1.0, self.period * max(2.0 / self.n_images, 1 / self.memory))
            self.set_noise(max(self.least_noise, self.noise + rate * (robust_spread(n, sample) - self.noise)))

    cdef void set_noise(self, float noise) noexcept nogil:
        self.noise = self.least_suspect = noise
        self.weigh_for(noise)

    cdef void weigh_for(self, float noise) noexcept nogil:
        self.scene.penalty, self.scene.relaxed_penalty = PENALTY * noise, RELAXED_PENALTY * noise
        self.scene.gamma, self.scene.tolerance = GAMMA * noise * noise, TOLERANCE * noise
