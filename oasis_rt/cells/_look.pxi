# One look at the running average of the frames: what the known sources show in it, and what they leave.

cdef float CROSSTALK = 0.3  # share of the light that overlapping sources put on one, by which it is in doubt
cdef float FIELD_SIZED = 1.25  # times the mass of a large cell; beyond it the smooth field can cancel it


cdef class Looks:
    cdef readonly Ledger ledger
    cdef readonly Credit credit
    cdef readonly SpotFinder spots
    cdef Seudo seudo, live
    cdef Backdrop backdrop
    cdef Footprints footprints
    cdef float novelty  # the share of a look's evidence that the look before did not already hold

    def __init__(self, SourceFit fit, *, double cell_diameter, double frame_rate, int period):
        cdef double looks_per_s = frame_rate / period
        self.live, self.backdrop, self.footprints = fit.seudo, fit.backdrop, fit.seudo.footprints
        self.novelty = period * self.backdrop.smoothing / 2
        self.seudo = Seudo(self.footprints, cell_diameter=cell_diameter, images_per_s=looks_per_s,
                           least_noise=self.backdrop.smooth_noise, crew=self.live.crew, cells_dim=False)
        self.ledger = Ledger(self.footprints.capacity)
        self.credit = Credit(self.footprints, self.backdrop, cell_diameter=cell_diameter,
                             novelty=self.novelty, looks_per_s=looks_per_s)
        self.spots = SpotFinder(self.seudo.scores.shape, cell_diameter, round(looks_per_s / 3))

    def look(self):
        with nogil:
            self.demix()
            self.take_stock()

    cdef inline void share(self, Task task) noexcept nogil:
        self.seudo.crew.share(task, <void*>self, NULL, self.footprints.height)

    cdef void demix(self) noexcept nogil:
        cdef int slot
        for slot in range(self.footprints.n_slots):
            self.credit.record_view(slot, self.footprints.slots[slot].visible)
        self.share(<Task>Looks.copy_rows)
        self.seudo.subtract_last_fit(
            View(self.backdrop.smooth_bins, self.backdrop.precision_bins, NULL, NULL, 0)
        )
        self.seudo.fit_least_squares()
        self.seudo.set_aside_strangers()
        self.seudo.settle()
        self.seudo.learn_noise()

    cdef void copy_rows(self, void* _, Part rows) noexcept nogil:
        cdef int at = rows.first * self.footprints.width, n = rows.stop * self.footprints.width - at
        memcpy(self.seudo._residual + at, self.backdrop.smooth_bins + at, n * sizeof(float))

    cdef void take_stock(self) noexcept nogil:
        cdef int k, slot
        self.ledger.record_look(&self.seudo._amplitudes[0], self.seudo.noise)
        self.credit.begin_look(self.seudo.noise, self.seudo.spread)
        self.share(<Task>Looks.gather_rows)
        for k in range(self.footprints.n_used):
            slot = self.footprints.order[k].slot
            self.credit.record_look(slot, self.seudo._traces[slot], self.seudo.found[k])
        self.spots.measure(self.seudo)

    cdef void gather_rows(self, void* _, Part rows) noexcept nogil:
        cdef Run own = self.footprints.starting_in(rows)
        cdef int k, slot
        for k in range(own.first, own.stop):
            slot = self.footprints.order[k].slot
            self.seudo.found[k] = self.gather(slot) if self.ledger.lit[slot] > 0 else 0

    cdef float gather(self, int slot) noexcept nogil:
        """Add a lit source's light and evidence, against its own variance. Return one over that, or 0."""
        cdef Footprint* f = &self.footprints.slots[slot]
        cdef float noise = self.seudo.noise, lit = self.ledger.lit[slot], rim = 0, hollow = 0
        if self.footprints._places[slot].mass > FIELD_SIZED * self.credit.cell_mass:
            rim = glow_around(f.window, self.backdrop)
            hollow = smaller(glow_under(f, self.backdrop, rim) / noise, 0)
            lit += hollow
        if lit < LIT:
            return 0
        prefetch_bytes(f.light, f.window.height * f.window.width * sizeof(float))
        cdef float variance = (larger(self.seudo.clutter(slot, 1) / (CHANCE_CLUTTER * noise * noise), 1)
                               + squared(self.seudo.crosstalk(slot, CROSSTALK, CROSSTALK) / noise)
                               + squared(self.credit.defocus))
        cdef float weight = self.ledger.ownership(slot, lit) * self.novelty * lit / variance
        self.ledger.evidence[slot] += weight * lit
        gather_light(f, self.seudo._residual, self.backdrop.precision_bins, self.footprints.width,
                     self.seudo._amplitudes[slot], weight / noise)
        if hollow:
            gather_glow(f, self.backdrop, rim, self.footprints.width, weight / noise)
        return 1 / variance

    def read_unexplained(self, image, int top, int left):
        cdef float* out = start_of(image)
        cdef int height = len(image), width = image.shape[1], y, x, at, n = height * width
        cdef float mean = 0, dark = 0
        for y in range(height):
            for x in range(width):
                at = (top + y) * self.footprints.width + left + x
                out[y * width + x] = self.seudo._residual[at] / self.backdrop.precision_bins[at]
                mean += self.backdrop.precision_bins[at]
        for at in range(n):
            out[at] *= mean / n / self.seudo.noise
            dark += squared(smaller(out[at], 0))
        return max(1, 2 * dark / n)

    cdef inline bint is_lit_candidate(self, int slot) noexcept nogil:
        return self.ledger.lit[slot] > 0 and not self.footprints._is_cell[slot] and (
            self.live._traces[slot] == self.live._traces[slot]
        )

    def test_candidates(self):
        cdef int slot
        for slot in range(self.footprints.n_slots):
            if self.is_lit_candidate(slot):
                self.ledger.record_prediction(slot, self.live._traces[slot] / self.live.noise)

    def lit_candidates(self, type kind, double bin_size):
        """`kind` is a frozen dataclass, whose own constructor would take longer than all the rest."""
        cdef Place* place
        cdef list candidates = []
        cdef object new = kind.__new__
        cdef int slot
        for slot in range(self.footprints.n_slots):
            if self.is_lit_candidate(slot):
                place, candidate = &self.footprints._places[slot], new(kind)
                centre = (place.row + 0.5) * bin_size - 0.5, (place.column + 0.5) * bin_size - 0.5
                PyObject_GenericSetAttr(candidate, "centre", centre)
                PyObject_GenericSetAttr(candidate, "activity", self.live._traces[slot] / self.live.noise)
                candidates.append(candidate)
        return tuple(candidates)
