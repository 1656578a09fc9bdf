"""Chooses the triggers whose frames a record keeps a picture of."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from oasis_rt.events import FrameReport
from oasis_rt.protocols import Picturing
from oasis_rt.result import CloseUp

_FIRST = 8  # of a rule's triggers are all pictured; after them, half as many each time that the count doubles


class Pictured(NamedTuple):
    plane: int
    frame: int
    rule: str
    close_up: CloseUp


class CloseUps:
    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def take(self, report: FrameReport, source: Picturing) -> Iterator[Pictured]:
        """Each shows the cell that rose most, of those that caused the trigger or else of all."""
        result = report.result
        for trigger in report.triggers:
            count = self._counts[trigger.rule]
            self._counts[trigger.rule] += 1
            if count % 2 ** (count // _FIRST).bit_length() or not len(result.cell_ids):
                continue
            row = np.lexsort((result.spikes, np.isin(result.cell_ids, trigger.cells)))[-1]
            if close_up := source._close_up(int(row)):
                yield Pictured(int(report.plane), int(report.index), trigger.rule, close_up)
