"""Where the images of a TIFF file lie, how many of them are whole, and how to decode them."""

import logging
import math
import struct
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from oasis_rt._checks import import_extra
from oasis_rt.files._movies.part import (
    MAX_IMAGES,
    Damaged,
    NoFrames,
    Part,
    check_dtype,
    check_size,
    warn_truncated,
)
from oasis_rt.files._movies.raw import RawPart

_MAX_SAMPLES = 64  # colour components of one page

_reading = ContextVar("reading", default=False)
logging.getLogger("tifffile").addFilter(lambda _: not _reading.get())


@contextmanager
def quietly() -> Iterator[None]:
    """tifffile remarks on each odd tag of each page. We report the damage that matters."""
    token = _reading.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _reading.reset(token)


@contextmanager
def open_tiff(path: Path) -> Iterator[tifffile.TiffFile]:
    """Open a file without the repairs for which tifffile would load every page."""
    try:
        with quietly():
            tiff = tifffile.TiffFile(path, is_scanimage=False, is_lsm=False, is_ndpi=False)
    except OSError:
        raise
    except Exception as error:  # a damaged header fails in many ways
        raise Damaged(f"{path} is not a readable TIFF file: {error}") from error
    with tiff:
        yield tiff


@quietly()
def _page_at(tiff: tifffile.TiffFile, offset: int) -> tifffile.TiffPage:
    tiff.filehandle.seek(offset)
    return tifffile.TiffPage(tiff, index=0)


@dataclass(frozen=True, kw_only=True)
class _PagedPart(Part):
    page_offsets: Sequence[int]
    samples: int  # image i is sample i % samples of page i // samples
    images: Sequence[int]

    def frames(self, indices: Iterable[int]) -> Iterator[NDArray[Any]]:
        with open_tiff(self.path) as tiff:
            for index in indices:
                number, sample = divmod(int(self.images[index]), self.samples)
                yield self._decode(tiff, number)[sample]

    @quietly()
    def _decode(self, tiff: tifffile.TiffFile, number: int) -> NDArray[Any]:
        try:
            page = _page_at(tiff, self.page_offsets[number])
            found = ((page.imagelength, page.imagewidth), page.samplesperpixel * page.imagedepth, page.dtype)
            if found != (self.frame_shape, self.samples, self.dtype):
                raise ValueError(f"it is {page.shape} {page.dtype}, unlike the first page")
            if not _is_whole(page):
                raise ValueError("its pixels are missing")
            pixels = page.asarray(squeeze=False, maxworkers=1)  # (samples, depth, rows, columns, samples)
        except Exception as error:  # each codec has its own exception
            raise ValueError(f"page {number} of {self.path} cannot be read: {error}") from error
        return np.moveaxis(pixels, -1, 2).reshape(self.samples, *self.frame_shape)


def _is_whole(page: tifffile.TiffPage) -> bool:
    ends = [start + length for start, length in zip(page.dataoffsets, page.databytecounts, strict=False)]
    return bool(ends) and any(page.databytecounts) and max(ends) <= page.parent.filehandle.size


