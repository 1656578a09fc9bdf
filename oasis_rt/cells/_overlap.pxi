# How two footprints lie on each other: Eqs. 8 and 9 of the realSEUDO paper.

cdef double MOSTLY = 0.75  # the paper's threshold in both equations


cdef struct Overlap:  # between profiles A and B of unit norm
    double cosine
    double a_in_b, b_in_a  # rho of Eq. 9, which reduces to the share of one's energy within the other
    double shared  # bins in common, over the bins of the smaller one (Eq. 8)
    bint touching  # they share a bin, or an edge between two


cdef Overlap overlap(Profile a, Profile b) noexcept:
    cdef Box lit = b.lit()
    cdef Box near = intersection(a.lit(), Box(lit.top - 1, lit.left - 1, lit.height + 2, lit.width + 2))
    cdef Overlap found = Overlap(0, 0, 0, 0, False)
    cdef float own, other
    cdef int y, x
    for y in range(near.top, near.top + near.height):
        for x in range(near.left, near.left + near.width):
            own, other = a.at(y, x)[0], value_at(b, y, x)
            if own > 0 and other > 0:
                found.cosine, found.shared = found.cosine + own * other, found.shared + 1
                found.a_in_b, found.b_in_a = found.a_in_b + own * own, found.b_in_a + other * other
            found.touching = found.touching or (own > 0 and other + around(b, y, x) > 0)
    if found.shared:
        found.shared /= min(count_lit(a), count_lit(b))
    return found


cdef inline int count_lit(Profile profile) noexcept:
    cdef int i, count = 0
    for i in range(profile.size()):
        count += profile.bins[i] != 0
    return count


cdef inline float value_at(Profile profile, int y, int x) noexcept:
    return profile.at(y, x)[0] if contains(profile.box, Box(y, x, 1, 1)) else 0


cdef inline float around(Profile profile, int y, int x) noexcept:
    return (value_at(profile, y - 1, x) + value_at(profile, y + 1, x) + value_at(profile, y, x - 1)
            + value_at(profile, y, x + 1))


cdef Profile remainder(Profile outer, Profile part):
    """The outer profile, less the multiple of the part that fits it best."""
    cdef Profile rest = outer.moved(outer.box)
    rest.add(part, -inner(outer, part))
    return rest
