"""The sources' side of the joint fit of a frame. The kernel holds the method."""

from oasis_rt.cells._seudo import SourceFit

__all__ = ["SourceFit"]
