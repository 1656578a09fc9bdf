"""Arrays, images, footprints and notices in the form that the pages' scripts read."""

import base64
import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oasis_rt.cells.cell import OUTLINE_LEVEL, Cell

Json = dict[str, Any]

_CONTRAST = 0.01, 0.998  # the quantiles of an image that become black and white
_CONTRAST_SAMPLES = 4096


def pack(values: ArrayLike, kind: Literal["uint8", "int32", "float32"], *, deflate: bool = True) -> Json:
    """An array, flattened, for `unpack` in common.js."""
    data = np.asarray(values, np.dtype(kind).newbyteorder("<")).tobytes()
    encoded = base64.b64encode(zlib.compress(data, 3) if deflate else data).decode()
    return {"type": kind, "deflated": deflate, "base64": encoded}


def number(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if math.isfinite(value) else None


def clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}:{rest:02d}"


def grey_levels(image: NDArray[Any]) -> NDArray[np.uint8]:
    """Stretch the contrast to 8 bits. Pixels that are not numbers become black."""
    sample = image.ravel()[:: image.size // _CONTRAST_SAMPLES | 1]
    sample = np.sort(sample[np.isfinite(sample)])
    if not sample.size:
        return np.zeros(image.shape, np.uint8)
    black, white = (float(sample[int(share * sample.size)]) for share in _CONTRAST)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.fmin(np.fmax((image - black) * (255 / (white - black or 1)), 0), 255).astype(np.uint8)


def pack_image(
    image: NDArray[Any], settings: Mapping[str, Any], *, longest: int, deflate: bool = True
) -> Json:
    """An image with at most `longest` pixels along each side. `settings` are those of its pipeline."""
    step = math.ceil(max(image.shape) / longest)
    levels = grey_levels(image[step // 2 :: step, step // 2 :: step] if min(image.shape) >= step else image)
    height, width = levels.shape
    packed = pack(levels, "uint8", deflate=deflate)
    return {
        "frameShape": image.shape,
        "height": height,
        "width": width,
        "levels": packed,
        "pixel": _pixel(settings),
    }


def _pixel(settings: Mapping[str, Any]) -> Json:
    """Its width over its height, and its width in micrometres."""
    size, diameter = settings.get("pixel_size"), settings.get("cell_diameter")
    height, width = np.broadcast_to(size or 1.0, 2).tolist()
    aspect = diameter[0] / diameter[1] if isinstance(diameter, list | tuple) else width / height
    return {"aspect": aspect, "micrometres": size and width}


def footprint_levels(cell: Cell) -> bytes:
    weights = np.fmax(cell.weights, 0)
    return (weights * (255 / (float(weights.max()) or 1)) + 0.5).astype(np.uint8).tobytes()


def pack_footprints(cells: Sequence[Cell], levels: Iterable[bytes], *, deflate: bool = True) -> Json:
    """`levels` holds the `footprint_levels` of each cell."""
    return {
        "ids": [int(cell.id) for cell in cells],
        "boxes": pack([(*cell.origin, *cell.weights.shape) for cell in cells], "int32", deflate=deflate),
        "weights": pack(np.frombuffer(b"".join(levels), np.uint8), "uint8", deflate=deflate),
        "level": 255 * OUTLINE_LEVEL,
    }


def rules_of(settings: Mapping[str, Any], plane: int) -> list[Json]:
    return [rule for rule in settings.get("rules", ()) if rule["plane"] == plane]


def targets(rules: Iterable[Json], most: int = 12) -> list[int]:
    """The first cells that these rules name."""
    return list(dict.fromkeys(cell for rule in rules for cell in rule.get("cells") or ()))[:most]
