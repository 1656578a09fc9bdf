"""Writes the result of an offline survey as a record."""

import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oasis_rt._checks import positive
from oasis_rt._version import __version__
from oasis_rt.cells.cell import CellSet
from oasis_rt.files._record import database
from oasis_rt.files._record.database import FLOATS, INTEGERS, Row
from oasis_rt.files._record.entries import Evidence
from oasis_rt.files._record.rows import Rows, blob
from oasis_rt.result import RestingLight

__all__ = ["Evidence", "write_survey"]

_BLOCK_FRAMES = 256


def write_survey(
    path: str | os.PathLike[str],
    cells: CellSet,
    traces: ArrayLike,
    *,
    frame_rate: float,
    settings: Mapping[str, Any] | None = None,
    shifts: ArrayLike | None = None,
    spikes: ArrayLike | None = None,
    images: Mapping[str, NDArray[Any]] | None = None,
    resting: RestingLight | None = None,
    light: ArrayLike | None = None,
    evidence: Mapping[int, Evidence] | None = None,
    overwrite: bool = False,
) -> None:
    """Save cells, their template and their traces, (cells, frames), as a record of kind "survey".

    `shifts` is (frames, 2): pixels down and right. `spikes` is shaped like the traces, and becomes the
    record's `deconvolved`. `evidence` is by cell id. `images` are by name, beside the mean.
    `resting` turns `light`, which is shaped like the traces, or else those, into dF/F.
    `open_record` reads it all back.
    """
    values = np.asarray(traces)
    if values.ndim != 2 or len(values) != len(cells):
        raise ValueError(
            f"traces must have a row for each of {len(cells)} cells, not the shape {values.shape}"
        )
    if len(set(cells.ids)) < len(cells):
        raise ValueError("two cells have the same id")
    n_frames = values.shape[1]
    moved = np.full((n_frames, 2), np.nan) if shifts is None else np.asarray(shifts, float)
    if moved.shape != (n_frames, 2):
        raise ValueError(f"shifts must have the shape {(n_frames, 2)}, not {moved.shape}")
    sizes, changes = _like(values, "spikes", spikes), _like(values, "light", light)

    rows = Rows()
    rows.add_info(kind="survey", package_version=__version__, started=time.time())
    rows.add_info(settings=dict(settings or {}), finished=True, featureless_0=cells.featureless)
    rows.add_plane(0, positive("frame_rate", frame_rate), lag=None if sizes is None else 0)
    for name, image in {"mean": cells.template, **(images or {})}.items():
        rows.add_image(0, name, image)
    if resting is not None:
        rows.add_resting(0, 0, cells.ids, resting)
    rows.settle_cells(0, cells)
    rows.tables["evidence"] = [_evidence_row(*item) for item in (evidence or {}).items()]
    with database.creating(Path(path), overwrite=overwrite) as connection:
        database.store(connection, rows.tables)
        for start in range(0, n_frames, _BLOCK_FRAMES):
            rows.tables.clear()
            stop = start + _BLOCK_FRAMES
            rows.tables["frames"] = _frame_rows(start, moved[start:stop], float(frame_rate))
            rows.add_block(0, start, cells.ids, values[:, start:stop].T)
            if sizes is not None:
                rows.add_estimates(0, start, cells.ids, sizes[:, start:stop].T)
            if changes is not None:
                rows.add_light(0, start, cells.ids, changes[:, start:stop].T)
            database.store(connection, rows.tables)


def _like(traces: NDArray[Any], name: str, values: ArrayLike | None) -> NDArray[Any] | None:
    if values is not None and np.shape(values) != traces.shape:
        raise ValueError(f"{name} must have the traces' shape {traces.shape}, not {np.shape(values)}")
    return None if values is None else np.asarray(values)


def _frame_rows(start: int, shifts: NDArray[np.float64], frame_rate: float) -> list[Row]:
    untimed = (None,) * 4
    return [
        (0, frame, frame / frame_rate, *untimed, *shift, None, "ok", "ok", 0, 0, 0, None, None, None, None)
        for frame, shift in enumerate(shifts.tolist(), start)
    ]


def _evidence_row(cell: int, evidence: Evidence) -> Row:
    crops = np.asarray(evidence.crops)
    if crops.ndim != 3 or len(crops) != len(evidence.crop_frames):
        raise ValueError(f"the evidence for cell {cell} needs one 2-D crop for each of its crop_frames")
    frames = blob(evidence.frames, INTEGERS), blob(evidence.crop_frames, INTEGERS)
    return 0, int(cell), *frames, *map(int, evidence.origin), *crops.shape[1:], blob(crops, FLOATS)
