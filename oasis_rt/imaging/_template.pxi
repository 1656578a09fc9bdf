# Running means of registered frames: the image that people see, and the template that frames match.

cdef double MEMORY_SECONDS = 60
cdef double ANCHOR_SECONDS = 10

cdef enum:
    TAPER_FRAMES = 16  # so many frames are folded in whole, so many by halves, by thirds, and so on
    LARGEST_STRIDE = 32
    PIXELS_PER_FOLD = 8192
    REFRESH_FRAMES = 8


cdef struct Moved:  # an image, and the shifts that register it
    Frame frame
    Field field
    double unit  # its pixels in one unit of the field


cdef class RunningMean:
    """A running mean of shifted images. Once it is clean, each frame adds only some interleaved rows."""

    cdef readonly long long n_frames
    cdef readonly object pixels  # NaN until seen
    cdef float[:, ::1] means, counts, scratch
    cdef int binning, last_stride
    cdef float memory
    cdef Crew crew

    def __init__(self, shape, double frame_rate, Crew crew, int binning=1, int least_stride=2):
        self.crew = crew
        self.pixels, self.counts = planes(2, binned_shape(shape, binning))
        self.pixels[:] = np.nan
        self.means, self.scratch, self.binning = self.pixels, scratch_for(shape), binning
        self.last_stride = min(max(self.pixels.size // PIXELS_PER_FOLD, least_stride), LARGEST_STRIDE)
        self.memory = max(MEMORY_SECONDS * frame_rate / self.last_stride, 32)

    def fold(self, Source source):
        with nogil:
            self.add(source.frame, source.field, 1)

    cdef void add(self, Frame frame, Field field, double unit) noexcept nogil:
        cdef Moved image = Moved(frame, field, unit)
        self.crew.share(<Task>RunningMean.add_rows, <void*>self, &image, self.means.shape[0])
        self.n_frames += 1

    cdef void add_rows(self, Moved* image, Part rows) noexcept nogil:
        cdef float* line = &self.scratch[2 * rows.index + 1, 0]
        cdef Resampler r = moved(image.frame, self.binning, image.field, image.unit,
                                 &self.scratch[2 * rows.index, 0])
        cdef Py_ssize_t stride = min(1 + self.n_frames // TAPER_FRAMES, self.last_stride)
        cdef Py_ssize_t y = rows.first + self.n_frames % stride, width = self.means.shape[1]
        while y < rows.stop:
            prefetch_bytes(&self.means[y, 0], width * sizeof(float))
            prefetch_bytes(&self.counts[y, 0], width * sizeof(float))
            resample_row(&r, y, line)
            fold_row(width, self.memory, line, &self.means[y, 0], &self.counts[y, 0])
            y += stride


cdef void fold_row(Py_ssize_t n, float memory, Row row, Row mean, Row counts) noexcept nogil:
    """The k-th sample weighs k, so the first, worst registered frames fade fast. NaN is no sample."""
    cdef Py_ssize_t x
    cdef float value, old, count
    for x in range(n):
        value, old, count = row[x], mean[x], counts[x]
        old = old if old == old else value
        counts[x] = min(count + (ONE if value == value else <float>0), 2 * memory)
        value = value if value == value else old
        mean[x] = old + (value - old) * (<float>2 / (count + <float>2))


cdef class Template:
    """The mean of the registered frames' features, averaged with an anchor that never changes.

    Features are clipped before they enter the mean, so no pixel or frame can spoil it. The mean follows slow
    changes in the tissue's look. The anchor pins the coordinates, so that small errors cannot add up to a
    drift: it is the stored image if there is one, and otherwise an early mean.
    """

    cdef Features features
    cdef RunningMean mean
    cdef int16_t[:, ::1] anchor
    cdef double anchor_frames
    cdef bint anchored

    def __init__(self, shape, int step, double frame_rate, Features stored, Crew crew):
        self.features = Features(shape, step)
        self.mean = RunningMean(binned_shape(shape, step), frame_rate, crew, least_stride=1)
        self.anchor, self.anchor_frames = np.zeros_like(self.features.fine), ANCHOR_SECONDS * frame_rate
        if stored is not None:
            settle(np.array(stored.fine, np.float32), self.anchor, self.mean.scratch)
            self.features.fine[:, :] = self.anchor
            self.publish()
        self.anchored = self.features.energy > 0

    cdef void learn(self, Features frame, Field field, bint has_structure) noexcept nogil:
        cdef Py_ssize_t i, size = self.anchor.shape[0] * self.anchor.shape[1]
        cdef int16_t* fine = &self.features.fine[0, 0]
        cdef int16_t* anchor = &self.anchor[0, 0]
        self.mean.add(frame.frame, field, 1.0 / frame.step)
        if self.mean.n_frames > TAPER_FRAMES and self.mean.n_frames % REFRESH_FRAMES:
            return
        settle(self.mean.means, self.features.fine, self.mean.scratch)
        if self.anchored:
            for i in range(size):
                fine[i] = <int16_t>(fine[i] + anchor[i]) >> 1
        elif has_structure and self.mean.n_frames >= self.anchor_frames:
            memcpy(anchor, fine, size * sizeof(int16_t))
            self.anchored = True
        self.publish()

    cdef void publish(self) noexcept nogil:
        halve(self.features.fine, self.features.coarse)
        self.features.energy = energy(self.features.fine)
