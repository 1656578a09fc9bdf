"""Uncompressed images that follow one another in a file."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt.files._movies.part import Part, warn_truncated


@dataclass(frozen=True, kw_only=True)
class RawPart(Part):
    images: Sequence[int]
    start: int = 0  # the byte at which image 0 begins
    padding: int = 0  # bytes from the end of one image to the start of the next
    samples: int = 1  # channels that alternate pixel by pixel
    sample: int = 0

    def frames(self, indices: Iterable[int]) -> Iterator[NDArray[Any]]:
        with self.path.open("rb") as file:
            for index in indices:
                image = np.empty((*self.frame_shape, self.samples), self.dtype)
                file.seek(self.start + self.images[index] * (image.nbytes + self.padding))
                if file.readinto(image.data) != image.nbytes:
                    raise OSError(f"{self.path} has become shorter since it was opened")
                yield image[..., self.sample]


def whole_images(path: Path, image_bytes: int, *, first: int, step: int, promised: int = 0) -> range:
    """Every `step`th image of a file that holds nothing else."""
    stored, rest = divmod(path.stat().st_size, image_bytes)
    images = range(first, stored, step)
    if rest or len(images) < promised:
        warn_truncated(path, len(images))
    return images
