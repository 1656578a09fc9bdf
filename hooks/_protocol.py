"""The ScanImage bridge's messages, as in docs/reference/protocols.md. matlab/OasisRtLink.m sends them."""

import enum
import math
import struct
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

MAGIC, VERSION = b"OART", 2
MOST_TEXT_BYTES, MOST_PIXELS, MOST_PLANES = 1024, 4096 * 4096, 256
SLOWEST_RATE, FASTEST_RATE = 0.01, 10_000.0  # hertz

_HEADER = struct.Struct("<HHId")  # after the magic: version, kind, length of the rest, the sender's clock
_START = struct.Struct("<IId")  # mode, planes, rate of each plane
_FRAME = struct.Struct("<5I2d")  # plane, number, rows, columns, pixel type, timestamp, age
_MARK = struct.Struct("<d")  # its value, before its name
_PIXEL_TYPES: dict[int, np.dtype[Any]] = {1: np.dtype("<i2"), 2: np.dtype("<u2"), 3: np.dtype("<f4")}

# Fills the buffer from the connection, or raises.
Receive = Callable[[memoryview], None]


class Refusal(ValueError):
    """The sender broke the protocol. The text goes back to it, and the connection ends."""


class Kind(enum.IntEnum):
    HELLO = 1
    START = 2
    FRAME = 3
    STOP = 4
    NOTE = 5
    ARM = 6
    DISARM = 7
    MARK = 8
    ON = 9
    OFF = 10


class Reply(enum.IntEnum):
    TAKEN = 128
    REFUSED = 129
    GOODBYE = 130


class Mode(enum.IntEnum):
    GRAB = 0
    FOCUS = 1
    SLOW_STACK = 2


# A message bears the version that brought its kind, so old and new ends agree as far as they can.
_SINCE = {Kind.MARK: 2, Kind.ON: 2, Kind.OFF: 2}
_LENGTHS = {
    Kind.HELLO: (0, MOST_TEXT_BYTES),
    Kind.NOTE: (0, MOST_TEXT_BYTES),
    Kind.MARK: (_MARK.size + 1, _MARK.size + MOST_TEXT_BYTES),
    Kind.ON: (1, MOST_TEXT_BYTES),
    Kind.OFF: (1, MOST_TEXT_BYTES),
    Kind.START: (_START.size, _START.size),
    Kind.FRAME: (_FRAME.size, _FRAME.size + 4 * MOST_PIXELS),
}


@dataclass(frozen=True, slots=True)
class Header:
    kind: Kind
    length: int
    clock: float


@dataclass(frozen=True, slots=True)
class Start:
    mode: Mode
    planes: int
    frame_rate: float


@dataclass(eq=False, slots=True)
class Frame:
    plane: int
    number: int
    timestamp: float | None
    age: float  # at `received`
    pixels: NDArray[Any]
    received: float  # time.perf_counter()


@dataclass(frozen=True, slots=True)
class Stop:
    lost: bool = False  # the connection ended without a word


@dataclass(frozen=True, slots=True)
class Note:
    text: str


@dataclass(frozen=True, slots=True)
class Arm:
    armed: bool
    disarms: int = 0  # how many DISARMs had come before it; any later one cancels it
    received: float = 0.0  # time.perf_counter(); a later disarming from elsewhere cancels it too


@dataclass(frozen=True, slots=True)
class Mark:
    name: str
    value: float | None


@dataclass(frozen=True, slots=True)
class Switch:
    rule: str
    on: bool


Message = Start | Frame | Stop | Note | Arm | Mark | Switch


def reply(kind: Reply, text: str = "") -> bytes:
    payload = text.encode()[:MOST_TEXT_BYTES]
    return MAGIC + _HEADER.pack(1, kind, len(payload), time.perf_counter()) + payload


def read_bytes(receive: Receive, count: int) -> bytearray:
    data = bytearray(count)
    receive(memoryview(data))
    return data


