"""Turns results, cells and images into the rows of a record's tables."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oasis_rt.cells.cell import Cell
from oasis_rt.events import FrameReport, Mark, Notice
from oasis_rt.files._record.database import DOUBLES, ESTIMATE, FLOATS, INTEGERS, SPIKE, Row
from oasis_rt.pulse import MeasuredPulse
from oasis_rt.result import CellChange, CloseUp, FrameResult, RestingLight


def blob(values: ArrayLike, dtype: np.dtype[Any]) -> bytes:
    return np.asarray(values, dtype).tobytes()


def _id_list(ids: Iterable[int]) -> str:
    return str([int(each) for each in ids])


def _text(text: str) -> str:
    return text.encode(errors="replace").decode()  # a file's name may hold lone surrogates


def _jsonable(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


class Rows:
    """Gathers rows in `tables`, and remembers what it has seen so that nothing is stored twice."""

    def __init__(self) -> None:
        self.tables: defaultdict[str, list[Row]] = defaultdict(list)
        self._cells: defaultdict[int, dict[int, Cell]] = defaultdict(dict)  # by plane: those that now exist
        self._lists: dict[int, tuple[int, bytes]] = {}  # by plane: the newest cell list's number, and its ids
        self._n_lists = 0
        self._lags: dict[int, int] = {}  # of the planes that run OASIS
        self._next_frame: dict[int, int] = {}
        self._resting: dict[int, RestingLight] = {}  # by plane: the newest

    def add_info(self, **values: Any) -> None:
        self.tables["info"] += [(key, json.dumps(value, default=_jsonable)) for key, value in values.items()]

    def add_plane(
        self, plane: int, frame_rate: float, decoded: Sequence[str] = (), lag: int | None = None
    ) -> None:
        """`lag` is None for a source that does not run OASIS."""
        if lag is not None:
            self._lags[int(plane)] = lag
            self.add_info(**{f"lag_{int(plane)}": int(lag)})
        self.tables["planes"].append((int(plane), float(frame_rate), json.dumps(list(decoded))))

    def add_notice(self, notice: Notice) -> None:
        row = notice.kind, _text(notice.message), float(notice.received), int(notice.frames)
        self.tables["notices"].append(row)

    def add_pulse(self, pulse: MeasuredPulse) -> None:
        self.tables["pulses"].append((int(pulse.line), *map(float, (pulse.rose, pulse.asked, pulse.width))))

    def add_mark(self, mark: Mark) -> None:
        numbers = map(float, (mark.time, mark.received, mark.value))
        self.tables["marks"].append((_text(mark.name), int(mark.plane), int(mark.frame), *numbers))

    def add_reports(self, reports: Iterable[FrameReport]) -> None:
        runs: dict[int, list[FrameReport]] = {}  # by plane: consecutive frames with the same cells
        for report in reports:
            self._add_frame(report)
            run = runs.setdefault(report.plane, [])
            if run and not _continues(run[-1].result, report.result):
                self._add_run(run)
                run.clear()
            run.append(report)
        for run in runs.values():
            self._add_run(run)

    def add_block(
        self,
        plane: int,
        first_frame: int,
        cell_ids: ArrayLike,
        fluorescence: NDArray[np.floating],
        spikes: bytes = b"",
    ) -> None:
        """`fluorescence` is (frames, cells)."""
        number = self._list_number(plane, cell_ids)
        row = plane, first_frame, len(fluorescence), number, spikes, blob(fluorescence, FLOATS)
        self.tables["blocks"].append(row)
        self._next_frame[plane] = first_frame + len(fluorescence)

    def add_deconvolved(self, plane: int, results: Iterable[FrameResult]) -> None:
        """Store OASIS's estimates under the frames that they describe."""
        lag = self._lags.get(plane)
        decided = [r for r in results if r.index >= r.lag == lag and not np.isnan(r.deconvolved).any()]
        for run in _runs(decided):
            sizes = np.array([result.deconvolved for result in run])
            self.add_estimates(plane, int(run[0].index - run[0].lag), run[0].cell_ids, sizes)

    def add_estimates(self, plane: int, first_frame: int, cell_ids: ArrayLike, sizes: NDArray[Any]) -> None:
        """`sizes` is (frames, cells)."""
        positions = np.flatnonzero(sizes)
        sparse = np.empty(len(positions), ESTIMATE)
        sparse["position"], sparse["size"] = positions, sizes.flat[positions]
        row = plane, first_frame, len(sizes), self._list_number(plane, cell_ids), sparse.tobytes()
        self.tables["deconvolved"].append(row)

    def add_light(self, plane: int, first_frame: int, cell_ids: ArrayLike, changes: NDArray[Any]) -> None:
        """`changes` is (frames, cells)."""
        row = plane, first_frame, len(changes), self._list_number(plane, cell_ids), blob(changes, FLOATS)
        self.tables["light"].append(row)

    def add_resting(self, plane: int, first_frame: int, cell_ids: ArrayLike, resting: RestingLight) -> None:
        """It holds until the next."""
        self._resting[plane], number = resting, self._list_number(plane, cell_ids)
        values = float(resting.dark_level), blob(resting.levels, FLOATS), blob(resting.units, FLOATS)
        self.tables["resting"].append((plane, first_frame, number, *values))

    def add_close_up(self, plane: int, frame: int, rule: str, close_up: CloseUp) -> None:
        images = *close_up.image.shape, blob(close_up.image, FLOATS), blob(close_up.change, FLOATS)
        self.tables["close_ups"].append((plane, frame, _text(rule), close_up.cell, *close_up.box, *images))

    def add_change(self, plane: int, frame: int, change: CellChange) -> None:
        new_ids = [cell.id for cell in change.after]
        self.tables["changes"].append((plane, frame, change.kind, _id_list(change.before), _id_list(new_ids)))
        for cell_id in change.before:
            self._cells[plane].pop(cell_id, None)
        for cell in change.after:
            self._add_footprint(plane, cell)

    def update_cells(self, plane: int, cells: Iterable[Cell]) -> None:
        """Store the footprints that have improved. A cell whose arrival is not yet stored must wait."""
        known = self._cells[plane]
        for cell in cells:
            if known.get(cell.id, cell) is not cell:
                self._add_footprint(plane, cell)

    def settle_cells(self, plane: int, cells: Sequence[Cell]) -> None:
        """Make these the final cells, although the last frame or a lost one has changed them unreported."""
        known, frame = self._cells[plane], self._next_frame.get(plane, 0)
        for cell_id in sorted(known.keys() - {cell.id for cell in cells}):
            self.add_change(plane, frame, CellChange(kind="removed", before=(cell_id,), after=()))
        for cell in cells:
            if cell.id not in known:
                self.add_change(plane, frame, CellChange(kind="added", before=(), after=(cell,)))

    def add_image(self, plane: int, name: str, image: NDArray[Any] | None) -> None:
        if image is not None:
            height, width = image.shape
            self.tables["images"].append((plane, name, height, width, blob(image, FLOATS)))

    def _list_number(self, plane: int, cell_ids: ArrayLike) -> int:
        ids = blob(cell_ids, INTEGERS)
        if plane not in self._lists or self._lists[plane][1] != ids:
            self._n_lists += 1
            self._lists[plane] = self._n_lists, ids
            self.tables["cell_lists"].append(self._lists[plane])
        return self._lists[plane][0]

    def _add_footprint(self, plane: int, cell: Cell) -> None:
        self._cells[plane][cell.id] = cell
        place = map(int, (*cell.frame_shape, *cell.origin, *cell.weights.shape))
        row = plane, int(cell.id), float(cell.quality), *place, blob(cell.weights, FLOATS)
        self.tables["footprints"].append(row)

    def _add_frame(self, report: FrameReport) -> None:
        # SQLite would store a NumPy scalar as a blob, hence the casts.
        result, plane, frame = report.result, int(report.plane), int(report.index)
        times = report.time, report.received, report.latency, report.duration, report.age
        number = report.frame_number
        self.tables["frames"].append(
            (
                plane,
                frame,
                *map(float, (*times, *result.shift, result.registration_quality)),
                result.status,
                report.handling,
                *map(int, (report.dropped_before, report.armed, report.acquisition)),
                int(number) if number is not None and abs(number) < 2**63 else None,
                None if report.timestamp is None else float(report.timestamp),
                blob(report.decoded, DOUBLES) if report.decoded else None,
                float(result.focus),
            )
        )
        for change in result.changes:
            self.add_change(plane, frame, change)
        for trigger in report.triggers:
            what = _text(trigger.rule), int(trigger.line), trigger.outcome, _id_list(trigger.cells)
            pulse = float(trigger.pulse.width), int(trigger.pulse.count), float(trigger.pulse.period)
            self.tables["triggers"].append((plane, frame, *what, *pulse))

    def _add_run(self, run: Sequence[FrameReport]) -> None:
        results, plane = [report.result for report in run], int(run[0].plane)
        self.add_deconvolved(plane, [*run[0].gap, *results])
        for result in results:
            if result.resting is not None and result.resting is not self._resting.get(plane):
                self.add_resting(plane, int(result.index), result.cell_ids, result.resting)
        sizes = np.concatenate([result.spikes for result in results])
        fired = np.concatenate([result.fired for result in results])
        positions = np.flatnonzero((sizes != 0) | fired)
        spikes = np.empty(len(positions), SPIKE)
        spikes["position"], spikes["size"], spikes["fired"] = positions, sizes[positions], fired[positions]
        fluorescence = np.array([result.fluorescence for result in results], FLOATS)
        self.add_block(plane, int(run[0].index), results[0].cell_ids, fluorescence, spikes.tobytes())


def _runs(results: Sequence[FrameResult]) -> Iterator[Sequence[FrameResult]]:
    start = 0
    for end in range(1, len(results) + 1):
        if end == len(results) or not _continues(results[end - 1], results[end]):
            yield results[start:end]
            start = end


def _continues(previous: FrameResult, result: FrameResult) -> bool:
    old, new = previous.cell_ids, result.cell_ids
    return result.index == previous.index + 1 and (old is new or np.array_equal(old, new))
