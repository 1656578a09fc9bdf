"""Every source that is being demixed, and which of them are reported as cells.

A source is a cell once it has an id. The others are candidates: too young or too faint to be sure
of, or not shaped like a cell. They are fitted like cells, so that their light is not taken for one.
"""

import heapq

import numpy as np
from numpy.typing import NDArray

from oasis_rt.cells._discovery import Source
from oasis_rt.cells._seudo import Footprints
from oasis_rt.cells.cell import Cell, CellChange, CellSet
from oasis_rt.cells.profile import Binning, Profile, window_around
from oasis_rt.cells.shapes import Cutter

SOURCES_PER_CELL_AREA = 2.0  # bounds the number of sources, and with it the work per frame


class Population:
    def __init__(self, known: CellSet, binning: Binning, grid_shape: tuple[int, ...], cutter: Cutter) -> None:
        room = 16 + round(SOURCES_PER_CELL_AREA * grid_shape[0] * grid_shape[1] / cutter.cell_diameter**2)
        self.footprints = Footprints(grid_shape, len(known) + room)
        self.sources: dict[int, Source] = {}
        self._binning, self._grid_shape, self._cutter = binning, grid_shape, cutter
        self._free = list(range(self.footprints.capacity))
        self._cells: dict[int, Cell] = {}  # by slot, in the order in which they became cells
        self._ids = np.zeros(self.footprints.capacity, np.int64)  # by slot
        self.is_cell = self.footprints.is_cell
        self.changes: list[CellChange] = []
        self._next_id = max(known.ids, default=-1) + 1
        for cell in known:
            self._add_known(cell)

    @property
    def is_full(self) -> bool:
        return not self._free

    def cells(self) -> list[Cell]:
        """Safe from any thread: a dict is copied in one step."""
        return list(self._cells.copy().values())

    def roster(self) -> tuple[NDArray[np.int64], NDArray[np.intp]]:
        """The ids and the slots of `cells`."""
        slots = np.fromiter(self._cells, np.intp, len(self._cells))
        return self._ids[slots], slots

    def take_changes(self) -> tuple[CellChange, ...]:
        changes, self.changes = tuple(self.changes), []
        return changes

    def add(self, profile: Profile, light: Profile) -> Source:
        source = Source(heapq.heappop(self._free), profile, self._cutter.measure(profile), light)
        self.sources[source.slot] = source
        source.install(self.footprints)
        return source

    def redraw(self, source: Source) -> None:
        """A cell's profile has changed."""
        cell_id = self._cells[source.slot].id
        cell = self._binning.cell_of(source.profile, id=cell_id, quality=source.quality)
        source.cell = self._cells[source.slot] = cell

    def promote(self, source: Source, *, out_of: Source | None = None) -> None:
        """Give a candidate an id. `out_of` is the cell that it has been split from."""
        cell = self._binning.cell_of(source.profile, id=self._next_id, quality=source.quality)
        self._show(source, cell)
        self._next_id += 1
        if out_of is None or out_of.cell is None:
            change = CellChange(kind="added", before=(), after=(cell,))
        else:
            change = CellChange(kind="split", before=(out_of.cell.id,), after=(out_of.cell, cell))
        self.changes.append(change)

    def demote(self, source: Source, into: Source | None = None) -> None:
        """Take away a source's id, if it has one. `into` is the cell that it has been merged with."""
        if source.cell is None:
            return
        if into is None or into.cell is None:
            change = CellChange(kind="removed", before=(source.cell.id,), after=())
        else:
            change = CellChange(kind="merged", before=(into.cell.id, source.cell.id), after=(into.cell,))
        self.changes.append(change)
        source.cell, source.is_disproved, self.is_cell[source.slot] = None, False, False
        del self._cells[source.slot]

    def remove(self, source: Source, into: Source | None) -> None:
        self.demote(source, into)
        self.footprints.clear(source.slot)
        del self.sources[source.slot]
        heapq.heappush(self._free, source.slot)

    def _add_known(self, cell: Cell) -> None:
        drawn = self._binning.profile_of(cell)
        top, left, height, width = drawn.window
        margin = round(self._cutter.cell_diameter)  # room for the footprint to grow
        centre = top + (height - 1) / 2, left + (width - 1) / 2
        drawn = drawn.moved_to(window_around(centre, (height + margin, width + margin), self._grid_shape))
        source = self.add(drawn, Profile(np.zeros_like(drawn.values), drawn.window))
        source.drawn = drawn
        self._show(source, cell)
        self.changes.append(CellChange(kind="added", before=(), after=(cell,)))

    def _show(self, source: Source, cell: Cell) -> None:
        source.cell = self._cells[source.slot] = cell
        self._ids[source.slot], self.is_cell[source.slot] = cell.id, True
