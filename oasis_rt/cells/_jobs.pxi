# Discovery looks at the running average of the frames about eight times a second, after the trigger has
# left. Each frame does at most a fixed number of the jobs that arise, so a burst of activity delays
# discovery, and never the next frame.

cdef double LOOKS_PER_S = 8  # twice in the time over which frames are averaged
cdef double DRAWN_EVIDENCE = 200  # what the user's drawing of a cell is worth
cdef double MISFIT = 0.3  # share of a lit source's amplitude that its own misfit may leave beside it
cdef double FIRST_ERROR = 0.1  # of a footprint that is cut from one look, however bright
cdef double FORGET_S = 60  # a candidate that stays dark this long is dropped
cdef double CELL_AREAS_PER_JOB_PER_S = 20  # the budget: one job a second for this much of the field ...
cdef double LEAST_JOBS_PER_S = 90  # ... and at least this many
cdef double LOOK_COST = 0.3  # of a look itself, over that of all the jobs until the next


cdef class Discovery(Reviewer):
    cdef readonly object looks
    cdef object crew
    cdef int period  # frames from one look to the next
    cdef int jobs_per_frame, jobs_with_look, spots_per_look
    cdef double looks_per_s
    cdef long long n_frames
    cdef object jobs  # each step of this iterator does one

    def __init__(self, population, fit, Cutter cutter, *, double frame_rate, crew):
        cdef Source source
        self.period = max(1, round(frame_rate / LOOKS_PER_S))
        self.looks = Looks(fit, cell_diameter=cutter.cell_diameter, frame_rate=frame_rate, period=self.period)
        super().__init__(population, self.looks, cutter)
        self.looks_per_s, self.jobs, self.crew = frame_rate / self.period, iter(()), crew
        cell_areas = <double>self.rows * self.columns / cutter.cell_diameter**2
        per_look = max(LEAST_JOBS_PER_S, cell_areas / CELL_AREAS_PER_JOB_PER_S) / self.looks_per_s
        self.jobs_per_frame = max(1, round((1 + LOOK_COST) * per_look / self.period))
        self.jobs_with_look = max(0, self.jobs_per_frame - round(LOOK_COST * per_look))
        self.spots_per_look = <int>ceil(2.0 / 3 * per_look)
        for source in self.sources.values():
            source.light.add(source.profile, DRAWN_EVIDENCE)
            self.ledger.open(source.slot, DRAWN_EVIDENCE)
            self.credit.grant(source.slot, DRAWN_EVIDENCE)

    def step(self):
        cdef bint looking = self.n_frames % self.period == 0
        self.n_frames += 1
        self.looks.test_candidates()
        if looking:
            self.look()
        self.crew.relieve()
        for _job in range(self.jobs_with_look if looking else self.jobs_per_frame):
            next(self.jobs, None)

    cdef look(self):
        self.looks.look()
        slot = self.ledger.take_darkest(FORGET_S * self.looks_per_s)
        if slot is not None and self.sources[slot].cell is None:
            self.remove(self.sources[slot], None)
        self.jobs = self._work()

    def _work(self):
        """Until the next look. Spots fade, so they come first; a third is left for reviews."""
        cdef int n_spots = 0
        for row, column in self.looks.spots.summits():
            if n_spots < self.spots_per_look and self.looks.spots.take(row, column):
                n_spots += 1
                yield self.examine(row, column)
        for slot in self.ledger.due():
            if slot in self.sources:
                yield self.review(self.sources[slot])

    cdef examine(self, int row, int column):
        """A spot is the missing part of a source that is being learnt, or else a new candidate."""
        cdef int reach = lrint(self.cutter.cell_diameter / 2), slot, brightest = -1
        cdef double glare = 0
        for slot in self.footprints.touching(row - reach, column - reach, 2 * reach + 1, 2 * reach + 1):
            if self.lit[slot] > glare:
                brightest, glare = slot, self.lit[slot]
        if glare and self.ledger.is_outdated(brightest):
            self.review(self.sources[brightest])
        elif not self.population.is_full:
            self.add_candidate(row, column, max(<double>LEAST_LIT, MISFIT * glare))

    cdef add_candidate(self, int row, int column, double least):
        cdef Profile image = blank(self.box_around(row, column))
        cdef double clutter = self.looks.read_unexplained(image.values, image.box.top, image.box.left)
        cdef Profile profile = self.cutter.cut_out(image, 1, 1, EDGE, row, column)
        cdef double amplitude = 0 if profile is None else inner(profile, image)
        if amplitude < least:
            return
        cdef double variance = clutter + (FIRST_ERROR * amplitude) ** 2
        cdef Source source = self.population.add(profile, image.times(amplitude / variance))
        self.ledger.open(source.slot, amplitude**2 / variance)
        self.credit.open(source.slot, amplitude, variance)
        self.lit[source.slot] = amplitude
        self.review(source)
