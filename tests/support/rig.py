"""Stand-ins around a closed loop: a source that plays a script, an output that logs, and a clock."""

import numpy as np

import oasis_rt as rt
from oasis_rt.result import CellChange, FrameResult

PATIENT_LIMITS = rt.LineLimits(max_overrun=60)  # which a loaded machine does not reach


class Clock:
    def __init__(self):
        self.now = 1000.0

    def __call__(self):
        return self.now


def change(kind, before, after):
    cells = tuple(rt.Cell.from_image(cell_id, np.ones((2, 2))) for cell_id in after)
    return CellChange(kind=kind, before=tuple(before), after=cells)


def frame(*fired, levels=None, changes=(), status="ok"):
    """What a `ScriptedSource` is to report: the ids that fire, and fluorescence by id."""
    return {"fired": fired, "levels": levels or {}, "changes": changes, "status": status}


class ScriptedSource:
    """Takes `cost` seconds of its clock for a frame. A frame that is an exception is raised."""

    def __init__(self, ids=(1, 2, 3), *, frame_rate=30.0, clock=None, cost=0.0):
        self.ids, self.frame_rate, self.clock, self.cost = list(ids), frame_rate, clock or Clock(), cost
        self.cells = rt.CellSet()
        self.n_frames = self.n_analysed = 0
        self.changes_on_skip = ()

    def process(self, frame, *, on_result=None):
        if isinstance(frame, BaseException):
            raise frame
        self.clock.now += self.cost
        self.n_analysed += 1
        result = self._result(**frame)
        if on_result:
            on_result(result)
        return result

    def skip(self, count=1):
        self.n_frames += count - 1
        changes, self.changes_on_skip = self.changes_on_skip, ()
        return self._result(**frame(status="skipped", changes=changes))

    def _result(self, fired, levels, changes, status):
        for c in changes:
            self.ids = [cell_id for cell_id in self.ids if cell_id not in c.before] + [x.id for x in c.after]
        self.n_frames += 1
        fired = np.isin(self.ids, fired)
        return FrameResult(
            index=self.n_frames - 1,
            status=status,
            cell_ids=np.array(self.ids, np.int64),
            fluorescence=np.array([levels.get(i, 0.0) if status == "ok" else np.nan for i in self.ids]),
            spikes=5.0 * fired,
            fired=fired,
            changes=tuple(changes),
        )


class LoggingOutput:
    n_lines = 4

    def __init__(self, clock=None):
        self.clock = clock or Clock()
        self.pulses = []  # time, line, pulse
        self.calls = []
        self.fault = None

    def check(self, line, pulse):
        if line >= self.n_lines or pulse.width > 10:
            raise ValueError(f"line {line} cannot carry this pulse")

    def send(self, pulses, *, deadline):
        self.calls.append("send")
        if self.fault:
            return dict.fromkeys(pulses, "port fault")
        self.pulses += [(self.clock(), line, pulse) for line, pulse in pulses.items()]
        return dict.fromkeys(pulses, "sent")

    def all_low(self):
        self.calls.append("all_low")

    def close(self):
        self.calls.append("close")


def loop_on(clock):
    return type("Loop", (rt.ClosedLoop,), {"_clock": clock})


class Rig:
    """A loop on a clock that only the test moves."""

    def __init__(self, *rules, ids=(1, 2, 3), frame_rate=30.0, cost=0.0, planes=1, dry=False, **settings):
        self.clock = Clock()
        self.sources = [
            ScriptedSource(ids, frame_rate=frame_rate, clock=self.clock, cost=cost) for _ in range(planes)
        ]
        self.source, self.output = self.sources[0], None if dry else LoggingOutput(self.clock)
        self.loop = loop_on(self.clock)(self.sources, rules=rules, output=self.output, **settings)

    def play(self, frames, period=None):
        """Feed frames `period` seconds of wall time apart; by default, at the frame rate."""
        reports = []
        for one in frames:
            due = self.clock.now + (1 / self.source.frame_rate if period is None else period)
            reports.append(self.loop.on_frame(one))
            self.clock.now = max(self.clock.now, due)
        return reports

    def messages(self, kind):
        return [notice.message for notice in self.loop.notices if notice.kind == kind]


def frames_with(reports, outcome=None):
    return [r.index for r in reports if any(outcome in (None, t.outcome) for t in r.triggers)]
