"""The driver of our Arduino firmware, which times pulses itself and refuses a trigger that arrives late."""

import math
import statistics
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

from oasis_rt.firmware_io import _protocol as protocol
from oasis_rt.firmware_io._handshake import insist
from oasis_rt.firmware_io._link import TRANSIT
from oasis_rt.firmware_io._output import LISTEN, REPEAT, Output, in_ticks, mask_of
from oasis_rt.firmware_io._protocol import TICK, Code, message, number, number_in
from oasis_rt.pulse import Pulse, name_lines

_LONGEST_PING_INTERVAL = 0.05  # the board's resonator may be off by 0.5%, so its clock is read often
_CLOCK_READINGS = 5
_STOP = message(Code.STOP)
_DISARMED = {
    1: "the device has reset",
    2: "the host fell silent, and the device's watchdog dropped the lines",
    3: "a command was corrupted or lost on its way to the device",
    4: "a trigger reached the device after its deadline, and was not played",
    5: "the device refused a command",
}


def _ticks(pulse: Pulse) -> tuple[int, int]:
    return in_ticks(pulse, TICK, least=protocol.MIN_TICKS, most=protocol.NUMBER_RANGE - 1)


@dataclass(slots=True)
class _Train:
    fire: int  # the number of the command that starts it
    end: float  # on the host's clock, as expected
    ticks_left: int  # at most, as of the last report

    @classmethod
    def of(cls, pulse: Pulse, fire: int, now: float) -> "_Train":
        return cls(fire, now + pulse.duration, pulse.count * sum(_ticks(pulse)) + protocol.MIN_PERIOD)


