"""Look for new sources, and learn more about the known ones."""

from oasis_rt.cells._discovery import Discovery

__all__ = ["Discovery"]
