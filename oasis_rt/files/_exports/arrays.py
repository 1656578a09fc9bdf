"""NPZ and MAT files, which hold the same arrays under the same names."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt.files._exports.tables import all_tables, pixels, trace_names
from oasis_rt.files.record import Record

VERSION = 1
_MAT_VALUES = 2**29  # of float32 in one variable: MATLAB's limit is 2 GB


def _arrays(record: Record) -> dict[str, NDArray[Any]]:
    traces, tables = record.traces(), all_tables(record) | {"pixels": pixels(record)}
    values: dict[str, Any] = {
        "export_version": VERSION,
        "kind": record.kind,
        "settings": json.dumps(record.settings),
        "frame_rate": record.frame_rate,
        "mean_image": np.empty((0, 0), np.float32) if record.mean_image is None else record.mean_image,
        "cell_ids": traces.cell_ids,
        **{name: getattr(traces, name) for name in trace_names(record)},
        "decoded_names": np.array(list(record.decoded), str),
        "decoded": np.reshape(list(record.decoded.values()), (len(record.decoded), record.n_frames)),
    }
    if record.kind == "run":
        values["fired"] = traces.fired
    if record.has_resting_light:
        values |= {"dark_level": record.dark_level, "dff_missing": record.dff_missing or ""}
    values |= {f"{name}_{key}": column for name, table in tables.items() for key, column in table.items()}
    return {name: np.asarray(value) for name, value in values.items()}


def write_npz(record: Record, path: Path) -> None:
    with path.open("wb") as file:
        np.savez_compressed(file, **_arrays(record))  # type: ignore[arg-type]


def write_mat(record: Record, path: Path) -> None:
    from scipy.io import savemat

    if len(record.cell_ids) * record.n_frames >= _MAT_VALUES:
        raise ValueError(
            f"the traces of {record.path} exceed the 2 GB of a MAT variable: export to NWB or NPZ"
        )
    arrays = {  # a column of text becomes a cell array, not a padded matrix of characters
        name: array.astype(object) if array.dtype.kind == "U" and array.ndim else array
        for name, array in _arrays(record).items()
    }
    with path.open("wb") as file:
        savemat(file, arrays, do_compression=True, oned_as="column")
