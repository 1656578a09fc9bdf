from oasis_rt._crew cimport Crew


cdef class DetectorStep:
    cdef tuple arrays  # keeps alive what the pointers point to
    cdef double* state
    cdef void* model
    cdef void* work
    cdef Py_ssize_t* oldest
    cdef Py_ssize_t n, n_fields
    cdef Crew crew

    cdef void take(self, double* values, unsigned char* fired, double* sizes) noexcept nogil
