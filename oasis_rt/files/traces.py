"""Fluorescence traces from a table of text, an NPY, NPZ or MAT file, or a suite2p folder."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from oasis_rt.files._traces import arrays, suite2p, tables
from oasis_rt.files._traces.source import Layout, Traces, from_array
from oasis_rt.files.text import read_table

NEUROPIL = 0.7  # suite2p's own default


def read_traces(
    path: Path,
    *,
    layout: Layout | None = None,
    variable: str | None = None,
    columns: Sequence[str] = (),
    time_column: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    neuropil: float = NEUROPIL,
    all_rois: bool = False,
) -> Traces:
    """The ending of `path` chooses the reader; any ending but .npy, .npz and .mat is text."""
    suffix = path.suffix.lower()
    if variable is not None and suffix not in (".npz", ".mat"):
        raise ValueError("Only MAT and NPZ files have variables to choose from")
    if (columns or time_column) and (path.is_dir() or suffix in (".npy", ".npz", ".mat")):
        raise ValueError("Only tables of text have columns to choose from")
    if path.is_dir():
        with _errors_naming(path):
            return suite2p.read(path, neuropil=neuropil, all_rois=all_rois)
    if suffix in (".npy", ".npz", ".mat"):
        with _errors_naming(path):
            if suffix == ".npy":
                return from_array(arrays.load_npy(path), layout)
            return (arrays.read_npz if suffix == ".npz" else arrays.read_mat)(path, variable, layout)
    table = read_table(path, encoding=encoding, decimal=decimal, keep_labels=True)
    with _errors_naming(path):
        return tables.read(table, layout, wanted=columns, time_column=time_column, all_rois=all_rois)


@contextmanager
def _errors_naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
