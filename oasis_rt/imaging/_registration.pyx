# build: avx2
"""The kernels of motion correction. They trust their input, and allocate no arrays.

Every sum is either in whole numbers or in a fixed order, so the plain and the AVX2 build agree exactly.
"""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport INFINITY, NAN, ceil, copysignf, fabs, fabsf, floor, log, sqrt
from libc.stdint cimport int16_t, int32_t, int64_t, uint8_t, uint16_t
from libc.stdlib cimport abs as int_abs
from libc.string cimport memcpy, memset, strlen

include "_frame.pxi"
include "_padding.pxi"
include "_resample.pxi"
include "_features.pxi"
include "_correlate.pxi"
include "_path.pxi"
include "_warp.pxi"
include "_shading.pxi"
