# What is usual for one statistic of a frame. It is steady on most movies, but not on all.

cdef double DISTURBANCE = 2.2  # times the usual, beyond which a frame is out of the ordinary
cdef double VARIATIONS = 8.0  # ... if it is also this many mean departures above it


cdef class Usual:
    cdef double level, variation

    cdef double limit(self) noexcept nogil:
        return max(DISTURBANCE * self.level, self.level + VARIATIONS * self.variation)

    cdef double ratio(self, double now) noexcept nogil:
        return now / self.level if self.level else 1

    cdef bint is_far_above(self, double now) noexcept nogil:
        return now * self.limit() <= self.level * self.level

    cdef bint has_leapt(self, double now) noexcept nogil:
        """A coarser test for the warm-up, in which roughness climbs towards that of unit noise, 0.8."""
        return self.level > 0 and now > max(2.0, 2.5 * self.level)

    cdef void learn(self, double now, double fast, double slow) noexcept nogil:
        cdef double departure = now - self.level if self.level else 0
        self.level = now - (1 - fast) * departure
        self.variation += slow * (fabs(departure) - self.variation)