class Pages:
    """An open TIFF file as a flat sequence of images: page by page, and sample by sample within a page."""

    def __init__(self, tiff: tifffile.TiffFile, path: Path) -> None:
        if not tiff.pages or not tiff.pages.first.size:
            raise NoFrames(f"{path} holds no frames")
        self.path = path
        self.first = tiff.pages.first
        self.frame_shape = check_size(path, (self.first.imagelength, self.first.imagewidth))
        self.dtype = check_dtype(path, self.first.dtype)
        self.samples = self.first.samplesperpixel * self.first.imagedepth
        if not 1 <= self.samples <= _MAX_SAMPLES:
            raise ValueError(f"{path} claims {self.samples} samples a pixel; the limit is {_MAX_SAMPLES}")
        self._tiff = tiff
        self._check_codec()
        self._offsets, self._next_offset = self._follow_chain()
        self._raw_start: int | None = None
        self._image_bytes = math.prod(self.frame_shape) * self.dtype.itemsize
        self.truncated = self._next_offset != 0
        while self._offsets and not self._is_readable(self._offsets[-1]):
            self._next_offset = self._offsets.pop()
            self.truncated = True
        self.n_images = len(self._offsets) * self.samples
        if self.truncated and (run := self._run_length()) < MAX_IMAGES:
            self._read_as_run(int(run))

    def expect(self, n_images: int) -> None:
        """Take note of how many images the header promises."""
        check_size(self.path, self.frame_shape, n_images)
        if n_images > self.n_images:
            if n_images <= self._run_length():
                self._read_as_run(n_images)
            self.truncated = self.n_images < n_images

    @property
    def n_pages(self) -> int:
        return self.n_images // self.samples

    def page(self, number: int) -> tifffile.TiffPage:
        return _page_at(self._tiff, self._offsets[number])

    def part(
        self,
        images: Sequence[int],
        frame_rate: float | None = None,
        pixel_size: tuple[float, float] | None = None,
    ) -> Part:
        if self.truncated:
            note = "" if self.first.description else " (with no description, as one channel of one plane)"
            warn_truncated(self.path, len(images), note=note)
        common: dict[str, Any] = {
            "path": self.path,
            "n_frames": len(images),
            "frame_shape": self.frame_shape,
            "frame_rate": frame_rate,
            "pixel_size": pixel_size,
        }
        if self._raw_start is not None:
            dtype = self.dtype.newbyteorder(self._tiff.byteorder)
            return RawPart(**common, dtype=dtype, start=self._raw_start, images=images)
        return _PagedPart(
            **common, dtype=self.dtype, page_offsets=self._offsets, samples=self.samples, images=images
        )

    def _run_length(self) -> float:
        """How many images fit between the first one's start and the second directory.

        ImageJ and tifffile write all pixels in one run after the first page's directory. The other
        directories follow the pixels, so they are the first thing lost, and above 4 GB there are none.
        """
        if self.samples > 1 or not self.first.is_final or self.first.dataoffsets[0] < self.first.offset:
            return 0
        second = self._offsets[1] if len(self._offsets) > 1 else self._next_offset
        return (second - self.first.dataoffsets[0]) // self._image_bytes if second else math.inf

    def _read_as_run(self, promised: int) -> None:
        if promised > max(self.n_images, 1):
            self._raw_start = self.first.dataoffsets[0]
            stored = max(self._tiff.filehandle.size - self._raw_start, 0) // self._image_bytes
            self.n_images = min(promised, stored)

    def _check_codec(self) -> None:
        if self.first.compression not in tifffile.TIFF.DECOMPRESSORS:
            name = getattr(self.first.compression, "name", self.first.compression)
            import_extra("imagecodecs", extra="tiff", purpose=f"The {name} compression of {self.path}")
            raise ValueError(f"{self.path} uses the compression {name}, which cannot be read")

    def _follow_chain(self) -> tuple["array[int]", int]:
        """The offsets of the page directories, and the link that could not be followed (0 at a clean end).

        tifffile only logs a broken link, and we must know of it.
        """
        file, form = self._tiff.filehandle, self._tiff.tiff
        offsets, offset, furthest = array("Q"), self.first.offset, 0
        backward_links: set[int] = set()
        while 0 < offset < file.size and offset not in backward_links:
            if offset <= furthest:
                if not backward_links and offset in offsets:
                    break
                backward_links.add(offset)
            try:
                file.seek(offset)
                (n_tags,) = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
                file.seek(min(offset + form.tagnosize + n_tags * form.tagsize, file.size))
                (following,) = struct.unpack(form.offsetformat, file.read(form.offsetsize))
            except struct.error:
                break
            offsets.append(offset)
            offset, furthest = following, max(furthest, offset)
        return offsets, offset

    def _is_readable(self, offset: int) -> bool:
        try:
            return _is_whole(self.first if offset == self.first.offset else _page_at(self._tiff, offset))
        except Exception:  # as in open_tiff
            return False


def count_pages(path: Path) -> int:
    """0 for a file that is missing or damaged, which is reported when its frames are wanted."""
    try:
        with open_tiff(path) as tiff:
            return Pages(tiff, path).n_pages
    except (FileNotFoundError, ValueError):
        return 0
