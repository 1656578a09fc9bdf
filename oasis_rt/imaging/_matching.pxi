# Where a frame lies on a template: features of both, and the peak of their correlation.

cdef double RANGE = 0.25  # the largest shift from the template, as a fraction of the frame
cdef double CLIP_LEVEL = 2  # times the contrast: a lit cell counts for little more than its surroundings
cdef double CORRELATED_BINS = 8  # how many neighbouring features amount to one independent sample

cdef enum:
    RIM_FRAMES = 256  # between looks for the rim of a lens


def binned_shape(shape, binning):
    return (shape[0] + binning - 1) // binning, (shape[1] + binning - 1) // binning


cdef int matching_step(shape, double cell_diameter):
    """Raw pixels per bin of the grid that is matched: 2, or up to 4 for large cells in a large frame."""
    if min(shape) < 96:
        return 1
    return max(2, min(int(cell_diameter / 3), min(shape) // 128, 4))


cdef class Features:
    """What is matched of an image: its detail at the scale of cells, whatever its gain and offset."""

    cdef int16_t[:, ::1] fine, coarse
    cdef Frame frame  # `fine`, for the resampler
    cdef int step
    cdef double energy  # the mean square of `fine`; 0 if there is nothing to match

    def __init__(self, frame_shape, int step):
        height, width = binned_shape(frame_shape, step)
        fine, = planes(1, (height, width), np.int16)
        self.fine, self.frame, self.step = fine, frame_of(fine), step
        self.coarse = np.zeros((height // 2, width // 2), np.int16)


cdef class FeatureExtractor:
    cdef double contrast  # of the last image: the upper quartile of its detail; 0 if it was blank
    cdef float[:, ::1] grid, scratch
    cdef int16_t[:, ::1] clear  # 0 near a lens's rim, and 1 elsewhere
    cdef bint has_rim
    cdef object rim
    cdef long long count
    cdef int step, binning  # raw pixels, and the last image's own, in a feature
    cdef Crew crew

    def __init__(self, frame_shape, int step, rim_of, Crew crew):
        shape, self.step, self.crew = binned_shape(frame_shape, step), step, crew
        self.grid, self.scratch, self.rim = planes(1, shape)[0], scratch_for(frame_shape), rim_of(shape, step)

    cdef int extract(self, Frame image, int binning, Features features) except -1 nogil:
        """From an image whose pixels are bins of this size, which divides the step."""
        self.binning = self.step // binning
        self.crew.share(<Task>FeatureExtractor.bin_rows, <void*>self, &image, self.grid.shape[0])
        self.measure_contrast()
        features.energy = 0
        if self.contrast:
            if not self.count:
                self.learn()
            self.crew.share(<Task>FeatureExtractor.quantise_rows, <void*>self, <void*>features,
                            self.grid.shape[0])
            if self.has_rim:
                mask(features.fine, self.clear)
            features.energy = energy(features.fine)
        return 0

    cdef void bin_rows(self, Frame* image, Part rows) noexcept nogil:
        bin_and_despeckle(image, self.binning, self.grid, self.scratch, rows)

    cdef void quantise_rows(self, Features features, Part rows) noexcept nogil:
        quantise(self.grid, CLIP_LEVEL * self.contrast, features.fine, self.scratch, rows)

    cdef int learn(self) except -1 nogil:
        """Now and then, look for a rim in the last image, which must not have been blank."""
        cdef double swollen = self.contrast
        if self.count % RIM_FRAMES == 0 and self.find_rim(swollen):
            self.measure_contrast()  # the rim has swollen it, and so hidden its own skirts
            self.find_rim(self.contrast or swollen)
            self.measure_contrast()
        self.count += 1
        return 0

    cdef bint find_rim(self, double contrast) except -1 with gil:
        clear = self.rim.find(np.asarray(self.grid), contrast)
        self.has_rim, self.clear = clear is not None, clear
        return self.has_rim

    cdef void measure_contrast(self) noexcept nogil:
        self.contrast = contrast_of(self.grid, &self.clear[0, 0] if self.has_rim else NULL, self.scratch)


cdef struct Match:
    Offset shift  # raw pixels
    Offset error  # the standard error of each
    double correlation
    double significance  # the correlation, in standard deviations of that between unrelated images
    const Offset* bends  # what each block adds to `shift`; NULL if the frame moved as one
    bint found

cdef Match NO_MATCH = Match(ORIGIN, Offset(INFINITY, INFINITY), 0, 0, NULL, False)


cdef inline double significance_of(double correlation, double n_features) noexcept nogil:
    return correlation * sqrt(n_features / CORRELATED_BINS)


cdef Match match_near(Features template, Features frame, Offset guess) noexcept nogil:
    """The peak of the correlation that lies uphill of `guess`."""
    cdef Pair pair = pair_of(template.fine, frame.fine)
    cdef Summit peak
    cdef int step = frame.step
    cdef int dy = lrint(guess.y / step), dx = lrint(guess.x / step)
    if not (template.energy and frame.energy and climb(&pair, dy, dx, &peak)):
        return NO_MATCH
    cdef double correlation = clamp(peak.height / sqrt(template.energy * frame.energy), 0, 1)
    return Match(Offset(step * peak.y, step * peak.x), Offset(step * peak.y_error, step * peak.x_error),
                 correlation, significance_of(correlation, peak.overlap), NULL, True)


cdef class Search:
    """Tries every offset within `reach`, a fraction of the frame, on coarse features.

    Its cost is bounded by `effort` products per fine feature: a larger search looks at fewer rows.
    """

    cdef int64_t[:, ::1] scores
    cdef Py_ssize_t budget

    def __init__(self, Features like, *, double reach, Py_ssize_t effort):
        self.scores = np.empty([2 * int(ceil(reach * like.coarse.shape[k])) + 1 for k in range(2)], np.int64)
        self.budget = effort * max(like.fine.shape[0] * like.fine.shape[1], 256 * 256)

    cdef Match best_match(self, Features template, Features frame, Offset centre) noexcept nogil:
        cdef Pair pair = pair_of(template.coarse, frame.coarse)
        cdef int step = 2 * frame.step, columns = self.scores.shape[1], i, best = 0
        cdef int top = lrint(centre.y / step) - self.scores.shape[0] // 2
        cdef int left = lrint(centre.x / step) - columns // 2
        cdef int64_t* scores = &self.scores[0, 0]
        halve(frame.fine, frame.coarse)
        search(&pair, top, left, self.budget, self.scores)
        for i in range(self.scores.shape[0] * columns):
            best = i if scores[i] > scores[best] else best
        top, left = top + best // columns, left + best % columns
        return match_near(template, frame, Offset(step * top, step * left))
