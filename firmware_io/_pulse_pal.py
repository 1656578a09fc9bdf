"""The Sanworks Pulse Pal, models 1 to 3, as four 5 V lines that the device times."""

import math
import time
from collections.abc import Mapping
from enum import IntEnum

from oasis_rt.firmware_io._handshake import insist
from oasis_rt.firmware_io._link import POLL, TRANSIT
from oasis_rt.firmware_io._output import in_ticks, mask_of
from oasis_rt.firmware_io._probe import ProbedOutput
from oasis_rt.pulse import Pulse

_TICK = 50e-6
_MAX_TICKS = 72_000_000  # an hour
_HIGH_VOLTS = 5
# Firmware versions. Model 3 has a finer tick, but counts in `_TICK` for a host that greets it as we do.
_FIRST_OF_MODEL_2, _NEWEST = 20, 22
_PREFIX, _HANDSHAKE, _SET, _TRIGGER, _ABORT = 213, 72, 74, 77, 80


class _Parameter(IntEnum):
    BIPHASIC = 1
    VOLTAGE = 2
    WIDTH = 4
    GAP = 7
    BURST_DURATION = 8
    TRAIN_DURATION = 10
    TRAIN_DELAY = 11
    LINK_TO_INPUT_1 = 12
    LINK_TO_INPUT_2 = 13
    CUSTOM_TRAIN = 14
    CUSTOM_TARGET = 15
    RESTING_VOLTAGE = 17
    CONTINUOUS_LOOP = 18  # only in the newest firmware


def _set(line: int, parameter: _Parameter, value: int, size: int = 4) -> bytes:
    return bytes([_PREFIX, _SET, parameter, line + 1]) + value.to_bytes(size, "little")


def _times(pulse: Pulse) -> dict[_Parameter, int]:
    width, gap = in_ticks(pulse, _TICK, least=2, most=_MAX_TICKS)
    duration = pulse.count * (width + gap) - gap
    if duration > _MAX_TICKS:
        raise ValueError(
            f"a Pulse Pal's train lasts at most {_MAX_TICKS * _TICK:g} s, not {pulse.duration:g}"
        )
    return {_Parameter.WIDTH: width, _Parameter.GAP: gap, _Parameter.TRAIN_DURATION: duration}


class PulsePal(ProbedOutput):
    n_lines = 4
    _BAUD_RATE = 12_000_000
    _QUESTION, _ANSWER = _set(0, _Parameter.TRAIN_DELAY, 0), b"\x01"  # changes nothing, and is confirmed
    # A trigger starts its train a tick after it is read, and so outlives a stop that follows it at once.
    # The 0 is ignored, or is the empty mask of a trigger that was cut short.
    _STOP = _RESET = bytes([0, _PREFIX, _ABORT, _PREFIX, _ABORT])

    def _greet(self) -> None:
        super()._greet()
        self._loaded: dict[int, Pulse] = {}
        self._busy_until: dict[int, float] = {}
        heard = insist(self._link, bytes([_PREFIX, _HANDSHAKE]), of="a Pulse Pal", timeout=self._timeout)
        answers = (received.partition(b"K")[2] for received in heard)
        version = int.from_bytes(next(answer for answer in answers if len(answer) >= 4)[:4], "little")
        if version > _NEWEST:
            raise OSError(
                f"the Pulse Pal on {self._link.name} has firmware {version}; "
                f"this driver knows versions up to {_NEWEST}"
            )
        self._write(self._RESET)
        for line in range(self.n_lines):
            self._set_up(line, version)

    def _set_up(self, line: int, version: int) -> None:
        """Make the line a plain 0 to 5 V output that only the host can trigger."""
        voltage_size = 2 if version >= _FIRST_OF_MODEL_2 else 1

        def code(volts: float) -> int:
            return math.ceil((volts + 10) / 20 * (256**voltage_size - 1))

        switches = (
            _Parameter.LINK_TO_INPUT_1, _Parameter.LINK_TO_INPUT_2,
            _Parameter.CUSTOM_TRAIN, _Parameter.CUSTOM_TARGET, _Parameter.BIPHASIC,
            *([_Parameter.CONTINUOUS_LOOP] if version == _NEWEST else []),
        )  # fmt: skip
        commands = [
            _set(line, _Parameter.RESTING_VOLTAGE, code(0), voltage_size),
            _set(line, _Parameter.VOLTAGE, code(_HIGH_VOLTS), voltage_size),
            *(_set(line, switch, 0, 1) for switch in switches),
            _set(line, _Parameter.BURST_DURATION, 0),
            _set(line, _Parameter.TRAIN_DELAY, 0),
        ]
        give_up, unconfirmed = time.perf_counter() + self._timeout, len(commands)
        self._link.write(b"".join(commands), give_up)
        while unconfirmed > 0:
            if time.perf_counter() > give_up:
                raise TimeoutError(f"the Pulse Pal on {self._link.name} does not confirm its settings")
            time.sleep(POLL)
            unconfirmed -= self._link.read().count(self._ANSWER)

    def _check_pulse(self, pulse: Pulse) -> None:
        _times(pulse)

    def _load(self, line: int, pulse: Pulse) -> bytes:
        if self._loaded.get(line) == pulse:
            return b""
        self._loaded[line] = pulse
        self._owed += len(_times(pulse))  # each is confirmed as the question is
        return b"".join(_set(line, parameter, ticks) for parameter, ticks in _times(pulse).items())

    def _is_busy(self, line: int) -> bool:
        return time.perf_counter() < self._busy_until.get(line, -math.inf)

    def _may_ask(self) -> bool:
        """Only between trains, since the question is a setting."""
        return not any(map(self._is_busy, range(self.n_lines)))

    def _start(self, pulses: Mapping[int, Pulse], now: float, expiry: float) -> bool:
        # A trigger that reached a playing channel would start a second, late train: hence the margin.
        for line, pulse in pulses.items():
            self._busy_until[line] = now + _times(pulse)[_Parameter.TRAIN_DURATION] * _TICK + TRANSIT
        loads = b"".join(self._load(line, pulse) for line, pulse in pulses.items())
        self._note_start(mask_of(pulses))
        self._write(loads + bytes([_PREFIX, _TRIGGER, mask_of(pulses)]), expiry)
        return True

    def _stop(self) -> None:
        self._busy_until = {}
        super()._stop()
