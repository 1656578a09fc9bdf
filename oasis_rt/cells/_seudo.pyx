# build: avx2
# build: openmp
"""SEUDO: how bright each known footprint is, in an image that may hold unknown sources too.

With whitened footprints X, Gaussian blobs W and an image y, Eq. 2 of the realSEUDO paper is

    min over phi, c >= 0 of  min(|y - X phi|^2,  |y - X phi - W c|^2 + lambda |c|_1 + gamma).

The first branch is solved for the whole image at once. The second is solved patch by patch, and
only where a blob could lower the objective.
"""

from cython.parallel cimport prange
from libc.math cimport NAN, fabsf, sqrtf
from libc.stdlib cimport qsort
from libc.string cimport memset

import numpy as np

include "../_lanes.pxi"
include "_fista.pxi"
include "_footprints.pxi"
include "_blobs.pxi"
include "_patch.pxi"
include "_demixer.pxi"
include "_region.pxi"
