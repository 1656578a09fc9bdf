# One image against all footprints: least squares first, then the patches that need blobs.

cdef float LEAST_VISIBLE = 0.3  # share of a footprint's energy that must be in view for it to be fitted
# A cell's amplitude follows its noise below zero too, or the background would share only in what lies above,
# and lift the upper tail. Just under 1, so that two footprints that coincide cannot drift apart.
cdef float DIMMING = 0.9

cdef enum:
    MAX_ROUNDS_OF_SWEEPS = 4
    MAX_SWEEPS = 30


cdef struct Suspect:
    int slot
    float score
    float trace


cdef int by_score(const void* first, const void* second) noexcept nogil:
    cdef Suspect* a = <Suspect*>first
    cdef Suspect* b = <Suspect*>second
    return a.slot - b.slot if a.score == b.score else (1 if a.score < b.score else -1)


cdef void follow(int n, Row average, Row values, float smoothing) noexcept nogil:
    cdef int i
    cdef float value
    for i in range(n):
        value = average[i] + smoothing * (values[i] - average[i])
        average[i] = value if fabsf(value) > <float>1e-20 else 0  # subnormal numbers are slow


cdef class Demixer:
    """Fits a stream of images. Amplitudes are in units of the noise, and indexed by slot.

    `amplitudes` is the fit, never negative unless `is_cell` is set. `traces` is the same but keeps the
    noise below zero, and is NaN for a footprint that is out of view. `residual` is what the fit leaves,
    and `scores` its inner product with each blob; both ignore the patches until `settle` is called.
    `visible` is the share of each footprint's energy that is in view.
    """

    cdef readonly object is_cell, visible, amplitudes, recent, traces, residual, scores
    cdef public float least_suspect  # an amplitude up to this is not worth a patch
    cdef readonly int n_solved  # patches in the last image
    cdef unsigned char[::1] _is_cell
    cdef float[::1] _visible, _amplitudes, _recent, _traces, slopes, line
    cdef float[:, ::1] _residual, _scores, recent_scores, gram_down, gram_across
    cdef int[::1] unsettled
    cdef unsigned char[::1] memory
    cdef Suspect* suspects
    cdef Footprints footprints
    cdef Scene scene
    cdef int threads, max_patches

    def __init__(self, Footprints footprints, *, double blob_width, int margin, int max_patches, int threads):
        n, height, width = footprints.capacity, footprints.height, footprints.width
        taps = gaussian_taps(blob_width)
        self.footprints, self.max_patches, self.threads = footprints, max_patches, threads
        self._amplitudes = self.amplitudes = np.zeros(n, np.float32)
        self._recent = self.recent = np.zeros(n, np.float32)
        self._visible = self.visible = np.ones(n, np.float32)
        self._is_cell = self.is_cell = np.zeros(n, np.uint8)
        self._traces = self.traces = np.zeros(n, np.float32)
        self.slopes, self.unsettled = np.zeros(n, np.float32), np.zeros(n, np.intc)
        self.memory = np.zeros(n * sizeof(Suspect), np.uint8)
        self.suspects = <Suspect*>&self.memory[0]
        self._residual = self.residual = np.zeros((height, width), np.float32)
        self.line = np.zeros(width + len(taps) + SPACING, np.float32)
        self.gram_down, self.gram_across = axis_gram(taps, height), axis_gram(taps, width)
        self.scores = np.zeros((self.gram_down.shape[0], self.gram_across.shape[0]), np.float32)
        self._scores, self.recent_scores = self.scores, self.scores.copy()

        cdef BlobGrid* blobs = &self.scene.blobs
        blobs.n_down, blobs.n_across = self.scores.shape
        blobs.radius = len(taps) // 2
        for i, tap in enumerate(taps):
            blobs.taps[i] = tap
        blobs.gram_down, blobs.gram_across = &self.gram_down[0, 0], &self.gram_across[0, 0]
        blobs.scores = &self._scores[0, 0]
        self.scene.footprints, self.scene.margin = footprints.slots, margin
        self.scene.amplitudes, self.scene.slopes = &self._amplitudes[0], &self.slopes[0]

    def weigh(self, *, float penalty, float relaxed_penalty, float gamma, float tolerance):
        """Set the terms of Eq. 2; `penalty` is lambda / 2."""
        self.scene.penalty, self.scene.relaxed_penalty = penalty, relaxed_penalty
        self.scene.gamma, self.scene.tolerance = gamma, tolerance

    def begin(self, float[:, ::1] image, float[:, ::1] precision):
        """Start from the last amplitudes. `image` is in noise units, with NaN for a missing bin."""
        with nogil:
            self.subtract_last_fit(&image[0, 0], &precision[0, 0])

    def catch_up(self):
        """Follow only the footprints that have clearly changed."""
        cdef int slot
        with nogil:
            for slot in range(self.scene.n_slots):
                if self.scene.footprints[slot].visible >= LEAST_VISIBLE:
                    self.update(slot, self.scene.penalty)

    def refit(self):
        """Fit by least squares. Light may have been moved from `residual` to the background."""
        with nogil:
            self.fit_least_squares()

    def score(self):
        with nogil:
            self.score_blobs()

    def solve_patches(self):
        """After `score`: let blobs take from the `traces` what belongs to unknown sources."""
        cdef int i
        with nogil:
            self.find_suspects()
            if self.threads > 1 and self.n_solved > 1:
                for i in prange(self.n_solved, num_threads=self.threads, schedule="dynamic"):
                    self.suspects[i].trace = robust_trace(&self.scene, self.suspects[i].slot)
            else:
                for i in range(self.n_solved):
                    self.suspects[i].trace = robust_trace(&self.scene, self.suspects[i].slot)
            for i in range(self.n_solved):
                self._traces[self.suspects[i].slot] = self.suspects[i].trace

    def settle(self):
        """Take the patches' amplitudes into the fit, so that the residual shows unknown sources whole."""
        cdef int i, slot
        with nogil:
            for i in range(self.n_solved):
                slot = self.suspects[i].slot
                self.move(slot, larger(self.suspects[i].trace, 0))
            self.score_blobs()

    def remember(self, float smoothing):
        """Fold amplitudes and scores into their running averages."""
        with nogil:
            follow(self.scene.n_slots, &self._recent[0], &self._amplitudes[0], smoothing)
            follow(self.scene.blobs.n_down * self.scene.blobs.n_across, &self.recent_scores[0, 0],
                   &self._scores[0, 0], smoothing)

    def surroundings(self, Py_ssize_t[::1] slots, *, float of_cells, float of_others, float bright):
        """Three measures of what has changed around each slot, since the running averages.

        Crosstalk is the light that overlapping footprints have put on it, in the given shares. Clutter
        is the variance of the blobs' scores, in which the positive ones have the weight `bright`.
        The peak is the highest score on the footprint itself.
        """
        result = np.empty((3, slots.shape[0]), np.float32)
        cdef float[:, ::1] out = result
        cdef int i
        with nogil:
            for i in range(slots.shape[0]):
                out[0, i] = self.crosstalk(slots[i], of_cells, of_others)
                out[1, i] = self.clutter(slots[i], bright)
                out[2, i] = self.peak(slots[i])
        return result

    def take_out(self, float[:, ::1] image, Py_ssize_t[::1] slots):
        """Subtract from an image what these footprints explain of it. Return their amplitudes."""
        result = np.zeros(slots.shape[0], np.float32)
        cdef float[::1] amplitudes = result
        cdef int i, _sweep, width = self.footprints.width
        cdef Footprint* f
        cdef float step
        with nogil:
            for _sweep in range(3):
                for i in range(slots.shape[0]):
                    f = &self.scene.footprints[slots[i]]
                    if f.visible >= LEAST_VISIBLE:
                        step = larger(project(f, &image[0, 0], width) / f.visible, -amplitudes[i])
                        paint(f, &image[0, 0], width, -step)
                        amplitudes[i] += step
        return result

    def patch(self, int slot):
        """Solve one patch of the last image in full: amplitudes by slot, and the weights of all blobs."""
        cdef Patch patch
        cdef int k
        with nogil:
            solve_patch(&patch, &self.scene, slot)
        weights = np.zeros_like(self.scores)
        for k in range(patch.n_cells, patch.problem.n):
            row, column = divmod(patch.members[k], <int>MAX_SIDE)
            weights[patch.blobs.top + row, patch.blobs.left + column] = patch.problem.x[k]
        return {patch.slots[k]: patch.problem.x[k] for k in range(patch.n_cells)}, weights

    def gather(self, float[::1] weights, float[:, ::1] precision):
        """Add to each footprint's `light` what the others leave of the image, times its weight."""
        cdef int slot
        with nogil:
            for slot in range(self.scene.n_slots):
                if weights[slot] > 0:
                    gather_light(&self.scene.footprints[slot], &self._residual[0, 0], &precision[0, 0],
                                 self.footprints.width, self._amplitudes[slot], weights[slot])

    cdef float crosstalk(self, int slot, float of_cells, float of_others) noexcept nogil:
        cdef Footprint* footprints = self.scene.footprints
        cdef float light = 0, change
        cdef int other
        for other in range(self.scene.n_slots):
            if touch(footprints[slot].support, footprints[other].support) and other != slot:
                if change := fabsf(self._amplitudes[other] - self._recent[other]):
                    change *= of_cells if self._is_cell[other] else of_others
                    light += change * inner_product(&footprints[slot], &footprints[other])
        return light

    cdef float clutter(self, int slot, float bright) noexcept nogil:
        cdef Box near = blobs_near(&self.scene.blobs, self.scene.footprints[slot].support,
                                   self.scene.margin // 2)
        cdef float score, power = 0
        cdef int y, x
        for y in range(near.top, near.top + near.height):
            for x in range(near.left, near.left + near.width):
                score = self._scores[y, x] - self.recent_scores[y, x]
                power += score * score * (bright if score > 0 else 2 - bright)
        return power / max(near.height * near.width, 1)

    cdef float peak(self, int slot) noexcept nogil:
        cdef Box near = blobs_near(&self.scene.blobs, self.scene.footprints[slot].support, 1)
        cdef float highest = 0
        cdef int y, x
        for y in range(near.top, near.top + near.height):
            for x in range(near.left, near.left + near.width):
                highest = larger(self._scores[y, x] - self.recent_scores[y, x], highest)
        return highest

    cdef void subtract_last_fit(self, float* image, float* precision) noexcept nogil:
        """Start from the last image's amplitudes."""
        cdef int i, width = self.footprints.width, n = self.footprints.height * width
        cdef float* residual = &self._residual[0, 0]
        cdef Footprint* f
        self.scene.n_slots = self.footprints.n_slots
        for i in range(n):
            residual[i] = image[i] if image[i] == image[i] else 0
        for i in range(self.scene.n_slots):
            f = &self.scene.footprints[i]
            fetch_soon(&self.scene.footprints[min(i + 2, self.scene.n_slots - 1)], precision, width)
            whiten(f, image, precision, width)
            self._visible[i] = f.visible
            if f.visible < LEAST_VISIBLE:
                self._amplitudes[i] = 0
            elif self._amplitudes[i]:
                paint(f, residual, width, -self._amplitudes[i])

    cdef inline void move(self, int slot, float amplitude) noexcept nogil:
        paint(&self.scene.footprints[slot], &self._residual[0, 0], self.footprints.width,
              self._amplitudes[slot] - amplitude)
        self._amplitudes[slot] = amplitude

    cdef inline bint update(self, int slot, float tolerance) noexcept nogil:
        """Give one footprint its best amplitude, if that is a change. Return whether it was."""
        cdef Footprint* f = &self.scene.footprints[slot]
        cdef float amplitude, before = self._amplitudes[slot]
        self.slopes[slot] = project(f, &self._residual[0, 0], self.footprints.width)
        self._traces[slot] = before + self.slopes[slot] / f.visible
        amplitude = larger(self._traces[slot], DIMMING * self._traces[slot] if self._is_cell[slot] else 0)
        if fabsf(amplitude - before) <= tolerance:
            return False
        self.move(slot, amplitude)
        self.slopes[slot] -= (amplitude - before) * f.visible
        return True

    cdef void fit_least_squares(self) noexcept nogil:
        """Coordinate descent: a sweep over all footprints, then sweeps over those that still move."""
        cdef int slot, i, n, kept, _round, _sweep
        for _round in range(MAX_ROUNDS_OF_SWEEPS):
            n = 0
            for slot in range(self.scene.n_slots):
                if self.scene.footprints[slot].visible < LEAST_VISIBLE:
                    self._traces[slot] = NAN
                elif self.update(slot, self.scene.tolerance):
                    self.unsettled[n] = slot
                    n += 1
            if not n:
                return
            for _sweep in range(MAX_SWEEPS):
                kept = 0
                for i in range(n):
                    self.unsettled[kept] = self.unsettled[i]
                    kept += self.update(self.unsettled[i], self.scene.tolerance)
                n = kept

    cdef void score_blobs(self) noexcept nogil:
        correlate(&self._residual[0, 0], self.footprints.height, self.footprints.width, self.scene.blobs.taps,
                  self.scene.blobs.radius, SPACING, &self.line[0], self.scene.blobs.scores)

    cdef void find_suspects(self) noexcept nogil:
        """List the lit footprints beside a blob that would pay its penalty, the worst first.

        Where no blob's score exceeds the penalty, c = 0 is optimal and least squares wins Eq. 2.
        """
        cdef int slot, n = 0
        cdef float score
        for slot in range(self.scene.n_slots):
            if self._amplitudes[slot] > self.least_suspect:
                score = highest_score(&self.scene.blobs, blobs_near(
                    &self.scene.blobs, self.scene.footprints[slot].support, SPACING
                ))
                if score > self.scene.penalty:
                    self.suspects[n] = Suspect(slot, min(score, self._amplitudes[slot]), 0)
                    n += 1
        if n > self.max_patches:
            qsort(self.suspects, n, sizeof(Suspect), by_score)
        self.n_solved = min(n, self.max_patches)
