# Decisions under noise: whether a frame shows the template's tissue, and whether that has moved.

cdef double SIGNIFICANT = 5  # standard deviations; noise does not reach this even at a search's best offset
cdef double UNMISTAKABLE = 8  # nor does other tissue reach this
cdef double FINEST_ERROR = 0.05  # pixels; to follow less would only make the noise of the image flicker
cdef double SUDDEN_MOVE = 16  # squared standard errors per axis, on one frame
cdef double LASTING_MOVE = 3  # the same, averaged over recent frames
cdef double SUDDEN_BEND = 15  # the log odds against a rigid shift, on one frame
cdef double LASTING_BEND = 3  # the same, averaged over recent fits

cdef enum:
    SETTLING_FRAMES = 20
    PROVING_FRAMES = 100
    RECENT_FRAMES = 10
    RECENT_FITS = 20
    PROBE_FRAMES = 32  # some deformations leave no sign in a rigid match


cdef class MatchHistory:
    """How well frames usually match the template, and so what to make of a poor match."""

    cdef long long count, moving_until
    cdef double correlation, significance
    cdef double shortfall  # the mean square by which significance falls below the usual
    cdef double with_previous  # the correlation of a frame with the one before
    cdef bint proven  # the template is known to show lasting structure, for good

    cdef void add(self, Match match, Match with_previous) noexcept nogil:
        self.count += 1
        cdef double weight = max(2.0 / (self.count + 1), 1.0 / SETTLING_FRAMES)
        self.shortfall += weight * (max(self.significance - match.significance, 0) ** 2 - self.shortfall)
        self.significance += weight * (match.significance - self.significance)
        self.correlation += weight * (match.correlation - self.correlation)
        self.with_previous += weight * (with_previous.correlation - self.with_previous)
        self.proven |= self.count >= PROVING_FRAMES and self.has_structure()

    cdef void note_real_motion(self) noexcept nogil:
        """Whatever frames show, it moves as one, and so is worth following for a while."""
        self.moving_until = self.count + SETTLING_FRAMES

    cdef bint has_moved(self) noexcept nogil:
        return self.moving_until > 0

    cdef bint is_settled(self) noexcept nogil:
        return self.count >= SETTLING_FRAMES

    cdef bint has_structure(self) noexcept nogil:
        """Whether frames match often enough to be tracked."""
        return self.significance > SIGNIFICANT / 2 and not self.shows_only_activity()

    cdef bint can_show_bends(self) noexcept nogil:
        """Whether frames match so well that parts of them can be placed."""
        return self.significance > SIGNIFICANT and not self.shows_only_activity()

    cdef bint shows_only_activity(self) noexcept nogil:
        """Whether the detail in frames comes and goes, as in dF/F, so that their mean is no landmark.

        Noise makes a frame less like the previous one than like the template; passing activity does the
        opposite. The squared correlation is the share of the detail that lasts.
        """
        cdef double lasting = self.correlation**2
        cdef bint passing = self.with_previous > self.correlation and lasting < 0.7 * self.with_previous
        return passing and not self.proven and self.count >= self.moving_until

    cdef bint is_convincing(self, Match match) noexcept nogil:
        """Whether this is so good that no other offset need be tried."""
        return match.significance >= SIGNIFICANT and match.correlation >= 0.75 * self.correlation

    cdef bint is_complete(self, Match match) noexcept nogil:
        """Whether every row seems placed. A bent match can be convincing, and yet have lost one end."""
        return self.is_convincing(match) and (not match.bends or match.correlation >= 0.9 * self.correlation)

    cdef bint is_too_good(self, Match match) noexcept nogil:
        """Whether frames barely match, and this does far better: moving makes no tissue more like itself."""
        return self.significance < SIGNIFICANT and match.correlation > 1.5 * self.correlation

    cdef bint is_foreign(self, Match match) noexcept nogil:
        """Whether this is both too weak to be the tissue, and far weaker than any ordinary frame."""
        cdef bint weak = match.significance < UNMISTAKABLE or match.correlation < 0.25 * self.correlation
        cdef double spread = max(sqrt(2 * self.shortfall), 1.0)
        return self.has_structure() and weak and match.significance < self.significance - SIGNIFICANT * spread


cdef class Departure:
    """The evidence that measured shifts differ from a position by more than their noise."""

    cdef double recent
    cdef int count

    def __init__(self):
        self.count = 2  # as if two frames had shown no departure

    cdef double real_fraction(self, Offset moved, Offset variance) noexcept nogil:
        """How much of the difference to believe: 0 if it is noise, and towards 1 as it stands out."""
        cdef double now = (moved.y**2 / variance.y + moved.x**2 / variance.x) / 2
        self.count = min(self.count + 1, <int>RECENT_FRAMES)
        self.recent += (min(now, 4 * SUDDEN_MOVE) - self.recent) / self.count
        cdef double excess = max(now / SUDDEN_MOVE, self.recent / LASTING_MOVE)
        return 1 - 1 / excess**2 if excess > 1 else 0


cdef class SteadyShift:
    """The shift to apply. It stays at zero, or else where it was, until the tissue has clearly moved."""

    cdef Offset shift, usual_variance
    cdef int count
    cdef Departure from_zero, from_last

    def __init__(self):
        self.from_zero, self.from_last = Departure(), Departure()

    cdef void update(self, Match match) noexcept nogil:
        cdef Offset variance = Offset(match.error.y**2, match.error.x**2)
        self.count = min(self.count + 1, <int>RECENT_FRAMES)
        self.usual_variance = between(self.usual_variance, variance, 1.0 / self.count)
        variance.y = max(variance.y, self.usual_variance.y, FINEST_ERROR**2)
        variance.x = max(variance.x, self.usual_variance.x, FINEST_ERROR**2)
        cdef double gain = self.from_last.real_fraction(minus(match.shift, self.shift), variance)
        if self.from_zero.real_fraction(match.shift, variance):
            self.shift = between(self.shift, match.shift, gain)
        else:
            self.shift = ORIGIN


cdef class Bending:
    """Whether a frame's parts have moved apart, and whether it is worth the work of finding out."""

    cdef double recent, usual_variance
    cdef Offset last_shift
    cdef long long count
    cdef bint shown

    cdef bint is_suspected(self, Match rigid) noexcept nogil:
        """If frames bent lately, or this one has moved, or its bands of rows disagree more than is usual."""
        cdef double variance = inner(rigid.error, rigid.error)
        cdef bint moved = length(minus(rigid.shift, self.last_shift)) ** 2 > SUDDEN_MOVE * self.usual_variance
        cdef bint torn = variance > 2 * self.usual_variance
        self.count, self.last_shift = self.count + 1, rigid.shift
        if not self.shown:
            variance = min(variance, 4 * self.usual_variance or variance)
            self.usual_variance += (variance - self.usual_variance) / min(self.count, <int>SETTLING_FRAMES)
        return self.shown or self.recent > LASTING_BEND or moved or torn or self.count % PROBE_FRAMES == 0

    cdef bint is_shown(self, double evidence) noexcept nogil:
        self.shown = evidence > (0 if self.recent > LASTING_BEND else SUDDEN_BEND)
        self.recent += (min(evidence, 2 * SUDDEN_BEND) - self.recent) / RECENT_FITS
        return self.shown
