"""How two footprints lie on each other: Eqs. 8 and 9 of the realSEUDO paper."""

from typing import NamedTuple

import numpy as np

from oasis_rt.cells._seudo import compare
from oasis_rt.cells.profile import Profile

MOSTLY = 0.75  # the paper's threshold in both equations


class Overlap(NamedTuple):
    """Between profiles A and B of unit norm."""

    cosine: float
    a_in_b: float  # rho of Eq. 9, which reduces to the share of A's energy that lies within B
    b_in_a: float
    shared: float  # bins in common, over the bins of the smaller one (Eq. 8)
    touching: bool  # they share a bin, or an edge between two


def overlap(first: Profile, second: Profile) -> Overlap:
    down, right = second.window.top - first.window.top, second.window.left - first.window.left
    return Overlap(*compare(first.values, second.values, down, right))


def remainder(outer: Profile, inner: Profile) -> Profile:
    """The outer profile, less the multiple of the inner one that fits it best."""
    part = inner.within(outer.window)
    return Profile(outer.values - np.vdot(outer.values, part) * part, outer.window)
