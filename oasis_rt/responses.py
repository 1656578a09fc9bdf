"""Did the stimulus work? Every cell's average response to each rule and each mark of a record."""

import math
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from oasis_rt import _checks, _trials
from oasis_rt._trials import Floats, Moments
from oasis_rt.files.record import Record, open_record

__all__ = ["Average", "Response", "measure_responses"]

WINDOW_S, WINDOW_FRAMES = 1.0, 3  # by default; or the decay time that the run was given, if that is longer
FEWEST_TRIALS = 5  # of each kind, for a test
LONGEST_BLANKING_S = 60.0
_VALUES_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False, kw_only=True)
class Average:
    """The `mean` over trials as (cells, times), with its 95% confidence interval from `low` to `high`."""

    frames: NDArray[np.int64]  # of the trials
    mean: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Response:
    """Traces around the triggers of one rule or the marks of one name, each less its level before.

    `effect` is each cell's mean within `tested`: for a rule, that of the `sent` trials less that of the
    `sham` ones. `p` allows for the number of cells. All three are NaN if there is a `caveat`.
    """

    name: str
    kind: Literal["rule", "mark"]
    unit: Literal["dF/F", "noise units"]
    cell_ids: NDArray[np.int64]
    times: Floats  # seconds from the frame that fired, or from the mark's
    tested: tuple[float, float]  # the first and the last of the times that are compared
    sent: Average  # in a dry run, those that would have been; for a mark, the marks
    sham: Average | None
    effect: Floats
    effect_interval: Floats  # (cells, 2), at 95% for each cell alone
    p: Floats
    caveat: str | None  # why nothing was tested

    @property
    def responded(self) -> list[int]:
        """The ids of the cells that rose or fell. If none truly does, 1 experiment in 20 lists any."""
        return self.cell_ids[self.p <= 0.05].tolist()


def measure_responses(
    record: Record | str | os.PathLike[str],
    *,
    name: str | None = None,
    plane: int | None = None,
    window: float | None = None,
) -> list[Response]:
    """A response for each rule that fired and each name of a mark, or only for those of this `name`.

    The cells are those of one `plane`; the rules may be any plane's. `window` is the time in seconds that is
    compared, from the end of any blanking. A trial within `window` of the last one used is left out.
    """
    whole = record if isinstance(record, Record) else open_record(record)
    found = trials_of(whole, (whole if plane is None else whole.plane(plane)).at_last_dark_level(), window)
    if name is not None and name not in (names := [each.name for each in found]):
        raise ValueError(f"no rule that fired and no mark is named {name!r}: choose from {names}")
    return [each.response() for each in found if name in (None, each.name)]


def trials_of(record: Record, plane: Record, window: float | None = None) -> list["Trials"]:
    rate = plane.frame_rate
    seconds = _default_window(plane) if window is None else _checks.positive("window", window)
    events: dict[tuple[Literal["rule", "mark"], str], list[tuple[int, bool]]] = defaultdict(list)
    for trigger in record.triggers:
        if trigger.outcome in ("sent", "dry run", "sham"):
            frame = trigger.frame if trigger.plane in plane.planes else round(trigger.time * rate)
            events["rule", trigger.rule].append((frame, trigger.outcome != "sham"))
    for mark in plane.marks():
        events["mark", mark.name].append((mark.frame, True))
    return [Trials(plane, *key, found, max(round(seconds * rate), 1)) for key, found in events.items()]


def _default_window(plane: Record) -> float:
    settings = [each for each in plane.settings.get("pipelines", ()) if each["plane"] in plane.planes]
    decays = [each.get("decay_time") or 0 for each in settings]
    return max(WINDOW_S, WINDOW_FRAMES / plane.frame_rate, *decays)


def _spaced(events: Sequence[tuple[int, bool]], length: int) -> list[tuple[int, bool]]:
    """Whether a trial is kept depends on earlier ones alone, so the draw of shams stays fair."""
    kept: list[tuple[int, bool]] = []
    for event in sorted(events):
        if not kept or event[0] - kept[-1][0] >= length:
            kept.append(event)
    return kept


