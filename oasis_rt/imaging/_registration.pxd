cdef class Aligner:
    cdef readonly (double, double) shift  # raw pixels (down, right); the last that is known
    cdef readonly double quality

    cdef void hold(self, frame) except *
    cdef bint align_held(self) except -1 nogil
