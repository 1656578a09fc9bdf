cpdef enum:
    MOST_PARTS = 2

cdef struct Part:  # of a range, such as an image's rows
    int index, first, stop

# A method of `owner`, cast to this. Two parts may run at once, so each writes only to what is its own.
ctypedef void (*Task)(void* owner, void* details, Part part) noexcept nogil

cdef struct Desk


cdef class Crew:
    cdef readonly int n_parts
    cdef Desk* desk
    cdef bint is_reversed  # working alone, it begins with the half that is still in the cache
    cdef double arrears
    cdef long long n_passes, rest, rests_until

    cdef inline int middle(self, int count) noexcept nogil:
        return count // self.n_parts

    cdef void share(self, Task task, void* owner, void* details, int count) noexcept nogil
    cdef bint is_helped(self) noexcept nogil
    cdef void bench(self) noexcept nogil
