# Means of boxes of raw pixels, at fractional offsets.
#
# The offsets are a field: (down, right) at the centres of equal blocks, `strips` down by `segments` across.
# It is linear from strip to strip, and constant along a segment of a row. One block makes a rigid shift.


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


cdef inline void sum_runs(
    const float* line, Py_ssize_t binning, float fraction, float* out, Py_ssize_t n
) noexcept nogil:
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


cdef void sum_columns(
    const float* line, Py_ssize_t binning, float fraction, float* out, Py_ssize_t n
) noexcept nogil:
    """out[i] = the sum of `binning` pixels from i * binning + fraction. Constant sizes get vector code."""
    if binning == 1:
        sum_runs(line, 1, fraction, out, n)
    elif binning == 2:
        sum_runs(line, 2, fraction, out, n)
    elif binning == 3:
        sum_runs(line, 3, fraction, out, n)
    elif binning == 4:
        sum_runs(line, 4, fraction, out, n)
    else:
        sum_runs(line, binning, fraction, out, n)


cdef struct Offset:
    double y
    double x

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

cdef Offset NO_OFFSET = Offset(0, 0)
cdef double ALIKE = 0.15  # pixels; segments whose offsets differ by less are resampled as one


cdef Resampler unmoved(Frame frame, Py_ssize_t binning, float* line) noexcept nogil:
    cdef Py_ssize_t n_bins = (frame.width + binning - 1) // binning
    return Resampler(frame, binning, n_bins, &NO_OFFSET, 1, 1, 0, n_bins, 1, line)


cdef Resampler moved(
    Frame frame, Py_ssize_t binning, const double[:, :, ::1] field, double unit, float* line
) noexcept nogil:
    cdef Resampler r = unmoved(frame, binning, line)
    r.field, r.unit = <const Offset*>&field[0, 0, 0], unit
    r.strips, r.segments = field.shape[0], field.shape[1]
    r.strips_per_row = binning * r.strips / <double>frame.height
    r.bins_per_segment = r.n_bins / <double>r.segments
    return r


cdef inline int part_start(int part, int parts, int size) noexcept nogil:
    return <int>(part * (size / <double>parts) + 0.5)


cdef inline float careful_bin(Resampler* r, Span rows, Span view, double dx, Py_ssize_t i) noexcept nogil:
    cdef Span columns = span_of(i, r.binning, dx, r.frame.width, view)
    return mean_of_usable(&r.frame, rows, columns) if columns.end else NAN


cdef inline void resample_segment(
    Resampler* r, Py_ssize_t y, Py_ssize_t first, Py_ssize_t stop, double dy, double dx, float* out
) noexcept nogil:
    cdef Py_ssize_t binning = r.binning, i, n
    cdef Span rows = span_of(y, binning, dy, r.frame.height, r.frame.rows)
    if not rows.end:
        for i in range(first, stop):
            out[i] = NAN
        return
    cdef Span view = columns_in_view(&r.frame, rows)
    cdef Py_ssize_t whole = <Py_ssize_t>floor(dx)
    cdef float fraction = dx - whole
    while first < stop and first * binning + whole < view.start:
        out[first] = careful_bin(r, rows, view, dx, first)
        first += 1
    while first < stop and stop * binning > min(view.end - whole - (fraction > 0), r.frame.width):
        stop -= 1
        out[stop] = careful_bin(r, rows, view, dx, stop)
    n = stop - first  # these bins are whole, and wholly in view
    if not n:
        return
    cdef double scale = 1 / (binning * (rows.end - rows.start))
    sum_rows(&r.frame, rows, first * binning + whole, n * binning + (fraction > 0), scale, r.line)
    sum_columns(r.line, binning, fraction, out + first, n)
    if can_be_unusable(&r.frame) and not all_usable(out + first, n):
        for i in range(first, stop):
            if not usable(out[i]):
                out[i] = careful_bin(r, rows, view, dx, i)


cdef inline Offset between(Offset a, Offset b, double position) noexcept nogil:
    return Offset(a.y + position * (b.y - a.y), a.x + position * (b.x - a.x))


cdef void resample_row(Resampler* r, Py_ssize_t y, float* out) noexcept nogil:
    cdef double position = (y + 0.5) * r.strips_per_row - 0.5
    cdef int strip = max(min(<int>position, r.strips - 2), 0), segment = 0, first = 0, stop
    cdef const Offset* above = r.field + strip * r.segments
    cdef const Offset* below = above + (r.segments if r.strips > 1 else 0)
    cdef Offset start, end, ahead = between(above[0], below[0], position - strip)
    prefetch_rows(&r.frame, max((y + 2) * r.binning + <Py_ssize_t>(r.unit * ahead.y), 0), r.binning)
    while segment < r.segments:
        start = end = ahead
        segment += 1
        while segment < r.segments:
            ahead = between(above[segment], below[segment], position - strip)
            if max(fabs(ahead.y - start.y), fabs(ahead.x - start.x)) > ALIKE:
                break
            end, segment = ahead, segment + 1
        start, stop = between(start, end, 0.5), <int>(segment * r.bins_per_segment + 0.5)
        resample_segment(r, y, first, stop, r.unit * start.y, r.unit * start.x, out)
        first = stop


def resample(
    Source source, Py_ssize_t binning, const double[:, :, ::1] field, float[:, ::1] image,
    float[:, ::1] scratch,
):
    cdef Resampler r = moved(source.frame, binning, field, 1, &scratch[0, 0])
    cdef Py_ssize_t y
    with nogil:
        for y in range(image.shape[0]):
            resample_row(&r, y, &image[y, 0])


def fold_rows(
    Source source, Py_ssize_t binning, const double[:, :, ::1] field, double unit, Py_ssize_t first,
    Py_ssize_t stride, float memory, float[:, ::1] mean, float[:, ::1] counts, float[:, ::1] scratch,
):
    cdef Resampler r = moved(source.frame, binning, field, unit, &scratch[0, 0])
    cdef Py_ssize_t y = first
    with nogil:
        while y < mean.shape[0]:
            resample_row(&r, y, &scratch[1, 0])
            fold_row(&scratch[1, 0], memory, &mean[y, 0], &counts[y, 0], mean.shape[1])
            y += stride


cdef void fold_row(const float* row, float memory, float* mean, float* counts, Py_ssize_t n) noexcept nogil:
    """The k-th sample weighs k, so the first, worst registered frames fade fast. NaN is no sample."""
    cdef Py_ssize_t x
    cdef float one = 1, value, old, count
    for x in range(n):
        value, old, count = row[x], mean[x], counts[x]
        old = old if old == old else value
        counts[x] = min(count + (one if value == value else <float>0), 2 * memory)
        value = value if value == value else old
        mean[x] = old + (value - old) * (<float>2 / (count + <float>2))
