# build: avx2
# build: avx512
"""SEUDO: how bright each known footprint is, in an image that may hold unknown sources too.

With whitened footprints X, Gaussian blobs W and an image y, Eq. 2 of the realSEUDO paper is

    min over phi, c >= 0 of  min(|y - X phi|^2,  |y - X phi - W c|^2 + lambda |c|_1 + gamma).

The first branch is solved for the whole image at once. The second is solved patch by patch, and
only where a blob could lower the objective.
"""

cimport cython
from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree
from cpython.object cimport PyObject_GenericSetAttr
from libc.math cimport INFINITY, NAN, expm1, fabsf, sqrt, sqrtf
from libc.stdlib cimport qsort
from libc.string cimport memchr, memmove

from oasis_rt._crew cimport MOST_PARTS, Crew, Part, Task
from oasis_rt.imaging._activity cimport Backdrop, Run, Sources, View

import numpy as np

from oasis_rt._planes import planes

include "../_lanes.pxi"
include "_box.pxi"
include "_filter.pxi"
include "_fista.pxi"
include "_footprint.pxi"
include "_footprints.pxi"
include "_blobs.pxi"
include "_patch.pxi"
include "_demixer.pxi"
include "_noise.pxi"
include "_falls.pxi"
include "_doubt.pxi"
include "_fit.pxi"
include "_ledger.pxi"
include "_credit.pxi"
include "_spots.pxi"
include "_hollow.pxi"
include "_look.pxi"
