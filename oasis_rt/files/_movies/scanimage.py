"""ScanImage's TIFF files, from version 3 on.

Pages run through the saved channels, then the repeats of a slice, the slices, and any flyback frames.
"""

import json
import math
import re
import struct
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import tifffile

from oasis_rt.files._movies.part import MAX_IMAGES, Part, Selection
from oasis_rt.files._movies.scales import plausible_rate, plausible_size
from oasis_rt.files._movies.tiff_pages import Pages

_HEADER_MAGIC = 0x07030301
_SETTING = re.compile(r"(?:scanimage\.)?(?:SI\d?|state)\.([\w.]+)\s*=\s*(.*)")
_FRAME_NUMBERS = ("frameNumberAcquisition", "frameNumbers", "Frame Number")  # the first counts from a volume


class Settings:
    """The header's settings, without their prefix. Each version has its own names for them."""

    def __init__(self, page: tifffile.TiffPage) -> None:
        self._values: dict[str, Any] = {}
        for text in (page.software, page.description, _static_header(page)):
            if re.match(r'\s*\{\s*"SI"', text):
                self._values = dict(_flatten(json.loads(text)["SI"])) | self._values
            else:
                matches = filter(None, (_SETTING.match(line.strip()) for line in text.splitlines()))
                self._values = {match[1]: match[2] for match in matches} | self._values

    def __bool__(self) -> bool:
        return bool(self._values)

    def numbers(self, *names: str) -> list[float]:
        """The value of the first of these settings that is there and not empty."""
        for name in names:
            value = self._values.get(name, [])
            if numbers := np.ravel(
                tifffile.matlabstr2py(value) if isinstance(value, str) else value
            ).tolist():
                return [float(number) for number in numbers]
        return []

    def number(self, *names: str, default: float = math.nan) -> float:
        return next(iter(self.numbers(*names)), default)

    def count(self, *names: str, default: int = 1) -> int:
        value = self.number(*names)
        return int(value) if 1 <= value <= MAX_IMAGES else default

    @property
    def channels(self) -> list[int]:
        saved = self.numbers("hChannels.channelSave", "channelsSave")
        return [int(each) for each in saved] or [
            n for n in range(1, 5) if self.number(f"acq.savingChannel{n}") == 1
        ]


def _static_header(page: tifffile.TiffPage) -> str:
    file = page.parent.filehandle
    file.seek(16)
    magic, _, length, _ = struct.unpack("<4I", file.read(16).ljust(16))
    return (
        file.read(min(length, 2**22)).rstrip(b"\0").decode(errors="replace") if magic == _HEADER_MAGIC else ""
    )


