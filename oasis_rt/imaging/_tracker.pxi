# Follows the tissue from frame to frame: where to look, and what to do when it is not found.

cdef double JUMP = 0.12  # of the frame, from one frame to the next


cdef class Tracker:
    cdef readonly bint is_stored, awaits_stored_field
    cdef readonly long long frames_lost  # in a row, not counting blank ones
    cdef bint is_at_rest  # in the last frame
    cdef Template template
    cdef MatchHistory history
    cdef FeatureExtractor extractor
    cdef Features frame, previous  # the latter is the last frame learnt
    cdef Match match  # of the last frame with the template
    cdef Match with_previous  # measured only until the template is proven
    cdef Offset previous_shift, limits
    cdef SteadyShift steady
    cdef Warp warp
    cdef Search jump_search, range_search
    cdef Recognition recognition

    def __init__(self, shape, double diameter, double frame_rate, Source stored, rim_of, Crew crew):
        cdef int step = matching_step(shape, diameter)
        cdef Features landmarks = None
        if stored is not None:
            landmarks = Features(shape, step)
            FeatureExtractor(shape, step, rim_of, crew).extract(stored.frame, 1, landmarks)
        self.template, self.history = Template(shape, step, frame_rate, landmarks, crew), MatchHistory()
        self.is_stored = self.awaits_stored_field = self.history.proven = self.template.anchored
        self.extractor, self.steady = FeatureExtractor(shape, step, rim_of, crew), SteadyShift()
        self.frame, self.previous = Features(shape, step), Features(shape, step)
        self.match = self.with_previous = NO_MATCH
        self.warp, self.limits = Warp(self.frame, crew), Offset(RANGE * shape[0], RANGE * shape[1])
        self.jump_search = Search(self.frame, reach=JUMP, effort=80)
        self.range_search = Search(self.frame, reach=RANGE, effort=80)
        if self.is_stored:
            self.recognition = Recognition(self.template.features, shape, frame_rate)

    @property
    def has_structure(self):
        return self.history.has_structure()

    cdef bint track(self, Source source, Shading shading) except -1 nogil:
        """Find the source's shifts, and draw it. False if it cannot be registered.

        While the tissue is at rest, a frame is drawn first and matched from that, so it is read only once.
        """
        cdef bint is_drawn = self.is_at_rest and not (self.frame.step % shading.binning or shading.matters())
        if is_drawn:
            shading.draw(source)
            self.extractor.extract(shading.image_frame, shading.binning, self.frame)
        else:
            self.extractor.extract(source.frame, 1, self.frame)
        cdef bint found = self.locate()
        source.field = self.field_of(self.steady.shift, source.offsets)
        self.is_at_rest = is_unmoved(source.field)
        if not (is_drawn and self.is_at_rest):
            shading.draw(source)
        return found

    def learn(self):
        cdef Offset offsets[MAX_STRIPS * MAX_SEGMENTS]
        cdef bint measured, has_structure
        with nogil:
            if self.template.features.energy:
                self.history.add(self.match, self.with_previous)
            self.extractor.learn()
            has_structure = self.history.has_structure()
            # A held shift lags behind a slow creep, and the template must not learn that lag.
            measured = has_structure and self.match.significance >= SIGNIFICANT
            measured &= length(self.steady.shift) > 0
            self.template.learn(
                self.frame, self.field_of(self.match.shift if measured else self.steady.shift, offsets),
                has_structure,
            )
        self.frame, self.previous = self.previous, self.frame
        self.previous_shift = self.match.shift

    cdef Field field_of(self, Offset shift, Offset* offsets) noexcept nogil:
        """The last match's bends about a shift, written to `offsets`."""
        cdef int k
        if not self.match.bends:
            offsets[0] = shift
            return Field(offsets, 1, 1)
        for k in range(self.warp.strips * self.warp.segments):
            offsets[k] = Offset(shift.y + self.match.bends[k].y, shift.x + self.match.bends[k].x)
        return Field(offsets, self.warp.strips, self.warp.segments)

    cdef bint locate(self) noexcept nogil:
        """Update `match` and the steady shift. False if the frame cannot be registered."""
        cdef Match found
        self.match = self.with_previous = NO_MATCH
        if not self.frame.energy:
            return False
        if not self.template.features.energy:
            return True  # the first frame sets the coordinates
        if self.awaits_stored_field:
            found = self.recognition.locate(self.frame)
            if found.found:
                self.awaits_stored_field = False
                self.steady.update(found)
        if self.awaits_stored_field or not self.find_tissue():
            self.frames_lost += 1
            return False
        self.frames_lost = 0
        self.follow()
        return True

    cdef void follow(self) noexcept nogil:
        if not self.history.proven and self.previous_frame_confirms():
            self.history.note_real_motion()
        if self.history.shows_only_activity():
            if not self.history.has_moved():
                self.steady.shift = ORIGIN
        elif self.match.significance >= SIGNIFICANT:
            self.steady.update(self.match)

    cdef bint find_tissue(self) noexcept nogil:
        self.match = self.best_match()
        return not ((self.history.is_settled() or self.is_stored) and self.history.is_foreign(self.match))

    cdef Match best_match(self) noexcept nogil:
        cdef Match traced, match = match_near(self.template.features, self.frame, self.steady.shift)
        match = self.bent(match) if self.is_better(match, NO_MATCH) else NO_MATCH
        cdef bint is_poor = self.history.has_structure() and not self.history.is_convincing(match)
        if is_poor or not self.history.is_settled():
            match = self.searched(match)
        if self.history.can_show_bends() and not self.history.is_complete(match):
            traced = self.warp.trace(self.template.features, self.frame, self.steady.shift)
            if traced.significance >= UNMISTAKABLE and self.history.is_convincing(traced):
                match = traced if self.is_better(traced, match) else match
        return match

    cdef Match searched(self, Match match) noexcept nogil:
        cdef Match other = self.jump_search.best_match(self.template.features, self.frame, self.steady.shift)
        if self.is_better(other, match) and not (self.history.is_settled() and self.is_false_jump(other)):
            match = self.bent(other)
        if self.frames_lost and not self.history.is_convincing(match):
            other = self.range_search.best_match(self.template.features, self.frame, ORIGIN)
            match = other if self.is_better(other, match) else match
        return match

    cdef Match bent(self, Match match) noexcept nogil:
        if not self.history.can_show_bends():
            return match
        return self.warp.refine(self.template.features, self.frame, match)

    cdef bint is_better(self, Match match, Match other) noexcept nogil:
        cdef bint in_range = fabs(match.shift.y) <= self.limits.y and fabs(match.shift.x) <= self.limits.x
        return in_range and match.significance > other.significance

    cdef bint is_false_jump(self, Match jump) noexcept nogil:
        """On a sparse field, a cell that lights up can pass for another one that has jumped."""
        cdef Offset leap = minus(jump.shift, self.steady.shift)
        if length(leap) <= 2 * self.frame.step:
            return False
        if self.history.is_too_good(jump):
            return True
        cdef double far = match_near(self.previous, self.frame, leap).significance
        return match_near(self.previous, self.frame, ORIGIN).significance > max(SIGNIFICANT, 2 * far)

    cdef bint previous_frame_confirms(self) noexcept nogil:
        """Match with the previous frame. True if that shows the same clear movement as the template does."""
        cdef Offset leap = minus(self.match.shift, self.previous_shift)
        cdef Match far
        self.with_previous = match_near(self.previous, self.frame, ORIGIN)
        if length(leap) > 2 * self.frame.step:
            far = match_near(self.previous, self.frame, leap)
            self.with_previous = far if self.is_better(far, self.with_previous) else self.with_previous
        cdef double doubt = length(minus(self.with_previous.shift, leap)) + length(self.with_previous.error)
        return length(leap) > 1 and doubt < length(leap) / 4
