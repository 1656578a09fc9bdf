"""Our Arduino firmware's messages, as in docs/reference/protocols.md. messages.h is the other side."""

import binascii
import re
from collections.abc import Iterator
from enum import IntEnum

VERSION = 1
TICK = 25e-6  # seconds
MIN_TICKS = 4  # of a pulse and of a gap
MIN_PERIOD = 40  # ticks
MAX_COUNT = 0xFFFF
NUMBER_RANGE = 1 << 28
SEQUENCE_RANGE = 1 << 7


class Code(IntEnum):
    HELLO = 0xA0
    PING = 0xA1
    LOAD = 0xA2
    FIRE = 0xA3
    STOP = 0xA4
    IDENTITY = 0xC0
    REPORT = 0xC1


_REPLY = re.compile(rb"\xC0[\x00-\x7F]{9}|\xC1[\x00-\x7F]{10}")
_LONGEST_REPLY = 11


def number(value: int) -> bytes:
    """`value` modulo `NUMBER_RANGE`, as four septets."""
    return bytes((value & 0x7F, value >> 7 & 0x7F, value >> 14 & 0x7F, value >> 21 & 0x7F))


def number_in(septets: bytes) -> int:
    return sum(septet << 7 * place for place, septet in enumerate(septets))


def message(code: int, fields: bytes = b"") -> bytes:
    body = bytes((code,)) + fields
    return body + number(binascii.crc_hqx(body, 0xFFFF))[:3]


class Replies:
    """Picks intact replies out of a stream that arrives in pieces."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, received: bytes) -> Iterator[tuple[int, bytes]]:
        """Yield the code and the fields of each."""
        stream, end = self._rest + received, 0
        for match in _REPLY.finditer(stream):
            reply, end = match[0], match.end()
            if reply == message(reply[0], reply[1:-3]):
                yield reply[0], reply[1:-3]
        self._rest = stream[end:][-_LONGEST_REPLY:]
