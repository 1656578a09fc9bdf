"""ThorImage: a raw file or one TIFF file an image, beside Experiment.xml."""

import dataclasses
import functools
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import parse

import numpy as np

from oasis_rt.files._movies import ome
from oasis_rt.files._movies.part import Part, Selection, check_size, damage_reported
from oasis_rt.files._movies.raw import RawPart, whole_images
from oasis_rt.files._movies.scales import TIMED_FRAMES, clock_of, plausible_rate, plausible_size
from oasis_rt.files._movies.sets import FileSet, Image, Only, choose, from_zero, pick_group, read_tiffs

XML = "Experiment.xml"
PREVIEW_NAME = re.compile(r"Chan[A-D]_Preview\.tif", re.IGNORECASE)
_TIFF_NAME = re.compile(r"Chan([A-D])_(\d+_\d+)_(\d+)_(\d+)\.tif", re.IGNORECASE)  # well and tile, z, t
_DETECTORS = "ABCD"


class _Experiment:
    def __init__(self, path: Path) -> None:
        self._root = parse(path).getroot()
        self.is_stream = self.number("CaptureMode", "mode", self.number("Streaming", "enable")) == 1
        is_fast = self.is_stream and self.number("Streaming", "zFastEnable") == 1
        self.planes = max(int(self.number("ZStage", "steps")), 1) if is_fast or not self.is_stream else 1
        self.volume = self.planes + is_fast * int(self.number("Streaming", "flybackFrames"))
        self.channels = [each.get("name", "") for each in self._root.iterfind("Wavelengths/Wavelength")]
        self.is_camera = self.number("Modality", "primaryDetectorType", 1) == 0
        size = self.number("Camera" if self.is_camera else "LSM", "pixelSizeUM")
        self.pixel_size = plausible_size(size, size)

    def number(self, tag: str, name: str, default: float = 0) -> float:
        """Computers in many countries write a decimal comma."""
        element = self._root.find(tag)
        text = None if element is None else element.get(name)
        return float(text.replace(",", ".")) if text else default

    @property
    def frame_shape(self) -> list[int]:
        tag, names = ("Camera", ("height", "width")) if self.is_camera else ("LSM", ("pixelY", "pixelX"))
        return [int(self.number(tag, name)) for name in names]

    @property
    def rate(self) -> float | None:
        if not self.is_stream:
            return plausible_rate(self.number("Timelapse", "intervalSec"), period=True)
        if self.is_camera:
            return None
        averaged = max(self.number("LSM", "averageNum"), 1) if self.number("LSM", "averageMode") == 1 else 1
        return plausible_rate(self.number("LSM", "frameRate") / averaged / self.volume)


def read_raw(path: Path, selection: Selection) -> Part:
    """Images run through the channels, then the planes and any flyback frames."""
    selection.refuse_dataset(path)
    with damage_reported(path.with_name(XML), "ThorImage's XML"):
        experiment = _Experiment(path.with_name(XML))
        height, width = check_size(path, experiment.frame_shape)
        is_finite = experiment.is_stream and experiment.number("Streaming", "storageMode") == 0
        planned = int(experiment.number("Streaming", "frames")) * is_finite
        slots = names = experiment.channels or ["ChanA"]
        fits = path.stat().st_size == 2 * height * width * planned * len(names)
        if len(names) > 1 and not experiment.number("RawData", "onlyEnabledChannels") and not fits:
            slots = [f"Chan{letter}" for letter in _DETECTORS]  # the unused ones are stored too
        hint = ", ".join(f"{position} is {name}" for position, name in enumerate(names))
        slot = slots.index(names[selection.pick("channel", len(names), path, hint=f" ({hint})")])
        plane = selection.pick("plane", experiment.planes, path)
        images = whole_images(
            path,
            2 * height * width,
            first=plane * len(slots) + slot,
            step=experiment.volume * len(slots),
            promised=planned // experiment.volume,
        )
        return RawPart(
            path=path,
            n_frames=len(images),
            frame_shape=(height, width),
            dtype=np.dtype("<u2"),
            frame_rate=experiment.rate,
            pixel_size=experiment.pixel_size,
            images=images,
        )


def find(path: Path) -> FileSet | None:
    """The recording of a TIFF file. Only the names place its images: most headers speak of all alike."""
    if not _TIFF_NAME.fullmatch(path.name):
        return None
    files = {file: name for file in path.parent.iterdir() if (name := _TIFF_NAME.fullmatch(file.name))}
    return FileSet(files, functools.partial(_read_tiffs, files, path.parent))


def _read_tiffs(files: dict[Path, re.Match[str]], folder: Path, selection: Selection, only: Only) -> Part:
    tiles: dict[str, list[Image]] = defaultdict(list)
    for path, name in sorted(files.items()):
        tiles[name[2]].append(
            Image(int(name[4]), int(name[3]), _DETECTORS.index(name[1].upper()), path, None)
        )
    given = {tile: each for tile, each in tiles.items() if only is None or any(i.path in only for i in each)}
    images = pick_group(given, selection, folder)
    channels = [f"Chan{_DETECTORS[number]}" for number in sorted({image.channel for image in images})]
    chosen = choose(images, selection, folder, only, channels=channels)
    part = read_tiffs(chosen, selection, folder)
    rate = size = None
    if (folder / XML).is_file():
        with damage_reported(folder / XML, "ThorImage's XML"):
            experiment = _Experiment(folder / XML)
            rate, size = experiment.rate if experiment.is_stream else None, experiment.pixel_size
    return dataclasses.replace(
        part, frame_rate=rate or _measured_rate(part.paths), pixel_size=size, numbers=from_zero(part.numbers)
    )


def _measured_rate(paths: Sequence[Path]) -> float | None:
    """Each file's header has the time of its own image."""
    times = []
    with suppress(ValueError):
        for root in map(ome.header_of, paths[:TIMED_FRAMES]):
            planes = [] if root is None else root.findall("{*}Image/{*}Pixels/{*}Plane[@DeltaT]")
            times += [float(plane.attrib["DeltaT"]) for plane in planes[:1]]
    return clock_of(times).rate
