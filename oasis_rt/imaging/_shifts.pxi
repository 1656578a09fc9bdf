# Offsets (down, right), and fields of them centred on equal blocks: `strips` down by `segments` across.
# A field is linear from strip to strip, and constant along a segment of a row. One block makes a rigid shift.

cdef enum:
    MAX_STRIPS = 16
    MAX_SEGMENTS = 12

cdef struct Offset:
    double y
    double x

cdef struct Field:
    const Offset* offsets
    int strips
    int segments

cdef Offset ORIGIN = Offset(0, 0)
cdef Field UNMOVED = Field(&ORIGIN, 1, 1)


cdef inline Offset between(Offset a, Offset b, double position) noexcept nogil:
    return Offset(a.y + position * (b.y - a.y), a.x + position * (b.x - a.x))


cdef inline Offset minus(Offset a, Offset b) noexcept nogil:
    return Offset(a.y - b.y, a.x - b.x)


cdef inline double inner(Offset a, Offset b) noexcept nogil:
    return a.y * b.y + a.x * b.x


cdef inline double length(Offset a) noexcept nogil:
    return sqrt(inner(a, a))


cdef inline bint is_unmoved(Field field) noexcept nogil:
    return field.strips * field.segments == 1 and not length(field.offsets[0])
