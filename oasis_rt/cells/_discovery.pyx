"""Algorithm 1 of the realSEUDO paper: look for new sources, and learn more about the known ones.

All of this works on small images of one source, and is compiled because it runs with cold caches.
"""

from libc.math cimport INFINITY, M_PI, ceil, hypot, lrint, pow, sqrt, sqrtf

from oasis_rt._crew cimport Part

import numpy as np

from oasis_rt.cells._seudo import LEAST_LIT, Looks, gaussian_taps
from oasis_rt.cells._window import Window

include "../_lanes.pxi"
include "_box.pxi"
include "_filter.pxi"
include "_profile.pxi"
include "_overlap.pxi"
include "_shape.pxi"
include "_cutting.pxi"
include "_source.pxi"
include "_review.pxi"
include "_jobs.pxi"
