"""MAT files before version 7.3. SciPy reads only whole arrays, so we find a movie's bytes and stream them."""

import dataclasses
import functools
import math
import struct
import threading
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oasis_rt.files._movies import lazy
from oasis_rt.files._movies.part import Part, Selection, check_size, damage_reported, warn_truncated
from oasis_rt.files._movies.scales import RATE_NAMES, stated_rate

MAGIC = b"MATLAB 5.0 MAT-file"
_COMPRESSED, _COMPLEX = 15, 0x800
_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), 6))
_STORAGE = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_BLOCK = 2**22  # bytes between the places from which inflating can resume


class _Inflated:
    """A zlib stream that can be read anywhere. A state takes 40 kB, and the format allows 512 of them."""

    def __init__(self, start: int) -> None:
        self._states = [(zlib.decompressobj(), start)]  # and the next byte of the file
        self._held = -1, b""
        self._lock = threading.Lock()

    def read(self, file: BinaryIO, offset: int, size: int) -> bytes:
        with self._lock:
            blocks = range(offset // _BLOCK, (offset + size - 1) // _BLOCK + 1)
            return b"".join(
                self._block(file, n)[max(offset - n * _BLOCK, 0) : offset + size - n * _BLOCK] for n in blocks
            )

    def _block(self, file: BinaryIO, wanted: int) -> bytes:
        while self._held[0] != wanted:
            number = min(wanted, len(self._states) - 1)
            state, data = self._states[number][0].copy(), bytearray()
            position = self._states[number][1]
            while len(data) < _BLOCK and not state.eof:
                file.seek(position)
                packed = file.read(2**14)
                piece = state.decompress(packed, _BLOCK - len(data))
                if not piece and not packed:
                    break
                data += piece
                position += len(packed) - len(state.unconsumed_tail)
            if number == len(self._states) - 1:
                self._states.append((state, position))
            self._held = number, bytes(data)
        return self._held[1]


@functools.lru_cache(maxsize=2)
def _inflated(path: Path, modified: int, start: int) -> _Inflated:
    return _Inflated(start)


class _Variable(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    storage: np.dtype[Any]  # MATLAB stores whole numbers in the smallest type that holds them
    stream: int | None  # where its zlib stream begins
    offset: int  # of its values, in that stream or else in the file
    is_cut: bool

    def read(self, file: BinaryIO, path: Path, image: int) -> bytes:
        size = self.shape[0] * self.shape[1] * self.storage.itemsize
        if self.stream is not None:
            return _inflated(path, path.stat().st_mtime_ns, self.stream).read(
                file, self.offset + image * size, size
            )
        file.seek(self.offset + image * size)
        return file.read(size)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _MatPart(Part):
    variable: _Variable
    images: Sequence[int]

    def frames(self, indices: Iterable[int]) -> Iterator[NDArray[Any]]:
        with damage_reported(self.path, "MAT"), self.path.open("rb") as file:
            for index in indices:
                values = np.frombuffer(
                    self.variable.read(file, self.path, self.images[index]), self.variable.storage
                )
                yield values.reshape(self.frame_shape, order="F").astype(self.dtype, order="C")


def read(path: Path, selection: Selection) -> Part:
    from scipy.io import loadmat

    with damage_reported(path, "MAT"), path.open("rb") as file:
        variables = dict(_variables(file, path.stat().st_size))
        if not variables:
            raise ValueError(f"{path} holds no array of (rows, columns, frames) outside a struct or a cell")
        variable = variables[name := selection.pick_dataset(list(variables), path)]
        shape, labels = variable.shape, _labels(variable.shape, selection, path)
        rate = None
        with suppress(Exception):  # the end of the file may be lost
            rate = stated_rate(loadmat(file, variable_names=RATE_NAMES))
        if not labels.startswith("YX"):  # each frame is spread over the whole array
            whole = loadmat(file, variable_names=[name])[name]
            part = lazy.read(whole, dataclasses.replace(selection, dataset=None))
            return dataclasses.replace(part, path=path, frame_rate=rate, files=(path,))
        n_images = math.prod(shape[2:])
        frame_shape = check_size(path, shape[:2], n_images)
        if variable.is_cut:
            size = shape[0] * shape[1] * variable.storage.itemsize
            n_images = next(
                (n for n in range(n_images) if len(variable.read(file, path, n)) < size), n_images
            )
        images = selection.among(list(zip(labels, shape, strict=True))[:1:-1], n_images, path)
    if variable.is_cut:
        warn_truncated(path, len(images))
    return _MatPart(
        path=path,
        n_frames=len(images),
        frame_shape=frame_shape,
        dtype=variable.dtype,
        frame_rate=rate,
        variable=variable,
        images=images,
    )


def _labels(shape: tuple[int, ...], selection: Selection, path: Path) -> str:
    """MATLAB's habit is time last, but an array that was saved from Python has it first."""
    if selection.axes is not None:
        if len(selection.axes) != len(shape):
            raise ValueError(f"axes={selection.axes!r} does not fit the shape {shape} of {path}")
        return selection.axes
    if shape[0] > max(shape[1:]) or (shape[0] != shape[1] and shape[-2] == shape[-1]):
        raise ValueError(
            f"{path} holds an array of shape {shape}, and time could be its first axis or its last: "
            "say which with axes= (--axes), such as YXT for (rows, columns, frames), or TYX"
        )
    return "YX" + "Q" * (len(shape) - 3) + "T"


def _variables(file: BinaryIO, file_size: int) -> Iterator[tuple[str, _Variable]]:
    """The real arrays with three axes or more."""
    order, start = "<" if file.read(128)[126:] == b"IM" else ">", 128
    while len(tag := file.read(8)) == 8:
        kind, length = struct.unpack(order + "II", tag)
        head = file.read(min(length, 1024))
        head = zlib.decompressobj().decompress(head, 1024) if kind == _COMPRESSED else tag + head
        with suppress(struct.error, ValueError, KeyError):  # another kind of variable
            (_, flags, _), (_, sides, _), (_, name, _), (storage, _, offset) = _fields(head, order)
            (flags,), shape = (
                struct.unpack_from(order + "I", flags),
                tuple(np.frombuffer(sides, order + "i4").tolist()),
            )
            if len(shape) >= 3 and not flags & _COMPLEX:
                is_packed = kind == _COMPRESSED
                variable = _Variable(
                    shape=shape,
                    dtype=np.dtype(_CLASSES[flags & 0xFF]),
                    storage=np.dtype(order + _STORAGE[storage]),
                    stream=start + 8 if is_packed else None,
                    offset=offset if is_packed else start + offset,
                    is_cut=start + 8 + length > file_size,
                )
                yield name.decode(), variable
        start = file.seek(start + 8 + length)


def _fields(head: bytes, order: str) -> Iterator[tuple[int, bytes, int]]:
    """The type, bytes and offset of a matrix's flags, shape, name and values."""
    position = 8
    for _ in range(4):
        kind, length = struct.unpack_from(order + "II", head, position)
        if kind >> 16:  # up to four bytes lie within the tag
            yield kind & 0xFFFF, head[position + 4 :][: kind >> 16], position + 4
            position += 8
        else:
            yield kind, head[position + 8 :][:length], position + 8
            position += 8 + length + -length % 8
