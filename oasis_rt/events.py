"""What a closed loop tells its observers: how it starts, each frame, and notices in between."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from oasis_rt.protocols import Controls, Source
from oasis_rt.pulse import Pulse
from oasis_rt.result import FrameResult

Outcome = Literal[
    "sent",
    "dry run",  # it passed every check, and there is no output
    "sham",  # it passed every check, and was drawn as a sham trial
    "disarmed",
    "switched off",  # its rule was
    "late",  # its frame was older than the deadline
    "refractory",  # the line's, not the rule's: a rule within its own refractory time asks for nothing
    "rate limit",
    "duty limit",
    "width limit",
    "busy",  # the line is still playing a pulse, or an earlier rule took it on this frame
    "port fault",
    "closed",
]

Handling = Literal[
    "ok",
    "late",  # analysed, but older than the deadline, so it fired nothing
    "dropped",  # not analysed, in order to catch up, or because it came out of order
    "blanked",  # not analysed, because the stimulus lit it
    "failed",  # the analysis raised an exception
]

NoticeKind = Literal["fault", "warning", "armed", "disarmed", "started", "stopped", "switched"]


@dataclass(frozen=True, kw_only=True, slots=True)
class Trigger:
    """A pulse that a rule asked for, and what became of it. Every outcome but "sent" withheld it."""

    rule: str
    line: int
    pulse: Pulse
    cells: tuple[int, ...]  # the ids that caused it; may be empty
    outcome: Outcome

    @property
    def sent(self) -> bool:
        return self.outcome == "sent"


@dataclass(frozen=True, eq=False, kw_only=True, slots=True)
class FrameReport:
    """One frame that was handed to the loop. All times are in seconds.

    `index` counts the frames of one plane. It jumps over frames that never arrived, which
    `dropped_before` counts, and over the pause between two acquisitions. `result` is always there: for
    a frame that was not analysed its status is "skipped". Its `changes` hold every change since the
    plane's previous report.
    """

    index: int
    plane: int = 0
    time: float  # frame time: index / frame rate
    received: float  # at callback entry, on a steady clock that was 0 at `RunStart.started`
    latency: float  # from callback entry until the triggers had left, or it was known that there were none
    duration: float  # from callback entry to the end of the analysis, discovery and learning included
    result: FrameResult
    handling: Handling = "ok"
    dropped_before: int = 0
    gap: tuple[FrameResult, ...] = ()  # of the first frames jumped over, for their `deconvolved`
    triggers: tuple[Trigger, ...] = ()
    decoded: tuple[float, ...] = ()  # aligned with `RunStart.decoded[plane]`
    armed: bool = True
    age: float = 0.0  # how old the frame already was at callback entry, as far as is known
    acquisition: int = 0  # from 0; rises each time the microscope starts again
    frame_number: int | None = None  # the microscope's own count, if it gave one
    timestamp: float | None = None  # the microscope's own time for the frame, if it gave one


@dataclass(frozen=True, kw_only=True, slots=True)
class Notice:
    """Something that the experimenter should know.

    "started" and "stopped" speak of an acquisition, and "switched" of a rule.
    """

    kind: NoticeKind
    message: str  # plain text, and not to be trusted as markup
    received: float  # on the clock of `FrameReport.received`
    frames: int  # how many frames the loop had reported, over all planes


@dataclass(frozen=True, kw_only=True, slots=True)
class Mark:
    """An event from outside, such as a reward, as it falls among the frames of one plane.

    `frame` is the index of the first frame whose exposure ended after it, even if that frame never came.
    """

    name: str
    plane: int
    frame: int
    time: float  # frame time: frame / frame rate
    received: float  # when it happened, on the clock of `FrameReport.received`
    value: float = math.nan  # such as the trial's number


@dataclass(frozen=True, eq=False, kw_only=True, slots=True)
class RunStart:
    """What an observer is told before its first frame.

    `settings` can be saved as JSON. Its keys are "pipelines" (each plane's settings, with "plane" and
    "frame_rate"), "rules" (each with "name", "kind", "plane", "channel" and "pulse"), "limits",
    "decoders", "deadline", "blanking" and "dry_run".
    """

    started: float  # Unix time
    settings: Mapping[str, Any]
    pipelines: Mapping[int, Source]  # by plane
    decoded: Mapping[int, tuple[str, ...]]  # by plane, the names of the decoders' outputs; may be empty
    armed: bool
    controls: Controls | None = None  # the loop itself


class Observer(Protocol):
    """Follows a loop, as the record and the monitor do.

    The loop calls `start` once, then `frame` and `notice` in the order of events, then `close` once.
    Calls never overlap, but may come from any thread. `frame` and `notice` run on the frame thread,
    after the triggers have left, so they must not block: they hand their argument to a bounded queue.
    An observer that raises in either is reported and gets no further call but `close`.

    An observer may have a `fault` attribute: None, or a text that the loop reports once as a warning. It may
    have a method `pulse_measured`, which gets a `MeasuredPulse` for each pulse that the host has timed, and
    a method `marked`, which gets each `Mark`.
    """

    def start(self, run: RunStart) -> None: ...

    def frame(self, report: FrameReport) -> None: ...

    def notice(self, notice: Notice) -> None: ...

    def close(self) -> None:
        """Finish. This may block, and may read the pipelines' final cells."""
