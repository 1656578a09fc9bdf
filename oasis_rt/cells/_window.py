from typing import NamedTuple


class Window(NamedTuple):
    """A rectangle of bins."""

    top: int
    left: int
    height: int
    width: int

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.top + self.height), slice(self.left, self.left + self.width)
