"""TTL outputs on serial ports, and the Arduino firmware. See docs/guides/ttl.md."""

import os
from pathlib import Path

from oasis_rt._checks import positive, whole
from oasis_rt.firmware_io._levels import BlackBoxToolKit, ByteBox, DlpIo8, MicroManagerArduino
from oasis_rt.firmware_io._modem import InvertedModemLines, ModemLines
from oasis_rt.firmware_io._oasis import OasisFirmware
from oasis_rt.firmware_io._output import Output
from oasis_rt.firmware_io._pulse_pal import PulsePal

__all__ = ["DEVICES", "Output", "open_output", "sketch_path"]

_DRIVERS: dict[str, type[Output]] = {
    "oasis": OasisFirmware,
    "pulse-pal": PulsePal,
    "byte": ByteBox,
    "micro-manager": MicroManagerArduino,
    "dlp-io8": DlpIo8,
    "bbtk": BlackBoxToolKit,
    "rts-dtr": ModemLines,
    "rts-dtr-inverted": InvertedModemLines,
}
DEVICES = tuple(_DRIVERS)


def open_output(
    port: str | os.PathLike[str], device: str = "oasis", *, baud_rate: int | None = None, timeout: float = 0.5
) -> Output:
    """Open the TTL lines on `port`, a name such as "COM3" or a pyserial URL, and set them low.

    `device` is one of `DEVICES`; the default is an Arduino Uno with the sketch at `sketch_path()`.
    `baud_rate` replaces the device's usual rate. `timeout` is the silence, in seconds, after which the
    host gives the device up, and after which our firmware gives the host up.
    """
    if device not in _DRIVERS:
        raise ValueError(f"unknown TTL device {device!r}: choose from {', '.join(DEVICES)}")
    if baud_rate is not None:
        whole("the baud rate", baud_rate, minimum=1)
    if not 0.05 <= positive("the timeout", timeout) <= 5:
        raise ValueError(f"the timeout must be between 0.05 and 5 s, not {timeout}")
    return _DRIVERS[device](os.fspath(port), baud_rate=baud_rate, timeout=timeout)


def sketch_path() -> Path:
    """The installed Arduino sketch, to open in the Arduino IDE."""
    return Path(__file__).resolve().parent / "arduino" / "oasis_ttl" / "oasis_ttl.ino"
