"""The files in which a deconvolution is saved."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oasis_rt.files._traces.source import Traces
from oasis_rt.files.output import new_file
from oasis_rt.files.text import csv_cell
from oasis_rt.spikes.batch import Deconvolution
from oasis_rt.spikes.estimates import spectral_noise
from oasis_rt.spikes.events import find_events

FORMATS = ("csv", "npy", "mat")
_MATRICES = ("calcium", "spikes", "baseline")
_FIT_COLUMNS = ("trace", "decay_time_s", "rise_time_s", "g1", "g2", "noise", "lam", "note")
_EVENT_COLUMNS = ("trace", "frame", "time_s", "amplitude", "amplitude_in_noise_units")
_MAT_LIMIT_BYTES = 2**31


def result_paths(folder: Path, form: str) -> list[Path]:
    return [
        *(folder / f"{name}.{form}" for name in _MATRICES),
        folder / "spike_times.csv",
        folder / "fits.csv",
    ]


def check_size(traces: Traces, form: str) -> None:
    if form == "mat" and 8 * traces.values.size >= _MAT_LIMIT_BYTES:
        raise ValueError("These traces are too large for a MAT file: use --format npy")


def write_results(
    folder: Path,
    form: str,
    traces: Traces,
    fit: Deconvolution,
    *,
    times: NDArray[np.float64],
    min_amplitude: float,
    overwrite: bool,
) -> int:
    """Write all of `result_paths` or none of them. Returns the number of events listed."""
    with ExitStack() as stack:
        drafts = [stack.enter_context(new_file(p, overwrite=overwrite)) for p in result_paths(folder, form)]
        *matrices, events_path, fits_path = drafts
        for name, path in zip(_MATRICES, matrices, strict=True):
            _write_matrix(path, name, getattr(fit, name).astype(fit.calcium.dtype, copy=False), traces, times)
        _write_csv(fits_path, _FIT_COLUMNS, _fits(traces.names, fit))
        return _write_csv(events_path, _EVENT_COLUMNS, _events(traces, fit, times, min_amplitude))


def _write_matrix(
    path: Path, name: str, values: NDArray[Any], traces: Traces, times: NDArray[np.float64]
) -> None:
    """A table has a column for each trace. An array keeps the layout of the input."""
    if path.suffix == ".csv":
        _write_csv(
            path,
            ("time_s", *traces.names),
            ([time, *frame.tolist()] for time, frame in zip(times, values.T, strict=True)),
        )
        return
    values = values if traces.layout == "rows" else values.T
    if path.suffix == ".npy":
        np.save(path, values)
    else:
        from scipy.io import savemat

        savemat(path, {name: values})


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> int:
    count = 0
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(csv_cell, header))
        for row in rows:
            writer.writerow(f"{cell:.10g}" if isinstance(cell, float) else csv_cell(cell) for cell in row)
            count += 1
    return count


def _fits(names: Sequence[str], fit: Deconvolution) -> Iterator[tuple[object, ...]]:
    notes: list[list[str]] = [[] for _ in names]
    for note, rows in fit.notes.items():
        for row in rows:
            notes[row].append(note)
    columns = (fit.decay_time, fit.rise_time, *fit.g.T, fit.noise, fit.lam)
    return zip(names, *columns, map("; ".join, notes), strict=True)


def _events(
    traces: Traces, fit: Deconvolution, times: NDArray[np.float64], min_amplitude: float
) -> Iterator[tuple[object, ...]]:
    for name, y, spikes, g, noise in zip(
        traces.names, traces.values, fit.spikes, fit.g, fit.noise, strict=True
    ):
        if np.isnan(noise):  # the fit had no need of it
            noise = spectral_noise(np.where(np.isfinite(y), y, np.nan)[None], None)[0]
        for frame, amplitude in zip(*find_events(spikes, g), strict=True):
            if amplitude >= min_amplitude * noise:
                yield name, int(frame), times[frame], amplitude, amplitude / noise if noise else np.inf
