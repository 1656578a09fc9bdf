# Finding a stored image in today's first frames.

cdef double LEAST_CORRELATION = 0.1  # two fields on one microscope share a little of its pattern
cdef double LEAST_CORRELATION_OF_MEAN = 0.5


cdef class Recognition:
    """Searches hard, on each frame and, for a field too faint or small for that, on their mean so far."""

    cdef Features stored
    cdef Template today
    cdef Search search

    def __init__(self, Features stored, shape, double frame_rate):
        self.stored, self.today = stored, Template(shape, stored.step, frame_rate, None, Crew())
        self.search = Search(stored, reach=RANGE, effort=640)

    cdef Match locate(self, Features frame) noexcept nogil:
        cdef Match match = self.search.best_match(self.stored, frame, ORIGIN)
        if match.significance >= UNMISTAKABLE and match.correlation >= LEAST_CORRELATION:
            return match
        self.today.learn(frame, UNMOVED, False)
        match = self.search.best_match(self.stored, self.today.features, ORIGIN)
        if match.significance >= SIGNIFICANT and match.correlation >= LEAST_CORRELATION_OF_MEAN:
            return match
        return NO_MATCH
