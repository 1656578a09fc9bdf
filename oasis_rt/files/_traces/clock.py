"""The columns of a table that tell times or count frames."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from oasis_rt.files._traces.columns import Column, matching, plain

_SECONDS_IN = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "\u00b5s", "\u03bcs", "microseconds"), 1e-6),
    **dict.fromkeys(("min", "mins", "minutes"), 60.0),
}
_UNIT = "|".join(_SECONDS_IN)
_TIME = re.compile(
    r"(?:(?:elapsed|rel|relative|abs|absolute|frame|date)?(?:timestamps?|times?)|t|elapsed|(?=sec|ms|milli))"
    rf"(?:in)?({_UNIT})?(?:cellstatus)?"
)
_FRAME = re.compile(r"slice|samples?|frames?(number|num|no|index|idx|id)?|timepoint")
_ROW = re.compile(r"|unnamed0|index")
_LONGEST_FRAME_S = 5.0


def _time_name(column: Column) -> re.Match[str] | None:
    return next(filter(None, (_TIME.fullmatch(plain(text)) for text in (column.name, *column.notes))), None)


def is_time(column: Column) -> bool:
    return not column.is_text and _time_name(column) is not None


def counts_frames(column: Column) -> bool:
    return not column.is_text and bool(_FRAME.fullmatch(column.plain_name)) and _is_whole(column.values)


def _counts_rows(column: Column) -> bool:
    """The index that pandas or ImageJ writes first."""
    return not column.is_text and bool(_ROW.fullmatch(column.plain_name)) and _rises(column.values)


def _is_whole(values: NDArray[np.float64]) -> bool:
    return bool(np.all(values % 1 == 0))


def _rises(values: NDArray[np.float64]) -> bool:
    return bool(np.all(np.diff(values) > 0))


def _unit(column: Column) -> float | None:
    """Seconds in the unit that its name or another header row states."""
    name = _time_name(column)
    stated = (name and name[1], *map(plain, column.notes), *re.findall(r"[^\W\d_]+", column.name.lower())[1:])
    return next((_SECONDS_IN[each] for each in stated if each in _SECONDS_IN), None)


def with_times_as_numbers(column: Column) -> Column:
    """A column of text such as 0:01:02.5 or 2024-05-01T10:00:00.25 becomes one of seconds from its start."""
    if not column.is_text:
        return column
    cells = [cell.replace(",", ".") for cell in column.values.tolist()]
    try:
        if all(re.fullmatch(r"\d+(:\d\d){1,2}(\.\d+)?", cell) for cell in cells):
            seconds = np.array([np.polyval([float(part) for part in cell.split(":")], 60) for cell in cells])
        else:
            start = datetime.fromisoformat(cells[0])
            seconds = np.array([(datetime.fromisoformat(cell) - start).total_seconds() for cell in cells])
    except (ValueError, TypeError):
        return column
    is_fine = np.any(seconds % 1) or _rises(seconds)  # else it is too coarse to tell frames apart
    return replace(column, values=seconds - seconds[0], notes=("time", "s")) if is_fine else column


@dataclass(frozen=True)
class Clocks:
    timers: list[Column]  # the best first
    counters: list[Column]  # of frames, the best first
    indices: list[Column]  # of rows
    lines: NDArray[np.int64]

    @property
    def columns(self) -> list[Column]:
        return [*self.timers, *self.counters, *self.indices]

    @property
    def pace(self) -> Column | None:
        """The column that best tells to which frame a row belongs."""
        return next(iter([*self.timers, *self.counters]), None)

    def at(self, rows: NDArray[np.intp]) -> "Clocks":
        timers, counters = (
            [replace(column, values=column.values[rows]) for column in each]
            for each in (self.timers, self.counters)
        )
        return Clocks(timers, counters, [], self.lines[rows])

    def require_one_row_a_frame(self) -> None:
        if self.pace is not None:
            advice = "add a column 'cell' that tells them apart, or take them as they are with --columns"
            self._require_rising(self.pace, "" if self.timers else f", so rows are not frames: {advice}")

    def _require_rising(self, column: Column, advice: str = "") -> None:
        if np.any(stalls := np.diff(column.values) <= 0):
            line = self.lines[1 + stalls.argmax()]
            raise ValueError(f"line {line}: {str(column)!r} does not increase{advice}")

    def times(self) -> NDArray[np.float64] | None:
        """Seconds, or None if the table only counts frames."""
        if not self.timers:
            return None
        column = self.timers[0]
        self._require_rising(column)
        unit, steps = _unit(column), np.diff(column.values)
        if not steps.size or (unit is None and _is_whole(column.values) and np.median(steps) == 1):
            return None
        if unit is None and np.median(steps) > _LONGEST_FRAME_S:
            raise ValueError(
                f"{str(column)!r} does not seem to be in seconds: name its unit, as in 'time (ms)'"
            )
        return column.values * (unit or 1)

    def rate(self, times: NDArray[np.float64]) -> float:
        return float(1 / np.diff(times)[~self._jumps(times)].mean())

    def frame_numbers(self) -> NDArray[np.float64] | None:
        """From 0, if a counter skips some frames."""
        for column in self.columns:
            steps = np.diff(column.values)
            is_count = (
                steps.size and _rises(column.values) and _is_whole(steps) and _is_whole(steps / steps.min())
            )
            if is_count and self._jumps(column.values).any():
                return (column.values - column.values[0]) / steps.min()
        return None

    def _jumps(self, times: NDArray[np.float64]) -> NDArray[np.bool_]:
        jumps = np.diff(times) > 1.6 * np.median(np.diff(times))
        if jumps.any():
            warnings.warn(
                f"Time jumps at line {self.lines[1 + jumps.argmax()]}. The results keep the file's times, "
                "but the fit takes rows as consecutive frames: give each dropped frame a row of NaN",
                stacklevel=2,
            )
        return jumps


def find(columns: Sequence[Column], lines: NDArray[np.int64], time_column: str | None) -> Clocks:
    numeric = [column for column in columns if not column.is_text]
    timers = list(filter(is_time, numeric)) if time_column is None else matching(numeric, [time_column])
    counters = [column for column in numeric if counts_frames(column) and column not in timers]
    first = numeric[0]
    clocks = Clocks(
        sorted(timers, key=lambda column: _unit(column) is None),
        sorted(counters, key=lambda column: (np.ptp(column.values) == 0, column.plain_name == "slice")),
        [first] if _counts_rows(first) and first not in timers and len(numeric) > 1 else [],
        lines,
    )
    if clocks.pace is not None and not np.all(known := np.isfinite(clocks.pace.values)):
        raise ValueError(f"line {lines[known.argmin()]}: {str(clocks.pace)!r} is missing")
    if clocks.indices and not timers and not (numeric[1].name and _is_whole(first.values)):
        warnings.warn(
            "The first series of numbers only rises, so it is taken for a clock and left out: "
            f"if it is in seconds, give --time-column {first.position}",
            stacklevel=2,
        )
    return clocks
