"""A scripted run whose every value is known by formula, for tests of the record and of what reads it."""

import numpy as np

from oasis_rt.cells.cell import Cell, CellSet
from oasis_rt.files.recorder import Recorder
from oasis_rt.loop.events import FrameReport, Notice, RunStart, Trigger
from oasis_rt.pulse import Pulse
from oasis_rt.result import CellChange, FrameResult

SHAPE = (24, 32)
RATE = 30.0
STARTED = 1_700_000_000.0
RULE = '=SUM(A1); "x"); DROP TABLE triggers; <b>µ'
TRAIN = Pulse(width=0.002, count=3, period=0.01)
BLANKED, MISSING = 25, (30, 31)  # frame indices


def square(cell_id, size=4):
    image = np.zeros(SHAPE)
    top, left = 2 + 2 * (cell_id % 8), 1 + 3 * (cell_id % 8)
    image[top : top + size, left : left + size] = 1 + np.arange(size) / 8
    return Cell.from_image(cell_id, image, quality=0.5)


SCRIPT = {
    0: CellChange(kind="added", before=(), after=(square(7), square(2))),
    5: CellChange(kind="added", before=(), after=(square(8),)),
    12: CellChange(kind="merged", before=(2, 8), after=(square(2, 5),)),
    20: CellChange(kind="split", before=(7,), after=(square(7, 3), square(9))),
}


def fluorescence(index, ids, plane=0):
    return index + np.asarray(ids) / 16 + 1000 * plane


def fires(index, ids):
    return (index + np.asarray(ids)) % 10 == 0


def spikes(index, ids):
    return 2.0 * fires(index, ids) + 0.25 * (index % 7 == 0)


class Script:
    """Stands in for a pipeline and its loop."""

    frame_rate = RATE

    def __init__(self, plane=0):
        self.plane = plane
        self.cells = CellSet()
        self.mean_image = np.arange(np.prod(SHAPE), dtype=np.float32).reshape(SHAPE) + plane

    def report(self, index):
        changes = (SCRIPT[index],) if index in SCRIPT else ()
        for change in changes:
            kept = {cell.id: cell for cell in self.cells if cell.id not in change.before}
            self.cells = CellSet([*kept.values(), *change.after])
        ids, seen = np.array(self.cells.ids, np.int64), index != BLANKED
        result = FrameResult(
            index=index,
            status="ok" if seen else "skipped",
            cell_ids=ids,
            fluorescence=fluorescence(index, ids, self.plane) * (1 if seen else np.nan),
            spikes=spikes(index, ids) * seen,
            fired=fires(index, ids) & seen,
            shift=(np.float32(index / 4), -1.5),
            focus=np.float32(-index / 128 if seen else np.nan),
            changes=changes,
        )
        causes, outcome = tuple(ids[result.fired]), "sent" if index < 20 else "disarmed"
        trigger = Trigger(rule=RULE, line=1, pulse=TRAIN, cells=causes, outcome=outcome)
        return FrameReport(
            index=index,
            plane=self.plane,
            time=index / RATE,
            received=0.5 + index / RATE,
            latency=0.002,
            duration=0.003,
            result=result,
            handling="ok" if seen else "blanked",
            dropped_before=len(MISSING) * (index == MISSING[-1] + 1),
            triggers=(trigger,) if causes else (),
            decoded=(index / 2,) if seen else (),
            armed=index < 20,
            frame_number=np.int64(index + 1),
        )


def start(recorder, *scripts):
    recorder.start(
        RunStart(
            started=STARTED,
            settings={"deadline": 0.05, "note": RULE},
            pipelines={script.plane: script for script in scripts},
            decoded={script.plane: ("speed",) for script in scripts},
            armed=True,
        )
    )
    return recorder


def indices(stop=40):
    return [index for index in range(stop) if index not in MISSING]


def write_run(path, *, planes=(0,), stop=40):
    scripts = [Script(plane) for plane in planes]
    recorder = start(Recorder(path), *scripts)
    for index in indices(stop):
        if index == 20:
            recorder.notice(Notice(kind="disarmed", message=RULE, received=1.25, frames=20))
        for script in scripts:
            recorder.frame(script.report(index))
    recorder.close()
    assert recorder.fault is None
    return path