class Trials:
    """Of one rule or mark. `events` are frames, each with whether it was sent; `length` is the window."""

    def __init__(
        self,
        plane: Record,
        kind: Literal["rule", "mark"],
        name: str,
        events: Sequence[tuple[int, bool]],
        length: int,
    ) -> None:
        events = _spaced(events, length)
        self.kind, self.name, self.count, self._plane, self._length = kind, name, len(events), plane, length
        self._frames = np.array([frame for frame, _ in events], np.int64)
        self._sent = np.array([sent for _, sent in events], bool)
        self._is_dff = plane.dff_missing is None
        first = self._first_seen_lag()
        self._lags = np.arange(-length, first + 2 * length)
        self._tested = slice(length + first, 2 * length + first)

    def response(self) -> Response:
        shape = len(self._plane.cell_ids), len(self._lags)
        sent, sham = Moments(shape), Moments(shape)
        for is_sent, change in zip(self._sent, self._changes(), strict=True):
            (sent if is_sent else sham).add(change)
        effect, error, p = np.full((3, shape[0]), np.nan)
        if (caveat := self._caveat()) is None:
            effect, error, p = self._test(sent, sham)
        times = self._lags / self._plane.frame_rate
        return Response(
            name=self.name,
            kind=self.kind,
            unit="dF/F" if self._is_dff else "noise units",
            cell_ids=np.array(self._plane.cell_ids, np.int64),
            times=times,
            tested=(float(times[self._tested][0]), float(times[self._tested][-1])),
            sent=_average(sent, self._frames[self._sent]),
            sham=None if self._sent.all() else _average(sham, self._frames[~self._sent]),
            effect=effect,
            effect_interval=np.column_stack([effect - error, effect + error]),
            p=p,
            caveat=caveat,
        )

    def _first_seen_lag(self) -> int:
        """The first frame after the event that most trials saw. A rule's own frame precedes its pulse."""
        frames, first = self._plane.frames, int(self.kind == "rule")
        seen, sent = frames["index"][frames["status"] == "ok"], self._frames[self._sent]
        for lag in range(first, math.ceil(LONGEST_BLANKING_S * self._plane.frame_rate)):
            if 2 * np.sum(
                np.searchsorted(seen, sent + lag, "right") - np.searchsorted(seen, sent + lag)
            ) >= len(sent):
                return lag
        return first

    def _caveat(self) -> str | None:
        n_sent, n_sham = int(self._sent.sum()), int((~self._sent).sum())
        if self.kind == "mark":
            return None if n_sent >= FEWEST_TRIALS else f"A test needs {FEWEST_TRIALS} marks."
        if not n_sham:
            return (
                "There were no sham trials. A rule that fires on activity is followed by activity, stimulus "
                "or not, so this average cannot show an effect. Give the rule sham=0.5."
            )
        if min(n_sent, n_sham) < FEWEST_TRIALS:
            return f"A test needs {FEWEST_TRIALS} trials each, sent and sham."
        return None

    def _test(self, sent: Moments, sham: Moments) -> tuple[Floats, Floats, Floats]:
        if self.kind == "mark":
            return _trials.against_zero(self._scores(0.0))
        # Blanking takes other frames from sent trials than from sham ones. Without the course that both
        # share, what is missing makes no difference.
        shared = _trials.pooled(sent, sham)[:, self._tested]
        return _trials.between_groups(self._scores(shared), self._sent)

    def _scores(self, expected: Floats | float) -> Floats:
        """(trials, cells)."""
        return np.array([_trials.mean_seen(change[:, self._tested] - expected) for change in self._changes()])

    def _changes(self) -> Iterator[Floats]:
        """Each trial as (cells, lags), less its mean before the event. What was not seen is NaN."""
        n_cells, first, end = len(self._plane.cell_ids), int(self._lags[0]), int(self._lags[-1]) + 1
        read_until = -math.inf
        for frame in self._frames.tolist():
            if frame + end > read_until:
                read_until = frame + end + _VALUES_AT_ONCE // max(n_cells, 1)
                traces = self._plane.traces(start=max(frame + first, 0), stop=int(read_until))
                values = traces.dff if self._is_dff else traces.fluorescence
            left, right = np.searchsorted(traces.frames, [frame + first, frame + end])
            trial = np.full((n_cells, len(self._lags)), np.nan)
            trial[:, traces.frames[left:right] - frame - first] = values[:, left:right]
            yield trial - _trials.mean_seen(trial[:, : self._length])[:, None]


def _average(moments: Moments, frames: NDArray[np.int64]) -> Average:
    mean, margin = moments.mean, moments.margin
    return Average(frames=frames, mean=mean, low=mean - margin, high=mean + margin)
