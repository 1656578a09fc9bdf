"""Cut one source out of a noisy image of it, and judge whether it is a cell body."""

from oasis_rt.cells._discovery import LEAST_SOLID, Cutter, Shape

__all__ = ["LEAST_SOLID", "Cutter", "Shape"]
