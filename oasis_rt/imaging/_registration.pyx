# build: avx2
# build: avx512
"""The kernels of motion correction. They trust their input, and allocate nothing for a frame.

Every sum is either in whole numbers or in a fixed order, so that all builds agree exactly.
"""

from cpython.buffer cimport PyBUF_FORMAT
from libc.math cimport INFINITY, NAN, ceil, copysignf, fabs, fabsf, floor, log, lrint, sqrt
from libc.stdint cimport int16_t, int32_t, int64_t, uint8_t, uint16_t
from libc.stdlib cimport abs as int_abs
from libc.string cimport strlen

from oasis_rt._crew cimport MOST_PARTS, Crew, Part, Task

import numpy as np

from oasis_rt._planes import planes

include "../_lanes.pxi"
include "_shifts.pxi"
include "_frame.pxi"
include "_padding.pxi"
include "_patch_noise.pxi"
include "_resample.pxi"
include "_features.pxi"
include "_correlate.pxi"
include "_matching.pxi"
include "_evidence.pxi"
include "_template.pxi"
include "_recognition.pxi"
include "_path.pxi"
include "_warp_fit.pxi"
include "_warp.pxi"
include "_shading_rows.pxi"
include "_shading.pxi"
include "_tracker.pxi"
include "_aligner.pxi"
