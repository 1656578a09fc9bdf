"""Asking an unknown device who it is, without leaving its lines high if it is not the one that was named."""

import contextlib
import time
from collections.abc import Iterator

from oasis_rt.firmware_io._link import POLL, Link

_BOOT_LIMIT = 4.0  # opening the port resets an Arduino, whose bootloader is deaf for up to 2 s
_ASK_AGAIN = 0.25
_PARTING = 0.25  # seconds for the last bytes to leave

# A one-byte box holds the last byte of any question as its levels. Two zeros keep a device that reads pairs
# in step, and the others ignore them.
HUSH = bytes(2)
# "All low" to a DLP-IO8, a Black Box in or out of step, the Micro-Manager firmware and a one-byte box.
_ANY_DEVICE_LOW = HUSH + b"QWERTYUI" + b"RRR" + bytes([0, 1, 0])


def insist(link: Link, question: bytes, *, of: str, timeout: float, hush_after: float = 0) -> Iterator[bytes]:
    """Repeat `question`, and yield all received so far until the caller is content.

    `HUSH` follows each question at once, or if it is unanswered for `hush_after` seconds.
    """
    received = b""
    give_up = time.perf_counter() + max(_BOOT_LIMIT, timeout)
    while (asked := time.perf_counter()) < give_up:
        hushed = not hush_after
        link.write(question + HUSH * hushed, give_up)
        while time.perf_counter() < asked + _ASK_AGAIN:
            time.sleep(POLL)
            received = received[-4096:] + link.read()
            yield received
            if not hushed and time.perf_counter() > asked + hush_after:
                link.write(HUSH, give_up)
                hushed = True
    raise TimeoutError(f"{link.name} does not answer as {of} does: check the port and the device")


def withdraw(link: Link) -> None:
    """End a handshake that has failed, and release the port."""
    with contextlib.suppress(Exception):
        link.discard()
        link.write(_ANY_DEVICE_LOW, time.perf_counter() + _PARTING)
        while not link.is_drained():
            time.sleep(POLL)
            link.read()  # a loopback port drains only by being read
    link.close()
