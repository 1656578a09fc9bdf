"""Writes a record in the formats of other programs."""

import os
from collections.abc import Mapping
from pathlib import Path

from oasis_rt.files._exports import arrays, csv_files, imagej, nwb
from oasis_rt.files.output import new_file
from oasis_rt.files.record import Record, open_record

FORMATS = {"nwb": ".nwb", "npz": ".npz", "mat": ".mat", "csv": ".csv", "imagej": ".zip"}  # with their endings


def export_record(
    record: Record | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    metadata: Mapping[str, str] | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write a record of one plane in the format that the ending of `path` names. Returns the files written.

    `metadata` is for NWB: any of subject_id, species, sex, age, indicator and location.
    """
    record, target = record if isinstance(record, Record) else open_record(record), Path(path)
    ending = target.suffix.lower()
    if ending not in FORMATS.values():
        raise ValueError(
            f"cannot tell the format of {target}: its name must end in {', '.join(FORMATS.values())}"
        )
    if target.exists() and target.samefile(record.path):
        raise ValueError(f"{target} is the record itself")
    if metadata and ending != ".nwb":
        raise ValueError(f"only an NWB file has a place for {', '.join(metadata)}")
    if ending == ".csv":
        return csv_files.write(record, target, overwrite=overwrite)
    with new_file(target, overwrite=overwrite) as draft:
        if ending == ".nwb":
            nwb.write(record, draft, metadata or {})
        else:
            {".npz": arrays.write_npz, ".mat": arrays.write_mat, ".zip": imagej.write}[ending](record, draft)
    return [target]
