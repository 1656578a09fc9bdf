from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer


cdef inline void* data_of(array, Py_ssize_t item_size=0) except NULL:
    """Valid while the caller holds the array. Its type is not checked, which a memoryview takes long over."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    PyBuffer_Release(&view)
    if item_size and view.itemsize != item_size:  # NumPy 1 and 2 widen a result by different rules
        raise TypeError("a kernel was given an array of another precision than it takes")
    return view.buf
