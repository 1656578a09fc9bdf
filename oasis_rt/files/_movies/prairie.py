"""Bruker's Prairie View: TIFF files named by cycle, channel and counter, and an XML file that lists them."""

import dataclasses
import functools
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from xml.etree.ElementTree import Element, ParseError, iterparse

import numpy as np

from oasis_rt.files._movies import ome
from oasis_rt.files._movies.part import Part, Selection, damage_reported
from oasis_rt.files._movies.scales import clock_of, plausible_rate, plausible_size
from oasis_rt.files._movies.sets import FileSet, Image, Only, choose, from_zero, read_tiffs
from oasis_rt.files._movies.tiff_pages import count_pages

_NAME = re.compile(r"(.*)_Cycle(\d+)_(?:\w+_)?Ch(\d+)_(\d+)(?:\.ome)?\.tiff?", re.IGNORECASE)
_NAMES_HINT = (
    ". The XML is missing, so each cycle is taken for a volume; "
    "if a cycle is a run of time points, open one with a pattern such as '*_Cycle00001_*'"
)


@dataclasses.dataclass
class _Scan:
    images: list[Image] = dataclasses.field(default_factory=list)
    seconds: dict[tuple[int, int], float] = dataclasses.field(default_factory=dict)  # by time and plane
    channels: dict[int, str] = dataclasses.field(default_factory=dict)
    settings: dict[str, str] = dataclasses.field(default_factory=dict)  # as they first stand


def is_xml(path: Path) -> bool:
    if path.suffix.lower() != ".xml":
        return False
    with path.open("rb") as file, suppress(ParseError, StopIteration):
        return next(iterparse(file, ("start",)))[1].tag == "PVScan"
    return False


def find(path: Path) -> FileSet | None:
    """The recording of a TIFF or XML file: by its XML, or else by an OME header, or else by the names."""
    if is_xml(path):
        return _from_xml(path)
    if not (name := _NAME.fullmatch(path.name)):
        return None
    for xml in sorted(path.parent.glob("*.xml"), key=lambda each: each.stem != name[1]):
        if is_xml(xml) and path in (found := _from_xml(xml)).files:
            return found
    with suppress(ValueError):  # this file may be the one that a crash cut short
        if described := ome.find(path):
            return described
    matches = {file: _NAME.fullmatch(file.name) for file in path.parent.iterdir()}
    files = {file: match for file, match in matches.items() if match and match[1] == name[1]}
    return FileSet(files, functools.partial(_read_by_names, files, path.parent))


def _from_xml(xml: Path) -> FileSet:
    with damage_reported(xml, "Prairie View's XML"):
        scan = _parse(xml)
    return FileSet({xml, *(image.path for image in scan.images)}, functools.partial(_read_scan, scan, xml))


def _elements(xml: Path) -> Iterator[tuple[str, Element]]:
    with xml.open("rb") as file:
        try:
            yield from iterparse(file, ("start", "end"))
        except ParseError as error:
            warnings.warn(f"{xml} is truncated or damaged ({error}): reading up to there", stacklevel=2)


def _parse(xml: Path) -> _Scan:
    scan, time, plane, is_volume, is_reversed, n_planes = _Scan(), -1, 0, False, False, 0
    beside = functools.cache(lambda name: xml.with_name(PureWindowsPath(name).name))
    for event, element in _elements(xml):
        if (event, element.tag) == ("start", "Sequence"):
            is_volume, plane = "ZSeries" in element.get("type", ""), 0
            time += is_volume
            is_reversed = is_volume and element.get("bidirectionalZ") == "True" and time % 2 == 1
            if element.get("xYStageGridDefined") == "True":
                raise ValueError(f"{xml} is a grid of stage positions, not a movie of one field")
        elif (event, element.tag) == ("end", "Frame"):
            time += not is_volume
            depth = n_planes - 1 - plane if is_reversed else plane
            scan.seconds[time, depth] = float(
                element.get("absoluteTime") or element.get("relativeTime", "nan")
            )
            for file in element.iterfind("File"):
                channel, page = int(file.attrib["channel"]), int(file.get("page", 1)) - 1
                scan.channels[channel] = file.get("channelName") or f"Ch{channel}"
                scan.images.append(Image(time, depth, channel, beside(file.attrib["filename"]), page))
            plane += is_volume
            n_planes = max(n_planes, plane)
            element.clear()
        elif event == "end" and element.tag in ("PVStateValue", "Key"):  # the latter before version 5.2
            key = element.get("key", "")
            scan.settings.setdefault(key, element.get("value", ""))
            for indexed in element.iterfind("IndexedValue"):
                scan.settings.setdefault(f"{key}_{indexed.get('index')}", indexed.get("value", ""))
    return scan


def _read_scan(scan: _Scan, xml: Path, selection: Selection, only: Only) -> Part:
    selection.refuse_dataset(xml)
    channels = [scan.channels[number] for number in sorted(scan.channels)]
    chosen = choose(scan.images, selection, xml, only, channels=channels)
    if not any(image.path.exists() for image in chosen) and any(xml.parent.glob("*RAWDATA*")):
        raise ValueError(f"{xml.parent} is not converted yet: run Prairie View's Image-Block Ripping Utility")
    part = read_tiffs(chosen, selection, xml)
    assert part.numbers is not None
    # A volume is timed by its first frame, as a sweep in both directions visits a plane unevenly.
    starts: dict[int, float] = {}
    for (time, _), seconds in scan.seconds.items():
        starts.setdefault(time, seconds)
    rate, numbers = clock_of(list(starts.values()))
    if rate is None and not any(image.plane for image in scan.images):
        rate = plausible_rate(scan.settings.get("framePeriod"), period=True)
    return dataclasses.replace(
        part,
        frame_rate=rate,
        pixel_size=plausible_size(*(scan.settings.get(f"micronsPerPixel_{axis}Axis") for axis in "YX")),
        numbers=from_zero(
            part.numbers if numbers is None else numbers[np.searchsorted(list(starts), part.numbers)]
        ),
    )


def _read_by_names(files: dict[Path, re.Match[str]], folder: Path, selection: Selection, only: Only) -> Part:
    selection.refuse_dataset(folder)
    given = {path: name for path, name in files.items() if only is None or path in only}
    images = [Image(int(name[2]), int(name[4]), int(name[3]), path, None) for path, name in given.items()]
    if len({image.time for image in images}) == 1:  # one cycle, whose counter is time
        images = [image._replace(time=image.plane, plane=0) for image in images]
    elif any(count_pages(image.path) > 1 for image in sorted(images)[:: max(len(images) // 4, 1)]):
        images = list(_page_by_page(images))
    channels = [f"Ch{number}" for number in sorted({image.channel for image in images})]
    chosen = choose(images, selection, folder, channels=channels, plane_hint=_NAMES_HINT)
    part = read_tiffs(chosen, selection, folder)
    return dataclasses.replace(part, numbers=from_zero(part.numbers))


def _page_by_page(files: Sequence[Image]) -> Iterator[Image]:
    """Since version 5.8, the files of a cycle may hold many images each."""
    counts: Counter[tuple[int, int]] = Counter()
    for file in sorted(files):
        for page in range(count_pages(file.path)):
            yield file._replace(plane=counts[file.time, file.channel], page=page)
            counts[file.time, file.channel] += 1
