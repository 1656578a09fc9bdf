"""Neurodata Without Borders, through pynwb. In NWB, x is the column and the first axis of an image."""

import json
import math
import uuid
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from oasis_rt._checks import import_extra
from oasis_rt.files._exports.tables import Table, all_tables, pixels, trace_names, trace_pieces
from oasis_rt.files.record import Record

# What NWB asks for and a record cannot know, each with NWB's way to say that it is unknown.
UNKNOWN = {
    "subject_id": "unknown",
    "species": None,
    "sex": "U",
    "age": "P0D/",
    "indicator": "unknown",
    "location": "unknown",
}
_TRACES = {
    "fluorescence": "The fluorescence of each cell",
    "spikes": "The spikes of each cell",
    "deconvolved": "The spikes that online OASIS inferred for each cell, at the frames that they describe",
    "dff": "The change in each cell's light, as a share of its light at rest above the dark level",
}
_RENAMED = {"index": "frame", "name": "label"}  # columns that would be taken for the table's own
_DESCRIPTIONS = {
    "pulses": "Each pulse that the host timed: when it rose, and its width as asked and as measured",
    "frames": "Each frame's timing in seconds, shift in pixels, change of focus, and how it was handled",
    "events": "The spikes that fired",
    "changes": "Cells added, merged, split or removed, by id",
    "marks": "Events from outside, each with the first frame whose exposure ended after it",
    "notices": "Faults, warnings and changes of state",
}


def write(record: Record, path: Path, metadata: Mapping[str, str]) -> None:
    pynwb = import_extra("pynwb", extra="nwb", purpose="Writing NWB")
    if unknown := metadata.keys() - UNKNOWN.keys():
        raise ValueError(f"NWB metadata has no field {unknown.pop()!r}: choose from {list(UNKNOWN)}")
    known = UNKNOWN | dict(metadata)
    subject = {name: known[name] for name in ("subject_id", "species", "sex", "age")}
    file = pynwb.NWBFile(
        session_description=f"An oasis_rt {record.kind}, exported from {record.path.name}",
        identifier=str(uuid.uuid4()),
        session_start_time=datetime.fromtimestamp(record.started, UTC),
        data_collection=json.dumps(record.settings),
        was_generated_by=[["oasis_rt", record.package_version]],
        subject=pynwb.file.Subject(description="The imaged animal", **subject),
    )
    module = file.create_processing_module(name="ophys", description="Cells and activity found by oasis_rt")
    tables = all_tables(record)
    if record.cell_ids:
        has_footprints = len(record.all_cells) == len(record.cell_ids)
        cells = _add_cells(pynwb, file, record, tables["cells"], known) if has_footprints else None
        if record.n_frames:
            _add_traces(pynwb, module, record, cells)
    if record.mean_image is not None:
        image = pynwb.image.GrayscaleImage(
            name="mean", data=record.mean_image.T, description="Registered mean"
        )
        module.add(pynwb.base.Images(name="SummaryImages", images=[image], description="The field of view"))
    for number, (name, values) in enumerate(record.decoded.items() if record.n_frames else ()):
        options = {"name": f"decoded_{number}", "description": name, "unit": "a.u."} | _timing(record)
        module.add(pynwb.TimeSeries(data=values, **options))
    for name, description in _DESCRIPTIONS.items():
        if columns := _columns(pynwb, tables.get(name, {})):
            module.add(pynwb.core.DynamicTable(name=name, description=description, columns=columns))
    _add_triggers(pynwb, file, record, tables["triggers"])
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)


def _columns(pynwb: Any, table: Table) -> list[Any]:
    return [
        pynwb.core.VectorData(
            name=_RENAMED.get(name, name),
            description=name.replace("_", " "),
            data=[text.replace("\0", "") for text in column.tolist()]
            if column.dtype.kind == "U"
            else column.copy(),
        )
        for name, column in table.items()
        if len(column)
    ]


def _timing(record: Record) -> dict[str, Any]:
    frames = record.frames
    if np.all(np.diff(frames["index"]) == 1):
        return {"starting_time": float(frames["time"][0]), "rate": record.frame_rate}
    return {"timestamps": frames["time"].copy()}


def _add_cells(pynwb: Any, file: Any, record: Record, table: Table, known: Mapping[str, Any]) -> Any:
    plane = file.create_imaging_plane(
        name="ImagingPlane",
        description=f"Plane {record.planes[0]}",
        optical_channel=pynwb.ophys.OpticalChannel(
            name="channel", description="Analysed", emission_lambda=math.nan
        ),
        device=file.create_device(name="Microscope", description="The source of the frames"),
        excitation_lambda=math.nan,
        imaging_rate=record.frame_rate,
        indicator=known["indicator"],
        location=known["location"],
    )
    segmentation = pynwb.ophys.ImageSegmentation()
    file.processing["ophys"].add(segmentation)
    cells = segmentation.create_plane_segmentation(
        name="PlaneSegmentation", description="Every cell that has a trace", imaging_plane=plane
    )
    lit = pixels(record)
    for cell_id in record.cell_ids:
        own = np.flatnonzero(lit["cell"] == cell_id)
        mask = zip(*(lit[name][own].tolist() for name in ("column", "row", "weight")), strict=True)
        cells.add_roi(id=cell_id, pixel_mask=list(mask))
    cells.add_column(
        name="quality", description="From 0 to 1; NaN if not scored", data=table["quality"].copy()
    )
    cells.add_column(name="final", description="False if later merged away or removed", data=table["final"])
    return cells


def _add_traces(pynwb: Any, module: Any, record: Record, cells: Any) -> None:
    from hdmf.data_utils import DataChunkIterator

    shape = record.n_frames, len(record.cell_ids)
    step = min(shape[0], max(2**18 // shape[1], 1))  # frames in about a megabyte
    for name in trace_names(record):
        rows = DataChunkIterator(_rows(record, name), maxshape=shape, dtype=np.dtype("f4"), buffer_size=step)
        options = _timing(record) | {
            "name": name,
            "data": pynwb.H5DataIO(rows, compression="gzip", compression_opts=1, chunks=(step, shape[1])),
            "unit": "noise standard deviations" if record.kind == "run" else "a.u.",
            "description": _TRACES[name],
        }
        if name == "dff":
            note = (
                f"Empty, because {record.dff_missing}"
                if record.dff_missing
                else f"Dark level {record.dark_level:g}"
            )
            options |= {"unit": "n.a.", "description": f"{_TRACES[name]}. {note}"}
        if cells is None:
            module.add(pynwb.TimeSeries(comments=f"Columns are the ids {record.cell_ids}", **options))
        else:
            everyone = cells.create_roi_table_region(description="All cells", region=list(range(shape[1])))
            kind = "DfOverF" if name == "dff" else "Fluorescence"
            if kind not in module.data_interfaces:
                module.add(getattr(pynwb.ophys, kind)())
            module[kind].create_roi_response_series(rois=everyone, **options)


def _rows(record: Record, name: str) -> Any:
    for piece in trace_pieces(record):
        yield from getattr(piece, name).T


def _add_triggers(pynwb: Any, file: Any, record: Record, table: Table) -> None:
    if record.triggers:
        start = table["time"]
        times = {"start_time": start, "stop_time": start + [each.pulse.duration for each in record.triggers]}
        columns = _columns(pynwb, times | {name: column for name, column in table.items() if name != "time"})
        description = (
            "Pulses that a rule asked for, at their frame's time. Only those marked sent were played."
        )
        file.add_time_intervals(
            pynwb.epoch.TimeIntervals(name="triggers", description=description, columns=columns)
        )
