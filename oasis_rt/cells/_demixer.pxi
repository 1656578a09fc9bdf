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

    `amplitudes` is the fit, never negative unless `cells_dim`. `traces` is the same but keeps the noise
    below zero, and is NaN for a footprint that is out of view. `residual` is what the fit leaves, and
    `scores` its inner product with each blob; both ignore the patches until `settle` is called.
    """

    cdef readonly object amplitudes, traces, residual, scores
    cdef float least_suspect  # an amplitude up to this is not worth a patch
    cdef readonly int n_solved  # patches in the last image
    cdef float[::1] _amplitudes, _recent, _traces, slopes, taps
    cdef float[:, ::1] lines  # scratch for each part
    cdef float[::1] found  # what a pass gives or takes for each footprint, in their order from the top down
    cdef float[::1] painted  # the amplitudes that `residual` has lost
    cdef float* _residual
    cdef unsigned char* stirred  # as in the last view
    cdef float[:, ::1] _scores, recent_scores, gram_down, gram_across
    cdef int[::1] unsettled
    cdef unsigned char[::1] suspects_memory
    cdef Suspect* suspects
    cdef Footprints footprints
    cdef Scene scene
    cdef Crew crew
    cdef int max_patches
    cdef bint cells_dim

    def __init__(self, Footprints footprints, *, double blob_width, int margin, int max_patches,
                 bint cells_dim=False, Crew crew=None):
        n, height, width = footprints.capacity, footprints.height, footprints.width
        taps = gaussian_taps(blob_width)
        self.footprints, self.max_patches, self.crew = footprints, max_patches, crew or Crew()
        self.taps, self.cells_dim = taps, cells_dim
        self.lines, = planes(1, (MOST_PARTS, line_room(width)))
        self.amplitudes, self.traces, self._recent, self.slopes, self.painted, self.found = planes(6, (n,))
        self._amplitudes, self._traces, self.unsettled = self.amplitudes, self.traces, np.zeros(n, np.intc)
        self.suspects_memory = np.zeros(n * sizeof(Suspect), np.uint8)
        self.suspects = <Suspect*>&self.suspects_memory[0]
        self.residual, = planes(1, (height, width))
        self._residual = start_of(self.residual)
        self.gram_down, self.gram_across = axis_gram(taps, height), axis_gram(taps, width)
        self.scores, self.recent_scores = planes(2, (self.gram_down.shape[0], self.gram_across.shape[0]))
        self._scores = self.scores

        cdef BlobGrid* blobs = &self.scene.blobs
        blobs.n_down, blobs.n_across = self.scores.shape
        blobs.radius, blobs.taps, blobs.scores = len(taps) // 2, &self.taps[0], &self._scores[0, 0]
        blobs.gram_down, blobs.gram_across = &self.gram_down[0, 0], &self.gram_across[0, 0]
        self.scene.footprints, self.scene.margin = footprints.slots, margin
        self.scene.amplitudes, self.scene.slopes = &self._amplitudes[0], &self.slopes[0]

    def weigh(self, *, float penalty, float relaxed_penalty, float gamma, float tolerance):
        """Set the terms of Eq. 2; `penalty` is lambda / 2."""
        self.scene.penalty, self.scene.relaxed_penalty = penalty, relaxed_penalty
        self.scene.gamma, self.scene.tolerance = gamma, tolerance

    def begin(self, float[:, ::1] image, float[:, ::1] precision):
        """Start from the last amplitudes. `image` is in noise units, with NaN for a missing bin."""
        cdef float* values = &image[0, 0]
        cdef int i
        for i in range(self.footprints.height * self.footprints.width):
            self._residual[i] = or_zero(values[i])
        self.subtract_last_fit(View(values, &precision[0, 0], NULL, NULL, 1))

    def refit(self):
        """Fit by least squares. Light may have been moved from `residual` to the background."""
        self.fit_least_squares()
        self.score_blobs()

    def solve_patches(self):
        self.solve_suspects()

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

    cdef void subtract_last_fit(self, View view) noexcept nogil:
        """`residual` holds the image. Start from the last one's amplitudes."""
        cdef int slot
        self.scene.n_slots, self.stirred = self.footprints.n_slots, view.stirred
        self.footprints.see(view, self.crew)
        for slot in range(self.scene.n_slots):
            self.painted[slot] = 0
            if self.scene.footprints[slot].visible < LEAST_VISIBLE:
                self._amplitudes[slot], self._traces[slot] = 0, NAN
        self.repaint()

    cdef void follow_clear_changes(self) noexcept nogil:
        self.find_slopes()
        self.sweep(self.scene.penalty)
        self.repaint()

    cdef void fit_least_squares(self) noexcept nogil:
        """Coordinate descent on inner products: a sweep over all, then over those that still move."""
        cdef int i, n, kept, _round, _sweep
        self.find_slopes()
        for _round in range(MAX_ROUNDS_OF_SWEEPS):
            n = self.sweep(self.scene.tolerance)
            if not n:
                break
            for _sweep in range(MAX_SWEEPS):
                kept = 0
                for i in range(n):
                    self.unsettled[kept] = self.unsettled[i]
                    kept += self.update(self.unsettled[i], self.scene.tolerance)
                n = kept
        self.repaint()

    cdef inline void share(self, Task task, int count) noexcept nogil:
        self.crew.share(task, <void*>self, NULL, count)

    cdef void find_slopes(self) noexcept nogil:
        """Where the background has not stepped, `update` has kept them right."""
        cdef Rank* order = self.footprints.order
        cdef int k
        for k in range(self.footprints.n_used):
            self.found[k] = self.slopes[order[k].slot]
        self.share(<Task>Demixer.project_rows, self.footprints.height)
        for k in range(self.footprints.n_used):
            self.slopes[order[k].slot] = self.found[k]

    cdef void project_rows(self, void* _, Part rows) noexcept nogil:
        self.footprints.project_rows(rows, self.stirred, self._residual, &self.found[0])

    cdef int sweep(self, float tolerance) noexcept nogil:
        """Update every footprint in view. List those that moved in `unsettled`, and count them."""
        cdef int slot, n = 0
        for slot in range(self.scene.n_slots):
            if self.scene.footprints[slot].visible >= LEAST_VISIBLE:
                self.unsettled[n] = slot
                n += self.update(slot, tolerance)
        return n

    cdef inline bint update(self, int slot, float tolerance) noexcept nogil:
        """Give one footprint its best amplitude, if that is a change. Return whether it was."""
        cdef Footprint* f = &self.scene.footprints[slot]
        cdef float trace = self._amplitudes[slot] + self.slopes[slot] / f.visible
        cdef float least = DIMMING * (self.cells_dim & self.footprints._is_cell[slot]) * trace
        cdef float amplitude = larger(trace, least), step = amplitude - self._amplitudes[slot]
        cdef int i
        self._traces[slot] = trace
        if fabsf(step) <= tolerance:
            return False
        self._amplitudes[slot] = amplitude
        self.slopes[slot] -= step * f.visible
        for i in range(f.n_links):
            self.slopes[f.links[i].slot] -= step * f.links[i].product
        return True

    cdef void repaint(self) noexcept nogil:
        """Bring `residual` up to the amplitudes."""
        cdef Rank* order = self.footprints.order
        cdef int k
        for k in range(self.footprints.n_used):
            self.found[k] = self.painted[order[k].slot] - self._amplitudes[order[k].slot]
        self.share(<Task>Demixer.paint_rows, self.footprints.height)
        self.footprints.paint_across(self.crew.middle(self.footprints.height), &self.found[0], self._residual)
        memcpy(&self.painted[0], &self._amplitudes[0], self.scene.n_slots * sizeof(float))

    cdef void paint_rows(self, void* _, Part rows) noexcept nogil:
        self.footprints.paint_rows(rows, &self.found[0], self._residual)

    cdef void score_blobs(self) noexcept nogil:
        self.share(<Task>Demixer.score_rows, self.scene.blobs.n_down)

    cdef void score_rows(self, void* _, Part rows) noexcept nogil:
        correlate(self._residual, self.footprints.height, self.footprints.width, self.scene.blobs.taps,
                  self.scene.blobs.radius, SPACING, &self.lines[rows.index, 0], self.scene.blobs.scores, rows)

    cdef void solve_suspects(self) noexcept nogil:
        """After `score_blobs`: let blobs take from the `traces` what belongs to unknown sources."""
        cdef int i
        self.find_suspects()
        self.share(<Task>Demixer.solve_some, self.n_solved)
        for i in range(self.n_solved):
            self._traces[self.suspects[i].slot] = self.suspects[i].trace

    cdef void solve_some(self, void* _, Part some) noexcept nogil:
        cdef int i
        for i in range(some.first, some.stop):
            self.suspects[i].trace = robust_trace(&self.scene, self.suspects[i].slot)

    cdef void settle(self) noexcept nogil:
        """Take the patches' amplitudes into the fit, so that the residual shows unknown sources whole."""
        cdef int i
        for i in range(self.n_solved):
            self._amplitudes[self.suspects[i].slot] = larger(self.suspects[i].trace, 0)
        if self.n_solved:
            self.repaint()
            self.score_blobs()

    cdef void remember(self, float smoothing) noexcept nogil:
        """Fold amplitudes and scores into their running averages."""
        follow(self.scene.n_slots, &self._recent[0], &self._amplitudes[0], smoothing)
        self.crew.share(<Task>Demixer.remember_rows, <void*>self, &smoothing, self.scene.blobs.n_down)

    cdef void remember_rows(self, float* smoothing, Part rows) noexcept nogil:
        follow((rows.stop - rows.first) * self.scene.blobs.n_across, &self.recent_scores[rows.first, 0],
               &self._scores[rows.first, 0], smoothing[0])

    cdef float crosstalk(self, int slot, float of_cells, float of_others) noexcept nogil:
        """The light that overlapping footprints have put on a slot since the averages, in these shares."""
        cdef Footprint* f = &self.scene.footprints[slot]
        cdef float light = 0, share
        cdef int i, other
        for i in range(f.n_links):
            other = f.links[i].slot
            share = of_cells if self.footprints._is_cell[other] else of_others
            light += share * fabsf(self._amplitudes[other] - self._recent[other]) * f.links[i].product
        return light

    cdef float clutter(self, int slot, float bright) noexcept nogil:
        """The variance of the scores around a slot, in which the positive ones have the weight `bright`."""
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
        """The highest score on the footprint itself."""
        cdef Box near = blobs_near(&self.scene.blobs, self.scene.footprints[slot].support, 1)
        cdef float top = 0
        cdef int y, x
        for y in range(near.top, near.top + near.height):
            for x in range(near.left, near.left + near.width):
                top = larger(self._scores[y, x] - self.recent_scores[y, x], top)
        return top

    cdef void find_suspects(self) noexcept nogil:
        """List the lit footprints beside a blob that would pay its penalty, the worst first.

        Where no blob's score exceeds the penalty, c = 0 is optimal and least squares wins Eq. 2.
        """
        cdef int k, slot, n = 0
        self.share(<Task>Demixer.search_rows, self.footprints.height)
        for k in range(self.footprints.n_used):
            if self.found[k] > self.scene.penalty:
                slot = self.footprints.order[k].slot
                self.suspects[n] = Suspect(slot, min(self.found[k], self._amplitudes[slot]), 0)
                n += 1
        if n > self.max_patches:
            qsort(self.suspects, n, sizeof(Suspect), by_score)
        self.n_solved = min(n, self.max_patches)

    cdef void search_rows(self, void* _, Part rows) noexcept nogil:
        cdef Run own = self.footprints.starting_in(rows)
        cdef BlobGrid* blobs = &self.scene.blobs
        cdef int k, slot
        for k in range(own.first, own.stop):
            slot, self.found[k] = self.footprints.order[k].slot, 0
            if self._amplitudes[slot] > self.least_suspect:
                self.found[k] = highest_score(
                    blobs, blobs_near(blobs, self.scene.footprints[slot].support, SPACING)
                )
