"""What stands between a rule's request and a line that may drive a laser."""

import math
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from oasis_rt._checks import non_negative, positive
from oasis_rt.events import Outcome, Trigger
from oasis_rt.loop.rules.running import Request
from oasis_rt.protocols import Output
from oasis_rt.pulse import Pulse

_ROUNDING = 1e-9  # seconds


@dataclass(frozen=True, kw_only=True, slots=True)
class LineLimits:
    """Bounds on one line, whichever rules use it. They hold in frame time and in wall time.

    The line rests for `refractory` seconds after a pulse or train has ended. It takes at most `max_rate`
    triggers in any second; a train is one trigger. From the start of one trigger to the start of the
    next, it is high for at most the share `max_duty` of the time.

    A pulse wider than `max_width` seconds is withheld. One that the host has timed, and that has lasted more
    than `max_overrun` seconds too long, is a fault.

    `light` says that the line's stimulus shows in the image, until `afterglow` seconds after its pulse.
    Those frames are blanked.
    """

    refractory: float = 0.02
    max_rate: float = 20.0
    max_duty: float = 0.25
    max_width: float | None = None
    max_overrun: float = 0.05
    light: bool = True
    afterglow: float = 0.03

    def __post_init__(self) -> None:
        non_negative("refractory", self.refractory)
        positive("max_rate", self.max_rate)
        if self.max_width is not None:
            positive("max_width", self.max_width)
        positive("max_overrun", self.max_overrun)
        non_negative("afterglow", self.afterglow)
        if positive("max_duty", self.max_duty) > 1:
            raise ValueError(f"max_duty is a share of the time, at most 1, not {self.max_duty}")
        if not isinstance(self.light, bool):
            raise TypeError(f"light must be true or false, not {self.light!r}")


class _Gate:
    """One line's limits on one clock."""

    def __init__(self, limits: LineLimits) -> None:
        self._limits = limits
        self._burst = max(1, math.floor(limits.max_rate))  # the most triggers within `_span` seconds
        self._span = max(1, 1 / limits.max_rate)
        self._starts: deque[float] = deque()
        self._closed_until: dict[Outcome, float] = {}

    def refusal(self, now: float) -> Outcome | None:
        for reason, until in self._closed_until.items():
            if now + _ROUNDING < until:
                return reason
        return None

    def charge(self, now: float, pulse: Pulse) -> None:
        limits, starts, span = self._limits, self._starts, self._span
        starts.append(now)
        while len(starts) > self._burst or starts[0] < now - span:
            starts.popleft()
        self._closed_until = {
            "busy": now + pulse.duration,
            "refractory": now + pulse.duration + limits.refractory,
            "duty limit": now + pulse.count * pulse.width / limits.max_duty,
            "rate limit": starts[0] + span if len(starts) == self._burst else -math.inf,
        }


class Interlock:
    """The only way to the output. No pulse starts after a thread clears `armed` and calls `all_low`."""

    def __init__(
        self,
        output: Output | None,
        limits: Mapping[int, LineLimits],
        clock: Callable[[], float],
        *,
        armed: bool,
        switches: Mapping[str, bool],
    ) -> None:
        self._armed = armed
        self._counts_anyway = (
            output is None
        )  # a dry run that starts disarmed, until someone arms or disarms it
        self.switches = dict(switches)  # by rule
        self.output = output
        self.limits = limits
        self.used: frozenset[int] = frozenset()  # the lines that the output has been asked to raise
        self._clock = clock
        self._lock = threading.RLock()
        self._frame_gates = {line: _Gate(bounds) for line, bounds in limits.items()}
        self._wall_gates = {line: _Gate(bounds) for line, bounds in limits.items()}
        self._frame_time = 0.0

    @property
    def armed(self) -> bool:
        return self._armed

    @armed.setter
    def armed(self, armed: bool) -> None:
        self._armed, self._counts_anyway = armed, False

    def switch(self, rule: str, on: bool) -> bool:
        """Returns whether that changed anything. No pulse of a rule starts once it has been switched off."""
        with self._lock:
            was_on, self.switches[rule] = self.switches[rule], on
        return was_on != on

    def all_low(self) -> None:
        if self.output is not None:
            with self._lock:
                self.output.all_low()

    def release(self, requests: Sequence[Request], frame_time: float, deadline: float) -> tuple[Trigger, ...]:
        """Send, in one command, those of a frame's requests that may go. Earlier rules come first."""
        with self._lock:
            self._frame_time = max(self._frame_time, frame_time)  # planes' clocks differ by up to a volume
            now = self._clock()
            outcomes: list[Outcome] = []
            taken: set[int] = set()
            for request in requests:
                refusal = self._refusal(request, now, deadline, taken)
                if refusal is None:
                    taken.add(request.line)
                outcomes.append(refusal or ("sham" if request.draw_sham() else "dry run"))
            if self.output is not None:
                outcomes = self._send(self.output, requests, outcomes, deadline)
            self._charge(requests, outcomes)
        return tuple(
            Trigger(rule=r.rule, line=r.line, pulse=r.pulse, cells=r.cells, outcome=outcome)
            for r, outcome in zip(requests, outcomes, strict=True)
        )

    def _refusal(self, request: Request, now: float, deadline: float, taken: set[int]) -> Outcome | None:
        line = request.line
        if not (self._armed or self._counts_anyway):
            return "disarmed"
        if not (request.on and self.switches[request.rule]):
            return "switched off"
        if now > deadline:
            return "late"
        if request.pulse.width > (self.limits[line].max_width or math.inf):
            return "width limit"
        if line in taken:
            return "busy"
        return self._frame_gates[line].refusal(self._frame_time) or self._wall_gates[line].refusal(now)

    def _send(
        self, output: Output, requests: Sequence[Request], outcomes: list[Outcome], deadline: float
    ) -> list[Outcome]:
        """Turn what would be a dry run into pulses."""
        pairs = list(zip(requests, outcomes, strict=True))
        pulses = {request.line: request.pulse for request, outcome in pairs if outcome == "dry run"}
        self.used |= frozenset(pulses)
        delivered = output.send(pulses, deadline=deadline) if pulses else {}
        return [delivered[request.line] if outcome == "dry run" else outcome for request, outcome in pairs]

    def _charge(self, requests: Sequence[Request], outcomes: list[Outcome]) -> None:
        """A sham trial uses up the limits as a real one does, so that both have the same timing."""
        now = self._clock()
        for request, outcome in zip(requests, outcomes, strict=True):
            if outcome in ("sent", "sham", "dry run"):
                self._frame_gates[request.line].charge(self._frame_time, request.pulse)
                if self.output is not None:
                    self._wall_gates[request.line].charge(now, request.pulse)
