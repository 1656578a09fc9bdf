# Shading that stays with the optics while the tissue moves behind it: vignetting, a rim, dark corners.

cdef double WORTHWHILE = 0.005  # the share of the image's variance that shading must explain
cdef double LARGEST_GAIN = 1.15  # a bin that is dimmed or brightened by more counts as missing
cdef double FLOOR = 0.1  # of the range of brightness: added to each bin's level, as the dark level is a guess

cdef enum:
    EAGER_FRAMES = 128  # each teaches, from the first that moved
    SHADING_STRIDE = 8  # later, one in so many does; four times fewer while shading does not matter
    OUTLINE_FRAMES = 256
    MEMORY_SAMPLES = 256
    RECENT_SAMPLES = 32


cdef class Shading:
    """Resamples frames into `image`, and gives each bin the light that it would have at its usual place.

    The mean of unregistered frames outlines the shading, but also the tissue's own large features. Only the
    shading changes a registered bin as it moves, so each bin is regressed on the outline under it.
    """

    cdef RunningMean unregistered
    cdef float[:, ::1] image, outline, shade, uncorrected, scratch
    cdef float[:, :, ::1] statistics
    cdef Frame image_frame, outline_frame
    cdef int binning
    cdef double cell_bins, dark, range, explained
    cdef long long n_frames
    cdef Crew crew

    def __init__(self, image, frame_shape, int binning, double cell_diameter, double frame_rate, Crew crew):
        self.image, self.binning, self.cell_bins, self.crew = image, binning, cell_diameter / binning, crew
        self.unregistered = RunningMean(frame_shape, frame_rate / SHADING_STRIDE, crew, binning)
        outline, self.shade, self.uncorrected = planes(3, image.shape)
        self.outline, self.outline_frame, self.image_frame = outline, frame_of(outline), frame_of(image)
        self.statistics = np.zeros((N_STATISTICS, *image.shape), np.float32)
        self.scratch = scratch_for(frame_shape)

    def learn(self, Source source):
        if not self.n_frames and is_unmoved(source.field):
            return
        self.n_frames += 1
        if self.n_frames > EAGER_FRAMES and self.n_frames % (SHADING_STRIDE * (1 if self.matters() else 4)):
            return
        with nogil:
            if self.range > 0:
                self.regress(source.field)
            self.unregistered.add(source.frame, UNMOVED, 1)
        if not self.n_frames & (self.n_frames - 1) or self.n_frames % OUTLINE_FRAMES == 0:
            self.dark = outline_shading(self.unregistered.means, self.cell_bins, self.outline, self.shade)
            self.range = soften(self.outline, self.shade) - self.dark  # medians leave terraces

    cdef inline bint matters(self) noexcept nogil:
        return self.explained > WORTHWHILE

    cdef void draw(self, Source source) noexcept nogil:
        self.crew.share(<Task>Shading.draw_rows, <void*>self, <void*>source, self.image.shape[0])
        if self.matters():
            unshade(self.uncorrected, self.shade, self.statistics, self.dark, FLOOR * self.range,
                    LARGEST_GAIN, self.image)

    cdef void draw_rows(self, Source source, Part rows) noexcept nogil:
        if self.matters():
            resample(source.frame, self.binning, source.field, 1, self.uncorrected, self.scratch, rows)
            self.cast_shade(&source.field, rows)
        else:
            resample(source.frame, self.binning, source.field, 1, self.image, self.scratch, rows)

    cdef void regress(self, Field field) noexcept nogil:
        cdef float* seen = &self.uncorrected[0, 0] if self.matters() else &self.image[0, 0]
        if not self.matters():
            self.crew.share(<Task>Shading.cast_shade, <void*>self, &field, self.image.shape[0])
        cdef double now = learn_shading(seen, &self.shade[0, 0], 1 / self.range,
                                        MEMORY_SAMPLES, self.statistics)
        self.explained += (now - self.explained) / RECENT_SAMPLES

    cdef void cast_shade(self, Field* field, Part rows) noexcept nogil:
        """How much brighter the outline is where each bin now lies than at the bin's own place."""
        resample(self.outline_frame, 1, field[0], 1.0 / self.binning, self.shade, self.scratch, rows)
        add_values((rows.stop - rows.first) * self.shade.shape[1], &self.shade[rows.first, 0],
                   &self.outline[rows.first, 0], -1)
