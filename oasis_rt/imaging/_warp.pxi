# Motion within a frame: the tissue moves while its rows are scanned, and it deforms.

SMALLEST_BLOCK = (6, 8)  # features
ROW_DEGREE = 7  # of the polynomial that follows the scan
DEFORMATION_DEGREE = 4
SCALES = (1e-3, 0.05, 0.15, 0.5, 1.5, 5.0)  # pixels rms, of a mode of the first degree; the first is rigid

cdef double CONVERGED = 0.5  # pixels rms

cdef enum:
    MOST_STEPS = 6
    PATH_RADIUS = 8  # coarse features
    FITS_PER_FRAME = 3  # at most: near the last shift, after a jump, and along a path


cdef polynomials(int n_points, int degree):
    """(degrees, points): orthogonal, each with a mean square of 1. The first is 1 throughout."""
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, n_points), degree + 1, increasing=True))[0].T
    return np.ascontiguousarray(basis * np.sign(basis[:, n_points - 1:]) * sqrt(n_points))


cdef class Warp:
    """Fits a field of shifts: polynomials of the row and the column, each smaller by its degree squared."""

    cdef WarpFit fit
    cdef Bending bending
    cdef int strips, segments, turn
    cdef Offset fields[FITS_PER_FRAME][MAX_STRIPS * MAX_SEGMENTS]  # a match's bends point to one
    cdef double[:, :, ::1] scores

    def __init__(self, Features like, Crew crew):
        height, width = like.fine.shape[0], like.fine.shape[1]
        self.strips = min(height // SMALLEST_BLOCK[0], MAX_STRIPS)
        self.segments = min(width // SMALLEST_BLOCK[1], MAX_SEGMENTS)
        down = polynomials(self.strips, min(ROW_DEGREE, self.strips // 2))
        across = polynomials(self.segments, min(DEFORMATION_DEGREE, self.segments // 2))
        modes = [(i, j) for i, j in np.ndindex(len(down), len(across)) if not j or i + j < len(across)]
        sizes = np.array([1.0 / (i + j) ** 2 if i + j else np.inf for i, j in reversed(modes)])
        rows, columns = np.array(modes[::-1], np.int32).T.copy()
        strips = np.empty((crew.n_parts, height // self.strips + 2, width), np.float32)
        self.fit = WarpFit(down[rows], across, columns, sizes, np.array(SCALES), strips, crew)
        self.scores = np.empty((self.strips, 2 * PATH_RADIUS + 1, 2 * PATH_RADIUS + 1))
        self.bending = Bending()

    cdef Match refine(self, Features template, Features frame, Match rigid) noexcept nogil:
        """The best smooth field near `rigid`, or `rigid` itself if the frame shows no bends."""
        cdef Offset path[MAX_STRIPS]
        cdef int strip
        if not self.bending.is_suspected(rigid):
            return rigid
        for strip in range(self.strips):
            path[strip] = rigid.shift
        cdef Match match = self.converge(template, frame, path)
        return match if self.bending.is_shown(self.fit.evidence if match.found else 0) else rigid

    cdef Match trace(self, Features template, Features frame, Offset centre) noexcept nogil:
        """The best smooth field along a path that is searched for, strip by strip, around `centre`."""
        cdef Pair pair = pair_of(template.coarse, frame.coarse)
        cdef Offset path[MAX_STRIPS]
        cdef int step = 2 * frame.step
        halve(frame.fine, frame.coarse)
        trace_path(&pair, lrint(centre.y / step) - PATH_RADIUS, lrint(centre.x / step) - PATH_RADIUS, step,
                   self.scores, path)
        return self.converge(template, frame, path)

    cdef Match converge(self, Features template, Features frame, Offset* path) noexcept nogil:
        cdef Offset* field = self.fields[self.turn]
        cdef int k, _step, count = self.strips * self.segments
        self.turn = (self.turn + 1) % FITS_PER_FRAME
        for k in range(count):
            field[k] = path[k // self.segments]
        for _step in range(MOST_STEPS):
            if not self.fit.improve(&template.fine[0, 0], frame.frame, frame.step, field):
                return NO_MATCH
            if self.fit.change < CONVERGED or self.fit.evidence < 0:
                break
        for k in range(count):
            field[k] = minus(field[k], self.fit.shift)
        return Match(self.fit.shift, self.fit.error, self.fit.correlation,
                     significance_of(self.fit.correlation, self.fit.overlap), field, True)
