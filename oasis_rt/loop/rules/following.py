"""Following the cells that a user named through merges, splits and removals."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from oasis_rt._checks import whole
from oasis_rt.result import CellChange


def cell_ids(cells: Iterable[int]) -> tuple[int, ...]:
    """Check a user's list of cell ids."""
    if isinstance(cells, str) or not isinstance(cells, Iterable):
        raise TypeError(f"cells must be a list of cell ids, not {cells!r}")
    ids = tuple(whole("a cell id", getattr(cell, "id", cell)) for cell in cells)
    if not ids:
        raise ValueError("cells must name at least one cell")
    if len(set(ids)) < len(ids):
        raise ValueError(f"cells names a cell twice: {list(ids)}")
    return ids


class NamedCells:
    """Each named cell stands for its parts: the cells that it has become, at first just itself.

    `rows` and `owners` are aligned: row `rows[i]` of a result is a part of named cell `owners[i]`.
    """

    def __init__(self, ids: Iterable[int]) -> None:
        self.ids = tuple(ids)
        self._parts = [{cell_id} for cell_id in self.ids]
        self._missing: set[int] = set()
        self.rows = self.owners = np.empty(0, np.intp)
        self._shares = np.full(len(self.ids), np.nan)

    def follow(self, changes: Iterable[CellChange], row_of: Mapping[int, int]) -> list[int]:
        """Apply the changes and find the parts' rows. Return the named ids that are newly missing."""
        for change in changes:
            if change.before:
                self._apply(set(change.before), {cell.id for cell in change.after})
        found = [(row_of[p], owner) for owner, parts in enumerate(self._parts) for p in parts if p in row_of]
        self.rows, self.owners = np.array(found, np.intp).reshape(-1, 2).T.copy()
        counts = np.bincount(self.owners, minlength=len(self.ids))
        self._shares = 1 / np.where(counts, counts, np.nan)
        reported, self._missing = self._missing, {self.ids[owner] for owner in np.flatnonzero(counts == 0)}
        return sorted(self._missing - reported)

    def _apply(self, before: set[int], after: set[int]) -> None:
        for parts in self._parts:
            if affected := parts & before:
                parts -= before
                parts |= affected | (after - before) if affected <= after else after

    def mean(self, values: NDArray[np.float64] | NDArray[np.bool_]) -> NDArray[np.float64]:
        """For each named cell, the mean of `values` over its parts; NaN if it has none."""
        return np.bincount(self.owners, values[self.rows], len(self.ids)) * self._shares
