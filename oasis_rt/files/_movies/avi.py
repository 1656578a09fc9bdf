"""AVI files, through PyAV."""

import bisect
import dataclasses
import itertools
from array import array
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt._checks import import_extra
from oasis_rt.files._movies.part import NoFrames, Part, Selection, check_size, damage_reported, warn_truncated
from oasis_rt.files._movies.scales import plausible_rate

_GREY_TOLERANCE = 4 / 255  # by which lossy compression may part the colours of a grey picture


def is_avi(head: bytes) -> bool:
    return head[:4] == b"RIFF" and head[8:12] == b"AVI "


def _open(path: Path) -> Any:
    return import_extra("av", extra="formats", purpose=f"Reading {path.name}").open(str(path), format="avi")


@dataclasses.dataclass(frozen=True, kw_only=True)
class _VideoPart(Part):
    ticks: Sequence[int]  # each frame's place in the stream's time
    keys: Sequence[int]  # the frames from which decoding can start
    form: str  # FFmpeg's name for the pixels that we want
    colour: int = 0

    def frames(self, indices: Iterable[int]) -> Iterator[NDArray[Any]]:
        for picture in self.pictures(indices):
            yield picture[..., self.colour] if picture.ndim == 3 else picture

    def pictures(self, indices: Iterable[int]) -> Iterator[NDArray[Any]]:
        with damage_reported(self.path, "AVI"), _open(self.path) as video:
            decoded, following = self._decode(video, 0, seek=False), 0
            for index in indices:
                key = self.keys[bisect.bisect(self.keys, index) - 1]
                if not key <= following <= index:
                    decoded, following = self._decode(video, key, seek=True), key
                frame = next(itertools.islice(decoded, index - following, None), None)
                if frame is None or (frame.height, frame.width) != self.frame_shape:
                    raise ValueError(f"frame {index} of {self.path} cannot be decoded")
                following = index + 1
                yield np.array(frame.to_ndarray(format=self.form))

    def _decode(self, video: Any, key: int, *, seek: bool) -> Iterator[Any]:
        stream = video.streams.video[0]
        if seek:
            video.seek(self.ticks[key], stream=stream)
        for packet in video.demux(stream):
            if packet.dts is None or self.ticks[key] <= packet.dts <= self.ticks[-1]:
                yield from packet.decode()


def read(path: Path, selection: Selection) -> Part:
    selection.refuse_dataset(path)
    selection.pick("plane", 1, path)
    with damage_reported(path, "AVI"), _open(path) as video:
        stream, ticks, keys, is_cut = video.streams.video[0], array("q"), array("q", [0]), False
        for packet in video.demux(stream):
            is_cut |= packet.is_corrupt
            if packet.size and not packet.is_corrupt:
                if ticks and packet.is_keyframe and not stream.codec_context.has_b_frames:
                    keys.append(len(ticks))
                ticks.append(packet.dts)
        if not ticks:
            raise NoFrames(f"{path} holds no frames")
        # A dropped frame is an empty chunk. Some writers also put one after every frame.
        step = int(np.gcd.reduce(np.diff(ticks))) or 1
        if is_cut or ticks[-1] + step < stream.frames:
            warn_truncated(path, len(ticks))
            if len(keys) == len(ticks) and not stream.codec_context.codec.intra_only:
                keys = keys[:1]  # the index is lost, and an older FFmpeg then calls every frame a key
        pixels = stream.codec_context.format
        is_deep, is_grey = (
            pixels.components[0].bits > 8,
            len(pixels.components) == 1 and not pixels.has_palette,
        )
        grey, rgb = ("gray16le", "rgb48le") if is_deep else ("gray", "rgb24")
        part = _VideoPart(
            path=path,
            n_frames=len(ticks),
            frame_shape=check_size(path, (stream.height, stream.width)),
            dtype=np.dtype("u2" if is_deep else "u1"),
            frame_rate=plausible_rate(stream.time_base * step, period=True),
            numbers=(np.array(ticks) - ticks[0]) // step,
            ticks=ticks,
            keys=keys,
            form=grey if is_grey else rgb,
        )
        has_luma = pixels.components[0].is_luma and not pixels.has_palette
    if not is_grey and _has_colour(part):
        colour = selection.pick("channel", 3, path, hint=" (red, green and blue)")
        return dataclasses.replace(part, colour=colour)
    selection.pick("channel", 1, path)
    return dataclasses.replace(part, form=grey) if has_luma else part


def _has_colour(part: _VideoPart) -> bool:
    """Most writers store grey movies in a format for colours. The first frame may be dark."""
    pictures = part.pictures(sorted({0, part.n_frames // 2}))
    spread = max(np.ptp(picture, axis=-1).max() for picture in pictures)
    return bool(spread / np.iinfo(part.dtype).max > _GREY_TOLERANCE)
