"""A stand-in for a pipeline that reports a simulation's truth, so that a page's figures are known."""

import numpy as np

from oasis_rt.cells.cell import CellSet
from oasis_rt.result import CellChange, FrameResult


class Oracle:
    """If `merge_at` is a frame, the last cell is merged into the first there.

    `refused` gives the status of the frames that are not "ok", by index.
    """

    def __init__(self, movie, *, merge_at=None, refused=None):
        self._refused = refused or {}
        self.movie, self.frame_rate, self._merge_at = movie, movie.frame_rate, merge_at
        self.mean_image = movie.expected_photons(0)
        self.cells = CellSet(movie.cells, template=self.mean_image)
        self.settings = {"cell_diameter": movie.cell_diameter, "warm_up_frames": 0}
        self._ids, self._index = np.array(self.cells.ids, np.int64), -1
        self._noise = np.random.default_rng(0)

    def process(self, frame, *, on_result=None):
        return self._result(self._refused.get(self._index + 1, "ok"))

    def skip(self, count=1):
        self._index += count - 1
        return self._result("skipped")

    def _result(self, status):
        self._index = index = self._index + 1
        changes = (
            [CellChange(kind="added", before=(), after=(cell,)) for cell in self.cells] if not index else []
        )
        if index == self._merge_at:
            changes = [CellChange(kind="merged", before=(0, self.cells[-1].id), after=(self.cells[0],))]
            self.cells, self._ids = self.cells[:-1], self._ids[:-1]
        count, seen = len(self._ids), status == "ok"
        spikes = 20.0 * self.movie.spikes[:count, index] * seen
        fluorescence = 20.0 * self.movie.calcium[:count, index] + self._noise.standard_normal(count)
        return FrameResult(
            index=index,
            status=status,
            cell_ids=self._ids,
            fluorescence=fluorescence if seen else np.full(count, np.nan),
            spikes=spikes,
            fired=spikes > 0,
            shift=tuple(self.movie.shifts[index]),
            focus=self.movie.focus[index] if seen else np.nan,
            changes=tuple(changes),
        )
