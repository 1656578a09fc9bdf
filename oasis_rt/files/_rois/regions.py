"""What every reader of outlines gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

_SIGNED_LEVEL = 0.3  # of the peak


class Region(NamedTuple):
    id: int
    rows: ArrayLike
    columns: ArrayLike
    weights: ArrayLike = 1.0


@dataclass(frozen=True)
class Regions:
    regions: Sequence[Region]
    frame_shape: Sequence[int] | None = None  # if the file says
    template: NDArray[Any] | None = None


def from_image(id: int, image: NDArray[Any]) -> Region:
    """A footprint with negative weights, as ICA gives, is noise all over but for the patch at its peak."""
    from scipy import ndimage

    weights = np.nan_to_num(image.astype(np.float32), posinf=0)
    lit = weights > 0
    if weights.min() < 0 and lit.any():
        patches, _ = ndimage.label(weights >= _SIGNED_LEVEL * weights.max())
        lit = patches == patches.flat[weights.argmax()]
    rows, columns = np.nonzero(lit)
    return Region(id, rows, columns, weights[lit])


def own_ids(given: Sequence[Any], *, first: int) -> Sequence[int]:
    """The file's ids if they are distinct whole numbers, or else positions counted from `first`."""
    texts = (str(each).strip().removesuffix(".0") for each in given)
    ids = [int(each) for each in texts if each.isdecimal() and len(each) < 19]
    return ids if len(set(ids)) == len(given) else range(first, first + len(given))