def _flatten(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        elif value is not None:
            yield prefix + key, value.strip("_") if isinstance(value, str) else value  # infinity is "_Inf_"


@dataclass(frozen=True, kw_only=True)
class _Volume:
    """Counts are of scanned frames, before any averaging."""

    planes: int = 1
    repeats: int = 1  # in a row, of each plane
    length: int = 1  # with flyback
    fast: bool = True  # or else scanning pauses between planes


def _volume(settings: Settings) -> _Volume:
    if settings.number("hStackManager.enable") == 0:  # the other stack settings are then left-overs
        return _Volume()
    fast = settings.number("hFastZ.enable", "fastZEnable") == 1
    repeats = settings.count("hStackManager.framesPerSlice", "acqNumFrames", "acq.numberOfFrames")
    length = settings.count("hStackManager.numFramesPerVolumeWithFlyback", default=0)
    if imaged := settings.count("hStackManager.numFramesPerVolume", default=0):
        repeats = 1 if imaged % repeats else repeats
        planes = imaged // repeats
    else:
        slices = (
            "hStackManager.actualNumSlices",
            "hStackManager.numSlices",
            "stackNumSlices",
            "acq.numberOfZSlices",
        )
        planes = settings.count(*slices, default=len(settings.numbers("hStackManager.zs")) or 1)
        length = length or fast * settings.count("hFastZ.numFramesPerVolume", default=0)
        repeats = 1 if fast and planes * repeats > length else repeats
    if not length:
        discards = fast and settings.number("hFastZ.discardFlybackFrames") != 0
        flyback = discards * settings.count(
            "hFastZ.numDiscardFlybackFrames", "fastZNumDiscardFrames", default=0
        )
        length = planes * repeats + flyback
    if planes == 1 and length == repeats:
        return _Volume()
    return _Volume(
        planes=planes,
        repeats=repeats,
        length=max(length, planes * repeats),
        fast=fast or length > planes * repeats,
    )


def _channels(pages: Pages, settings: Settings) -> list[int]:
    """The saved channels. Tools that copy single channels out of a file name one on each page."""
    channels = settings.channels
    if len(channels) == 1:
        for number in range(1, min(pages.n_pages, 4)):
            named = Settings(pages.page(number)).channels
            if len(named) != 1 or named[0] in channels:
                break
            channels += named
    return channels or [1]


def _frames_before(page: tifffile.TiffPage) -> int:
    """A later file of a split recording may begin in the middle of a volume."""
    for name in _FRAME_NUMBERS:
        if match := re.search(rf'{name}"?\s*[=:]\s*(\d{{1,15}})', page.description):
            return max(int(match[1]) - 1, 0)
    return 0


def _scan_rate(settings: Settings) -> float | None:
    rate = plausible_rate(settings.number("hRoiManager.scanFrameRate", "scanFrameRate", "acq.frameRate"))
    return rate or plausible_rate(
        settings.number("hRoiManager.scanFramePeriod", "scanFramePeriod"), period=True
    )


def _pixel_size(settings: Settings, frame_shape: tuple[int, int]) -> tuple[float, float] | None:
    corners = settings.numbers("hRoiManager.imagingFovUm")  # x and y of each
    if len(corners) != 8 or settings.number("hRoiManager.mroiEnable") == 1:
        return None
    return plausible_size(np.ptp(corners[1::2]) / frame_shape[0], np.ptp(corners[::2]) / frame_shape[1])


def read(pages: Pages, settings: Settings, selection: Selection) -> Part:
    channels, volume = _channels(pages, settings), _volume(settings)
    names = ", ".join(f"{position} is ScanImage's channel {name}" for position, name in enumerate(channels))
    channel = selection.pick("channel", len(channels), pages.path, hint=f" ({names})")
    plane = selection.pick("plane", volume.planes, pages.path)

    averaged = settings.count("hScan2D.logAverageFactor", "acqNumAveragedFrames", "acq.numAvgFramesSave")
    if volume.length > 1 and (volume.repeats % averaged or volume.length % averaged):
        raise ValueError(
            f"{pages.path} has pages that blend planes, which cannot be undone: ScanImage averaged every "
            f"{averaged} frames (logAverageFactor), and that must divide both the {volume.repeats} of each "
            f"plane and the {volume.length} of a volume, flyback included"
        )
    rate, size = _scan_rate(settings), _pixel_size(settings, pages.frame_shape)
    images = range(channel, pages.n_images, len(channels))
    if volume.length == 1:
        return pages.part(images, rate and rate / averaged, size)

    scanned = (np.arange(len(images)) + _frames_before(pages.first) // averaged) * averaged
    chosen = scanned % volume.length // volume.repeats == plane
    if volume.repeats == averaged:
        rate = rate / volume.length if rate and volume.fast else None
    elif len(np.unique(scanned[chosen] // volume.length)) <= 1:
        rate = rate and rate / averaged
    else:
        warnings.warn(
            f"{pages.path} visits each plane in bursts: its frames are unevenly spaced", stacklevel=2
        )
        rate = None
    return pages.part(np.array(images)[chosen].tolist(), rate, size)
