"""Whether an image is dark, as before a shutter opens."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_SAMPLE = 8192  # pixels


def shows_only_the_sensor(image: NDArray[Any]) -> bool:
    """Optics blur tissue, so that near pixels are more alike than far ones. A dark frame's are not."""
    skip = 1 + image.size // _SAMPLE
    with np.errstate(invalid="ignore", over="ignore"):
        near, far = (np.abs(1.0 * image[lag::skip, lag:] - image[:-lag:skip, :-lag]) for lag in (1, 3))
    near, far = near[np.isfinite(near)], far[np.isfinite(far)]
    return not (near.size and far.size and np.median(far) > 1.1 * np.median(near))
