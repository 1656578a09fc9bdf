"""What a trigger puts on a line. Rules, outputs and records all speak of it."""

from collections.abc import Sequence
from dataclasses import dataclass

from oasis_rt._checks import positive, whole


@dataclass(frozen=True, kw_only=True, slots=True)
class Pulse:
    """One pulse `width` seconds long, or a train of `count` of them that start `period` seconds apart."""

    width: float = 0.005
    count: int = 1
    period: float = 0.0

    def __post_init__(self) -> None:
        positive("the pulse width", self.width)
        if whole("the pulse count", self.count, minimum=1) > 1 and not self.width < self.period < 1e6:
            raise ValueError(f"a train needs a period above its width of {self.width} s, not {self.period}")

    @property
    def duration(self) -> float:
        """Seconds from the first rising edge to the last falling one."""
        return (self.count - 1) * self.period + self.width


@dataclass(frozen=True, kw_only=True, slots=True)
class MeasuredPulse:
    """One pulse that the host timed, as it was written to the port. All times are in seconds."""

    line: int
    rose: float  # `time.perf_counter()` from an output; from a loop, on the clock of `FrameReport.received`
    asked: float
    width: float  # NaN if its end could not be written


def name_lines(lines: Sequence[int]) -> str:
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines))}"


def may_be_high(lines: Sequence[int]) -> str:
    return f"{name_lines(lines).capitalize()} may still be high: shutter the laser, or switch it off"
