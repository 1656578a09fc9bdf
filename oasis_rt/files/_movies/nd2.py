"""Nikon's ND2 files, through the nd2 package."""

import io
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt._checks import import_extra
from oasis_rt.files._movies.part import Part, Selection, check_size, damage_reported, warn_truncated
from oasis_rt.files._movies.scales import TIMED_FRAMES, clock_of, plausible_rate, plausible_size

MAGIC = b"\xda\xce\xbe\x0a"
SUFFIX = ".nd2"


class _Unmapped(io.RawIOBase):
    """Keeps nd2 from mapping the file, as every page that was read would count as our memory."""

    def __init__(self, file: io.BufferedReader) -> None:
        self._file = file

    def read(self, size: int = -1) -> bytes:
        return self._file.read(size)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    nd2 = import_extra("nd2", extra="formats", purpose=f"Reading {path.name}")
    with damage_reported(path, "ND2"), path.open("rb") as file:
        try:
            with nd2.ND2File(_Unmapped(file)) as opened:
                yield opened
        except ValueError as error:
            if "ChunkMap signature" not in str(error):
                raise
            raise ValueError(
                f"{path} is truncated: it lacks the index at its end. "
                "Copy it again, or recover its frames with nd2.rescue_nd2"
            ) from error


@dataclass(frozen=True, kw_only=True)
class _Nd2Part(Part):
    images: Sequence[int]  # each holds all channels
    channel: int
    colours: int  # of each channel

    def frames(self, indices: Iterable[int]) -> Iterator[NDArray[Any]]:
        channel, colour = divmod(self.channel, self.colours)
        with _open(self.path) as file:
            for index in indices:
                image = file.read_frame(self.images[index]).reshape(-1, *self.frame_shape, self.colours)
                yield image[channel, ..., colour].copy()


def read(path: Path, selection: Selection) -> Part:
    with _open(path) as file:
        attributes = file.attributes
        loops = {label: length for label, length in file.sizes.items() if label not in "CYXS"}
        if unknown := set(loops) - set("TZP"):
            raise ValueError(f"{path} has a loop {min(unknown)!r} that is not over time, planes or positions")
        channel = selection.pick("channel", attributes.componentCount, path)
        positions = [str(number) for number in range(loops.get("P", 1))]
        at = {
            "P": int(selection.pick_dataset(positions, path)),
            "Z": selection.pick("plane", loops.get("Z", 1), path),
        }
        check_size(path, (attributes.heightPx, attributes.widthPx), math.prod(loops.values()))
        planned = np.arange(math.prod(loops.values())).reshape(list(loops.values()))
        planned = np.ravel(planned[tuple(at.get(label, slice(None)) for label in loops)])
        images = planned[planned < attributes.sequenceCount]
        if len(images) < len(planned):
            warn_truncated(path, len(images))
        return _Nd2Part(
            path=path,
            n_frames=len(images),
            frame_shape=(attributes.heightPx, attributes.widthPx),
            dtype=file.dtype,
            frame_rate=_rate(file, images[:TIMED_FRAMES].tolist()),
            pixel_size=_pixel_size(file),
            images=images,
            channel=channel,
            colours=file.components_per_channel,
        )


def _rate(file: Any, images: Sequence[int]) -> float | None:
    """The measured rate. The period that was asked for is 0 for "as fast as possible", and may not be met."""
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        times = [file.frame_metadata(image).channels[0].time.relativeTimeMs / 1000 for image in images]
        if rate := clock_of(times).rate:
            return rate
    periods = (loop.parameters.periodMs for loop in file.experiment if loop.type == "TimeLoop")
    return plausible_rate(next(periods, 0) / 1000, period=True)


def _pixel_size(file: Any) -> tuple[float, float] | None:
    with suppress(Exception):  # nd2 cannot parse every optical setting, and the frames need none
        volume = file.metadata.channels[0].volume
        if volume.axesCalibrated[0]:
            return plausible_size(*volume.axesCalibration[1::-1])
    return None