class OasisFirmware(Output):
    _BAUD_RATE = 250_000
    # Two pings with one number are a gap in the sequence, on which the board drops its lines for good. So
    # this works even if no STOP gets through.
    _RESET = _STOP + 2 * message(Code.PING, bytes(1))

    def _greet(self) -> None:
        self._replies = protocol.Replies()
        self._loaded: dict[int, Pulse] = {}
        self._issued = 0  # the number of the last command; the wire carries its low seven bits
        self._obeyed = 0  # and of the last that the device has reported
        self._playing: dict[int, _Train] = {}  # by line
        self._reported_clock = 0
        self._stopped_after = 0  # the number of the last command before the last stop
        self._stopped_at = -math.inf  # when STOP was last written
        self._missed_stops = 0
        self._pings: deque[tuple[int, float]] = deque()  # unanswered: number, and when it was written
        self._pinged_at = -math.inf
        self._clock_offset = 0.0  # the device's clock less the host's, in ticks
        self._readings: deque[float] = deque(maxlen=_CLOCK_READINGS)  # of that offset
        self._identify()
        self._ping()
        while not self._readings:
            time.sleep(LISTEN)
            read_at = time.perf_counter()
            self._attend(self._link.read(), read_at, drained=True)

    def _identify(self) -> None:
        hello = message(Code.HELLO, bytes([protocol.VERSION]) + number(round(self._timeout / TICK)))
        heard = insist(self._link, hello, of="the oasis_rt firmware", timeout=self._timeout)
        replies = (reply for received in heard for reply in protocol.Replies().feed(received))
        identity = next(fields for code, fields in replies if code == Code.IDENTITY)
        if identity[0] != protocol.VERSION:
            raise OSError(
                f"the firmware on {self._link.name} speaks protocol {identity[0]}, and this oasis_rt speaks "
                f"{protocol.VERSION}: upgrade oasis_rt, or flash the sketch at `oasis-rt ttl-test --sketch`"
            )
        self.n_lines, self._max_width = identity[1], number_in(identity[2:])

    def _check_pulse(self, pulse: Pulse) -> None:
        width, gap = _ticks(pulse)
        if width > self._max_width:
            raise ValueError(f"the firmware caps pulses at {self._max_width * TICK:g} s, not {pulse.width:g}")
        if pulse.count > 1 and width + gap < protocol.MIN_PERIOD:
            raise ValueError(f"the firmware needs a period of {protocol.MIN_PERIOD * TICK:g} s or more")
        if pulse.count > protocol.MAX_COUNT:
            raise ValueError(f"the firmware plays at most {protocol.MAX_COUNT} pulses, not {pulse.count}")

    def _load(self, line: int, pulse: Pulse) -> bytes:
        if self._loaded.get(line) == pulse:
            return b""
        self._loaded[line] = pulse
        width, gap = _ticks(pulse)
        return self._command(Code.LOAD, bytes([line]) + number(width) + number(gap) + number(pulse.count))

    def _is_busy(self, line: int) -> bool:
        return line in self._playing

    def _start(self, pulses: Mapping[int, Pulse], now: float, expiry: float) -> bool:
        loads = b"".join(self._load(line, pulse) for line, pulse in pulses.items())
        last_tick = round((expiry + TRANSIT) / TICK + self._clock_offset)
        fire = self._command(Code.FIRE, bytes([mask_of(pulses)]) + number(last_tick))
        self._write(loads + fire, expiry)
        self._playing = self._playing | {line: _Train.of(p, self._issued, now) for line, p in pulses.items()}
        return True

    def _stop(self) -> None:
        """It takes no number, so it may come in the middle of another command's making."""
        self._playing, self._stopped_after, self._stopped_at = {}, self._issued, time.perf_counter()
        self._pinged_at = -math.inf  # the answer to a ping shows whether the stop came through
        self._write(_STOP)

    def _ping(self) -> bool:
        ping, self._pinged_at = self._command(Code.PING), time.perf_counter()
        self._pings.append((self._issued, self._pinged_at))
        self._write(ping)
        return True

    def _attend(self, received: bytes, read_at: float, *, drained: bool) -> float:
        for code, fields in self._replies.feed(received):
            if code == Code.REPORT:
                self._take_report(*fields[:3], clock=number_in(fields[3:]))
        if self._pings and read_at > self._pings[0][1] + self._timeout:
            raise TimeoutError("the device has stopped answering")
        if self._stopping and not self._playing and read_at >= self._stopped_at + REPEAT:
            self._stopped_at = read_at
            self._write(_STOP)
        interval = min(self._timeout / 10, _LONGEST_PING_INTERVAL)
        if read_at >= self._pinged_at + interval:
            self._ping()
        if self._pings or self._stopping:
            return read_at + LISTEN
        ends = (max(train.end, read_at + LISTEN) for train in self._playing.values())
        return min([self._pinged_at + interval, *ends])

    def _reset(self) -> None:
        self._write(self._RESET)

    def _confirms_reset(self, received: bytes, *, drained: bool) -> bool:
        return any(code == Code.REPORT and fields[0] for code, fields in list(self._replies.feed(received)))

    def _command(self, code: Code, fields: bytes = b"") -> bytes:
        self._issued += 1
        if self._issued - self._obeyed >= protocol.SEQUENCE_RANGE:  # an old report would pass for a new one
            raise TimeoutError("the device has stopped answering")
        return message(code, bytes([self._issued % protocol.SEQUENCE_RANGE]) + fields)

    def _take_report(self, state: int, sequence: int, playing: int, *, clock: int) -> None:
        if state:
            self._confirm_all_low()
            raise OSError(_DISARMED.get(state, f"the device is in state {state}"))
        obeyed = self._issued - (self._issued - sequence) % protocol.SEQUENCE_RANGE
        asked = self._follow_trains(obeyed, playing, clock)
        if unasked := playing & ~asked & ~self._doubted:
            self._unsettled |= unasked
            raise OSError(f"the device played {name_lines(self._lines_in(unasked))} unasked")
        if self._stopping and obeyed >= self._stopped_after:
            self._follow_stop(obeyed, still_playing=playing & ~asked)
        self._obeyed = obeyed
        self._unsettled &= mask_of(self._playing) | self._doubted
        while self._pings and self._pings[0][0] <= obeyed:
            _, written_at = self._pings.popleft()
            self._round_trip = time.perf_counter() - written_at
            self._read_clock(written_at, clock)

    def _follow_trains(self, obeyed: int, playing: int, clock: int) -> int:
        """Returns the lines that should be playing. A trigger may have been slow to reach the device."""
        elapsed, self._reported_clock = (clock - self._reported_clock) % protocol.NUMBER_RANGE, clock
        self._playing = {
            line: t for line, t in self._playing.items() if t.fire > obeyed or playing >> line & 1
        }
        for train in self._playing.values():
            train.ticks_left -= elapsed if train.fire <= self._obeyed else 0
        return mask_of(line for line, t in self._playing.items() if t.fire <= obeyed and t.ticks_left >= 0)

    def _follow_stop(self, obeyed: int, *, still_playing: int) -> None:
        if not still_playing:
            self._missed_stops = 0
            self._confirm_stop()
        elif obeyed > max(self._stopped_after, self._obeyed):  # it has obeyed a command that followed a stop
            self._missed_stops += 1
            if self._missed_stops > 1 or self._playing:
                raise OSError("the device played on after a stop")

    def _read_clock(self, written_at: float, clock: int) -> None:
        """The device read `clock` after `written_at`, so the offset errs towards accepting a trigger."""
        offset = clock - written_at / TICK
        if self._readings:
            offset += protocol.NUMBER_RANGE * round((self._clock_offset - offset) / protocol.NUMBER_RANGE)
        self._readings.append(offset)
        self._clock_offset = statistics.median(self._readings)
