# Means of boxes of raw pixels, at fractional offsets.

cdef inline bint usable(double value) noexcept nogil:
    return fabs(value) < 1e30  # not NaN, and safe to add up in float32


cdef inline bint all_usable(const float* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef int good = 0
    for i in range(n):
        good += fabsf(values[i]) < <float>1e30
    return good == n


cdef inline Span span_of(
    Py_ssize_t index, Py_ssize_t binning, double shift, Py_ssize_t size, Span view
) noexcept nogil:
    """What a bin covers after the shift. Empty if half a pixel or more of it is out of view."""
    cdef double start = index * binning + shift
    cdef double end = min((index + 1) * binning, size) + shift
    if start <= view.start - 0.5 or end >= view.end + 0.5:
        return Span(0, 0)
    return Span(max(start, view.start), min(end, view.end))


cdef inline Span columns_in_view(Frame* frame, Span rows) noexcept nogil:
    cdef Span view = Span(0, frame.width)
    cdef Py_ssize_t y = <Py_ssize_t>rows.start
    while frame.columns and y < rows.end:
        view = Span(max(view.start, frame.columns[y].start), min(view.end, frame.columns[y].end))
        y += 1
    return view


cdef float mean_of_usable(Frame* frame, Span rows, Span columns) noexcept nogil:
    """The slow, general way to one bin."""
    cdef double total = 0, area = 0, weight, value
    cdef Py_ssize_t y = <Py_ssize_t>rows.start, x
    while y < rows.end:
        x = <Py_ssize_t>columns.start
        while x < columns.end:
            value = pixel_at(frame, y, x)
            if usable(value):
                weight = share(rows, y) * share(columns, x)
                total += weight * value
                area += weight
            x += 1
        y += 1
    return total / area if area > 0 else NAN


cdef inline void sum_runs(Row line, Py_ssize_t binning, float fraction, Row out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef float total, rest = 1 - fraction
    if fraction == 0:
        for i in range(n):
            total = line[i * binning]
            for k in range(1, binning):
                total += line[i * binning + k]
            out[i] = total
    else:
        for i in range(n):
            total = rest * line[i * binning] + fraction * line[(i + 1) * binning]
            for k in range(1, binning):
                total += line[i * binning + k]
            out[i] = total


cdef inline void sum_twos(Row line, float fraction, Row out, Py_ssize_t n) noexcept nogil:
    """The last lanes may overlap those before."""
    cdef Py_ssize_t i, last = n - LANES
    if fraction == 0:
        for i in range(0, last, 8):
            sum_pairs(out + i, line + 2 * i)
        sum_pairs(out + last, line + 2 * last)
    else:
        for i in range(0, last, 8):
            sum_moved_pairs(out + i, line + 2 * i, fraction)
        sum_moved_pairs(out + last, line + 2 * last, fraction)


cdef void sum_columns(Row line, Py_ssize_t binning, float fraction, Row out, Py_ssize_t n) noexcept nogil:
    """out[i] = the sum of `binning` pixels from i * binning + fraction. Constant sizes get vector code."""
    if binning == 1:
        sum_runs(line, 1, fraction, out, n)
    elif binning == 2 and n >= LANES:
        sum_twos(line, fraction, out, n)
    elif binning == 3:
        sum_runs(line, 3, fraction, out, n)
    elif binning == 4:
        sum_runs(line, 4, fraction, out, n)
    else:
        sum_runs(line, binning, fraction, out, n)


cdef struct Cut:  # how a segment of a row of bins is taken from the raw frame
    Span rows, view  # the raw rows that it covers, and the columns of those that are in view
    Stack stack
    double dx
    Py_ssize_t first, stop  # its bins
    Py_ssize_t first_whole, stop_whole  # those that are whole, and wholly in view
    Py_ssize_t at  # the flat index of the first raw pixel under these
    float fraction  # of a pixel, by which they lie further right

cdef struct Resampler:
    Frame frame
    Py_ssize_t binning
    Py_ssize_t n_bins  # in a row
    const Offset* field
    int strips
    int segments
    double strips_per_row
    double bins_per_segment
    double unit  # pixels of this frame in one unit of the field
    float* line  # scratch for one raw row
    Cut cut  # the last one
    Py_ssize_t cut_row, rigid_stop  # its row of bins; later ones before `rigid_stop` are cut alike

cdef double ALIKE = 0.15  # pixels; segments whose offsets differ by less are resampled as one


cdef Resampler moved(Frame frame, Py_ssize_t binning, Field field, double unit, float* line) noexcept nogil:
    cdef Resampler r
    r.frame, r.binning, r.n_bins = frame, binning, (frame.width + binning - 1) // binning
    r.field, r.strips, r.segments, r.unit, r.line = field.offsets, field.strips, field.segments, unit, line
    r.strips_per_row = binning * field.strips / <double>frame.height
    r.bins_per_segment, r.rigid_stop = r.n_bins / <double>field.segments, 0
    return r


cdef inline int part_start(int part, int parts, int size) noexcept nogil:
    return <int>(part * (size / <double>parts) + 0.5)


cdef inline float careful_bin(Resampler* r, Py_ssize_t i) noexcept nogil:
    cdef Span columns = span_of(i, r.binning, r.cut.dx, r.frame.width, r.cut.view)
    return mean_of_usable(&r.frame, r.cut.rows, columns) if columns.end and r.cut.rows.end else NAN


cdef inline void plan_cut(
    Resampler* r, Py_ssize_t y, Py_ssize_t first, Py_ssize_t stop, double dy, double dx
) noexcept nogil:
    cdef Cut* cut = &r.cut
    cdef Py_ssize_t binning = r.binning, whole = <Py_ssize_t>floor(dx)
    cut.rows = span_of(y, binning, dy, r.frame.height, r.frame.rows)
    cut.view = columns_in_view(&r.frame, cut.rows)
    cut.first, cut.stop, cut.dx, cut.fraction = first, stop, dx, dx - whole
    while first < stop and (first * binning + whole < cut.view.start or not cut.rows.end):
        first += 1
    while first < stop and stop * binning > min(cut.view.end - whole - (cut.fraction > 0), r.frame.width):
        stop -= 1
    cut.first_whole, cut.stop_whole = first, stop
    if first < stop:
        cut.stack = stack_of(cut.rows, 1 / (binning * (cut.rows.end - cut.rows.start)))
        cut.at = <Py_ssize_t>cut.rows.start * r.frame.width + first * binning + whole
    if r.strips * r.segments == 1 and not r.frame.columns and y * binning + dy >= 0 and first < stop:
        r.cut_row, r.rigid_stop = y, <Py_ssize_t>((r.frame.height - max(dy, 0)) / binning)


cdef void take_cut(Resampler* r, float* out) noexcept nogil:
    cdef Cut* cut = &r.cut
    cdef Py_ssize_t i, n = cut.stop_whole - cut.first_whole
    if n and r.binning == 1 and cut.fraction == 0:
        sum_rows(&r.frame, cut.at, cut.stack, n, out + cut.first_whole)
    elif n:
        sum_rows(&r.frame, cut.at, cut.stack, n * r.binning + (cut.fraction > 0), r.line)
        sum_columns(r.line, r.binning, cut.fraction, out + cut.first_whole, n)
    if can_be_unusable(&r.frame) and not all_usable(out + cut.first_whole, n):
        for i in range(cut.first_whole, cut.stop_whole):
            if not usable(out[i]):
                out[i] = careful_bin(r, i)
    for i in range(cut.first, cut.first_whole):
        out[i] = careful_bin(r, i)
    for i in range(cut.stop_whole, cut.stop):
        out[i] = careful_bin(r, i)


cdef void resample_row(Resampler* r, Py_ssize_t y, float* out) noexcept nogil:
    """Rows must be taken from the top down."""
    if y >= r.rigid_stop:
        resample_segments(r, y, out)
        return
    cdef Py_ssize_t down = (y - r.cut_row) * r.binning
    r.cut.rows = Span(r.cut.rows.start + down, r.cut.rows.end + down)
    r.cut_row, r.cut.at = y, r.cut.at + down * r.frame.width
    take_cut(r, out)


cdef void resample_segments(Resampler* r, Py_ssize_t y, float* out) noexcept nogil:
    cdef double position = (y + 0.5) * r.strips_per_row - 0.5
    cdef int strip = max(min(<int>position, r.strips - 2), 0), segment = 0, first = 0, stop
    cdef const Offset* above = r.field + strip * r.segments
    cdef const Offset* below = above + (r.segments if r.strips > 1 else 0)
    cdef Offset start, end, ahead = between(above[0], below[0], position - strip)
    while segment < r.segments:
        start = end = ahead
        segment += 1
        while segment < r.segments:
            ahead = between(above[segment], below[segment], position - strip)
            if max(fabs(ahead.y - start.y), fabs(ahead.x - start.x)) > ALIKE:
                break
            end, segment = ahead, segment + 1
        start, stop = between(start, end, 0.5), <int>(segment * r.bins_per_segment + 0.5)
        plan_cut(r, y, first, stop, r.unit * start.y, r.unit * start.x)
        take_cut(r, out)
        first = stop


cdef void resample(Frame frame, Py_ssize_t binning, Field field, double unit, float[:, ::1] image,
                   float[:, ::1] scratch, Part rows) noexcept nogil:
    cdef Resampler r = moved(frame, binning, field, unit, &scratch[2 * rows.index, 0])
    cdef Py_ssize_t y
    for y in range(rows.first, rows.stop):
        prefetch_ahead(&frame, y, binning)
        resample_row(&r, y, &image[y, 0])


def resampled(frame, int binning, const double[:, :, ::1] shifts):
    image = np.empty(binned_shape(frame.shape, binning), np.float32)
    cdef Field field = Field(<const Offset*>&shifts[0, 0, 0], shifts.shape[0], shifts.shape[1])
    resample(frame_of(frame), binning, field, 1, image, scratch_for(frame.shape), Part(0, 0, len(image)))
    return image