def read_header(receive: Receive) -> Header:
    """Everything that can be refused from the header alone is, before its payload is waited for."""
    if read_bytes(receive, len(MAGIC)) != MAGIC:
        raise Refusal("this is not a message of the oasis_rt bridge")
    version, code, length, clock = _HEADER.unpack(read_bytes(receive, _HEADER.size))
    if not 1 <= version <= VERSION:
        advice = "update oasis_rt" if version > VERSION else "use the .m files of oasis-rt matlab-path"
        raise Refusal(f"the sender speaks version {version} of the protocol, the server {VERSION}: {advice}")
    if code not in list(Kind) or _SINCE.get(code, 1) > version:
        raise Refusal(f"there is no message of kind {code} in version {version}")
    kind = Kind(code)
    shortest, longest = _LENGTHS.get(kind, (0, 0))
    if not shortest <= length <= longest:
        raise Refusal(f"a {kind.name} message holds {shortest} to {longest} bytes, not {length}")
    if not math.isfinite(clock):
        raise Refusal("the sender's clock is not a finite number")
    return Header(kind, length, clock)


def read_message(receive: Receive, header: Header, start: Start | None) -> Message:
    """`start` is that of the acquisition under way."""
    match header.kind:
        case Kind.FRAME if start is not None:
            return _read_frame(receive, header.length, start)
        case Kind.START:
            return _read_start(receive)
        case Kind.STOP:
            return Stop()
        case Kind.ARM | Kind.DISARM:
            return Arm(header.kind is Kind.ARM)
        case Kind.NOTE:
            return Note("".join(c if c.isprintable() else " " for c in _read_text(receive, header.length)))
        case Kind.MARK:
            (value,) = _MARK.unpack(read_bytes(receive, _MARK.size))
            return Mark(
                _read_text(receive, header.length - _MARK.size), value if math.isfinite(value) else None
            )
        case Kind.ON | Kind.OFF:
            return Switch(_read_text(receive, header.length), header.kind is Kind.ON)
    raise Refusal("a FRAME must follow a START" if header.kind is Kind.FRAME else "HELLO was sent twice")


def _read_text(receive: Receive, length: int) -> str:
    return read_bytes(receive, length).decode(errors="replace")


def _read_start(receive: Receive) -> Start:
    mode, planes, frame_rate = _START.unpack(read_bytes(receive, _START.size))
    if mode not in list(Mode):
        raise Refusal(f"there is no mode {mode}")
    if not 1 <= planes <= MOST_PLANES:
        raise Refusal(f"an acquisition has 1 to {MOST_PLANES} planes, not {planes}")
    if not SLOWEST_RATE <= frame_rate <= FASTEST_RATE:
        raise Refusal(f"the frame rate must be {SLOWEST_RATE:g} to {FASTEST_RATE:g} Hz, not {frame_rate:g}")
    return Start(Mode(mode), planes, frame_rate)


def _read_frame(receive: Receive, length: int, start: Start) -> Frame:
    plane, number, rows, columns, code, timestamp, age = _FRAME.unpack(read_bytes(receive, _FRAME.size))
    if plane >= start.planes:
        raise Refusal(f"a frame is of plane {plane}, but the planes are 0 to {start.planes - 1}")
    if code not in _PIXEL_TYPES:
        raise Refusal(f"there is no pixel type {code}")
    if not 0 < rows * columns <= MOST_PIXELS:
        raise Refusal(f"a frame has 1 to {MOST_PIXELS} pixels, not {rows} x {columns}")
    if (size := length - _FRAME.size) != rows * columns * _PIXEL_TYPES[code].itemsize:
        raise Refusal(f"{size} bytes are not {rows} x {columns} pixels of {_PIXEL_TYPES[code].name}")
    if math.isinf(timestamp) or not 0 <= age < math.inf:
        raise Refusal(f"a frame cannot have the timestamp {timestamp:g} and the age {age:g}")
    pixels = np.empty((rows, columns), _PIXEL_TYPES[code])
    receive(pixels.data.cast("B"))
    return Frame(
        plane, number, None if math.isnan(timestamp) else timestamp, age, pixels, time.perf_counter()
    )
