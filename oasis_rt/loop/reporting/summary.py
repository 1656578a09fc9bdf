"""Counts and latency statistics of a run, in constant memory."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from oasis_rt.events import FrameReport, Handling, Outcome
from oasis_rt.loop.reporting.concerns import SEARCH_TIME, FrameWatch, about_cells, of_plane
from oasis_rt.loop.rules import Rule
from oasis_rt.protocols import Source
from oasis_rt.pulse import MeasuredPulse

_SHORTEST = 1e-6  # seconds
_BINS_PER_E = 100  # so a bin is 1% wide
_N_BINS = 2000  # up to eight minutes


@dataclass(frozen=True, kw_only=True, slots=True)
class Timing:
    """Seconds. The percentiles are right to 1%. All are NaN before the first analysed frame."""

    median: float
    p95: float
    p99: float
    worst: float

    def __str__(self) -> str:
        return (
            f"median {1e3 * self.median:.2f} ms, 99% {1e3 * self.p99:.2f} ms, worst {1e3 * self.worst:.2f} ms"
        )


@dataclass(frozen=True, kw_only=True, slots=True)
class RuleSummary:
    """What became of one rule's requests. `per_minute` counts those that were, or would be, sent.

    Its minutes are frame time, after the warm-up.
    """

    name: str
    channel: int
    outcomes: Mapping[Outcome, int]
    per_minute: float

    def __str__(self) -> str:
        counts = ", ".join(f"{count} {outcome}" for outcome, count in self.outcomes.items())
        return f"{self.name} (line {self.channel}): {self.per_minute:.1f} a minute; {counts or 'never asked'}"


@dataclass(frozen=True, kw_only=True, slots=True)
class Summary:
    """A run so far. `str` gives it in words, and `dataclasses.asdict` as data."""

    frames: int  # handed to the loop, over all planes
    handling: Mapping[Handling, int]
    never_arrived: int
    latency: Timing  # of analysed frames, from callback entry until the triggers had left
    duration: Timing  # of analysed frames, with discovery and learning
    rules: tuple[RuleSummary, ...]
    unrecorded: int  # frames that a slow or full disk kept out of the record
    fault: str | None
    out_of_order: int = 0  # frames that came after a newer one; they are not among `frames`
    record_complete: bool = True  # False once anything is lost to the record for good
    measured_pulses: int = 0  # those that the host timed
    worst_overrun: float = 0.0  # seconds by which one of them was too long
    refused: Mapping[str, int] = field(default_factory=dict)  # frames, by their status
    concerns: tuple[str, ...] = ()  # refused frames, drift in focus and too few cells, each with advice

    def __str__(self) -> str:
        counts = [f"{count} {handling}" for handling, count in self.handling.items()]
        counts += [f"{self.never_arrived} more never arrived"] if self.never_arrived else []
        counts += [f"{self.out_of_order} more came out of order"] if self.out_of_order else []
        counts += [f"{self.unrecorded} missing from the record"] if self.unrecorded else []
        lines = [f"{self.frames} frames: {', '.join(counts)}" if self.frames else "No frames"]
        lines += [] if math.isnan(self.latency.median) else [f"Latency: {self.latency}"]
        lines += [f"Pulses: {self.pulses_in_words()}"] if self.measured_pulses else []
        lines += [] if self.record_complete else ["The record is incomplete."]
        lines += [f"Disarmed by a fault: {self.fault}"] if self.fault else []
        return "\n".join([*lines, *map(str, self.rules), *self.concerns])

    def pulses_in_words(self) -> str:
        return (
            f"{self.measured_pulses} timed by the host, at worst {1e3 * self.worst_overrun:.2f} ms too long"
        )


class Histogram:
    """Durations in bins of equal ratio."""

    def __init__(self) -> None:
        self._counts = [0] * _N_BINS
        self._worst = 0.0

    def add(self, seconds: float) -> None:
        position = int(_BINS_PER_E * math.log(seconds / _SHORTEST)) if seconds > _SHORTEST else 0
        self._counts[position if position < _N_BINS else -1] += 1
        if seconds > self._worst:
            self._worst = seconds

    def timing(self) -> Timing:
        below = np.cumsum(self._counts)
        if not below[-1]:
            return Timing(median=math.nan, p95=math.nan, p99=math.nan, worst=math.nan)
        centres = np.searchsorted(below, below[-1] * np.array([0.5, 0.95, 0.99])) + 0.5
        median, p95, p99 = np.minimum(_SHORTEST * np.exp(centres / _BINS_PER_E), self._worst).tolist()
        return Timing(median=median, p95=p95, p99=p99, worst=self._worst)


class Tally:
    """Adds up frame reports."""

    def __init__(self, rules: Mapping[str, Rule], sources: Mapping[int, Source]) -> None:
        self.frames = self.out_of_order = 0
        self._pulses, self._worst_overrun = 0, 0.0
        self._rules, self._sources = rules, sources
        self._handling: Counter[Handling] = Counter()
        self._outcomes: dict[str, Counter[Outcome]] = {name: Counter() for name in rules}
        self._frames_by_plane: Counter[int] = Counter()
        self._never_arrived = 0
        self._latency, self._duration = Histogram(), Histogram()
        self._watches = {plane: FrameWatch(source.frame_rate) for plane, source in sources.items()}
        self._n_cells: dict[int, int] = {}  # by plane, in the newest frame
        self._given: dict[int, bool] = {}  # by plane: whether the first frame seen had cells

    def add(self, report: FrameReport) -> None:
        self.frames += 1
        self._handling[report.handling] += 1
        self._frames_by_plane[report.plane] += 1 + report.dropped_before
        self._never_arrived += report.dropped_before
        for trigger in report.triggers:
            self._outcomes[trigger.rule][trigger.outcome] += 1
        if report.handling in ("ok", "late"):
            self._latency.add(report.latency)
            self._duration.add(report.duration)
        result = report.result
        self._watches[report.plane].add(report.index, result.status, result.focus)
        self._n_cells[report.plane] = len(result.cell_ids)
        if result.status != "skipped":
            self._given.setdefault(report.plane, len(result.cell_ids) > 0)

    def add_pulse(self, pulse: MeasuredPulse) -> None:
        self._pulses += 1
        if pulse.width - pulse.asked > self._worst_overrun:
            self._worst_overrun = pulse.width - pulse.asked

    def summary(
        self, *, unrecorded: int, fault: str | None, ended: bool, record_complete: bool = True
    ) -> Summary:
        return Summary(
            frames=self.frames,
            handling=dict(self._handling),
            never_arrived=self._never_arrived,
            latency=self._latency.timing(),
            duration=self._duration.timing(),
            rules=tuple(self._rule(name) for name in self._rules),
            unrecorded=unrecorded,
            fault=fault,
            out_of_order=self.out_of_order,
            record_complete=record_complete,
            measured_pulses=self._pulses,
            worst_overrun=self._worst_overrun,
            refused=dict(sum((Counter(watch.refused) for watch in self._watches.values()), Counter[str]())),
            concerns=tuple(
                of_plane(plane, len(self._watches), text)
                for plane in self._watches
                for text in self._concerns(plane, ended)
            ),
        )

    def _concerns(self, plane: int, ended: bool) -> Iterator[str]:
        watch = self._watches[plane]
        if plane in self._given and (ended or watch.seconds_seen >= SEARCH_TIME):
            yield from about_cells(self._n_cells[plane], given=self._given[plane])
        yield from watch.concerns()

    def _rule(self, name: str) -> RuleSummary:
        rule, outcomes = self._rules[name], dict(self._outcomes[name])
        source = self._sources[rule.plane]
        frames = max(self._frames_by_plane[rule.plane] - getattr(source, "warm_up_frames", 0), 0)
        minutes = frames / source.frame_rate / 60
        passed = outcomes.get("sent", 0) + outcomes.get("dry run", 0)
        return RuleSummary(
            name=name,
            channel=rule.channel,
            outcomes=outcomes,
            per_minute=passed / minutes if minutes else 0.0,
        )
