# The way of an ordinary frame through registration. `registration.py` builds the parts, and handles the rest.

cdef double BRIGHTER = 1.5  # times the usual contrast


cdef class Brightening:
    """Notices when frames gain contrast and keep it, as when a shutter opens."""

    cdef readonly bint undecided  # the last frame was brighter, but may yet prove to be a flash
    cdef long long frames, run
    cdef double usual

    def __init__(self, int frames):
        self.frames = frames

    cdef bint has_lasted(self, double contrast, bint ok) noexcept nogil:
        """True once per brightening, on the frame at which it has lasted long enough."""
        if contrast > BRIGHTER * self.usual > 0:
            self.run += 1
            self.undecided = self.run < self.frames
            if ok and not self.undecided:
                self.usual = contrast
            return self.run == self.frames
        self.run, self.undecided = 0, False
        if ok:
            self.usual += (contrast - self.usual) / (SETTLING_FRAMES if self.usual else 1)
        return False


cdef class Aligner:
    """What other kernels see of a `Follower`."""

    cdef void hold(self, frame) except *:
        """One that `check_frame` has passed."""

    cdef bint align_held(self) except -1 nogil:
        """Return whether it could be registered."""
        return False


cdef class Follower(Aligner):
    cdef public Source _source
    cdef public Shading _shading
    cdef public Tracker _tracker
    cdef public Brightening _brightening
    cdef public bint _is_unlearnt, _has_warned

    def _take(self, frame):
        cdef bint ok
        self.hold(frame)
        with nogil:
            ok = self.align_held()
        return ok

    cdef void hold(self, frame) except *:
        self._is_unlearnt = False
        self._source.take(frame)

    cdef bint align_held(self) except -1 nogil:
        cdef bint ok = True, has_brightened
        if self._tracker is None:
            self._shading.draw(self._source)
            self.quality = NAN
        else:
            ok = self._tracker.track(self._source, self._shading)
            has_brightened = not self._tracker.is_stored and self._brightening.has_lasted(
                self._tracker.extractor.contrast, ok
            )
            if (has_brightened or not ok) and self.starts_again(ok, has_brightened):
                ok = self._tracker.track(self._source, self._shading)
            elif ok:
                self._has_warned = False
            self.shift = self._tracker.steady.shift.y, self._tracker.steady.shift.x
            self.quality = self._tracker.match.correlation
        self._is_unlearnt = ok
        return ok

    cdef bint starts_again(self, bint ok, bint has_brightened) except -1 with gil:
        return self._starts_again(self._tracker, ok, has_brightened)
