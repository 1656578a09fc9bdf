"""`oasis-rt deconvolve`: infer spikes from traces that are already extracted."""

import math
import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np
from numpy.typing import NDArray

from oasis_rt import _checks
from oasis_rt.cli._options import kinetics_options, polarity_option
from oasis_rt.files.deconvolved import FORMATS, check_size, result_paths, write_results
from oasis_rt.files.output import check_free
from oasis_rt.files.traces import NEUROPIL, Traces, read_traces
from oasis_rt.spikes.batch import deconvolve

_POSITIVE = click.FloatRange(min=0, min_open=True)
_NOT_NEGATIVE = click.FloatRange(min=0)
_READER_OPTIONS = (
    "layout",
    "variable",
    "columns",
    "time_column",
    "encoding",
    "decimal",
    "neuropil",
    "all_rois",
)


@click.command()
@click.argument("source", metavar="TRACES", type=click.Path(exists=True, path_type=Path))
@click.option("--frame-rate", type=_POSITIVE, metavar="HZ", help="If the file does not say.")
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), help="Folder.  [default: NAME-deconvolved]"
)
@click.option("--format", "form", type=click.Choice(FORMATS), help="Of the traces.  [default: as the input]")
@click.option("--overwrite", is_flag=True, help="Replace earlier results.")
@click.option(
    "--min-amplitude",
    type=_NOT_NEGATIVE,
    default=1.5,
    show_default=True,
    metavar="NOISE_UNITS",
    help="Of the events in spike_times.csv.",
)
@kinetics_options
@polarity_option
@click.option("--order", type=click.IntRange(1, 2), help="Fit no rise time (1), or always one (2).")
@click.option("--s-min", type=_NOT_NEGATIVE, metavar="SIZE", help="Smallest spike, in the traces' units.")
@click.option("--constrain-noise", is_flag=True, help="Find the sparsest fit that is within the noise.")
@click.option("--baseline", type=float, metavar="LEVEL", help="[default: fitted, and may drift]")
@click.option(
    "--baseline-window", type=_POSITIVE, metavar="SECONDS", help="Or inf for a constant.  [default: 60]"
)
@click.option("--threads", type=click.IntRange(min=1), metavar="N", help="[default: all, up to 8]")
@click.option(
    "--traces-in", "layout", type=click.Choice(["rows", "columns"]), help="If the shape does not say."
)
@click.option(
    "--columns",
    multiple=True,
    metavar="NAMES",
    help="The traces in a table, as in 'Mean*', a,b or 2-9.  [default: all that look like traces]",
)
@click.option("--time-column", metavar="NAME", help="Its times, by name or position, if not recognised.")
@click.option("--variable", metavar="NAME", help="The array in a MAT or NPZ file.")
@click.option("--encoding", metavar="NAME", help="Of text that is not Unicode, such as cp1251.")
@click.option(
    "--decimal", type=click.Choice([".", ","]), help="The decimal mark, if the text leaves it open."
)
@click.option(
    "--neuropil",
    type=_NOT_NEGATIVE,
    default=NEUROPIL,
    show_default=True,
    help="suite2p: the share of Fneu to subtract.",
)
@click.option("--all-rois", is_flag=True, help="Also those that suite2p or Inscopix marks as rejected.")
def command(
    source: Path,
    frame_rate: float | None,
    out: Path | None,
    form: str | None,
    overwrite: bool,
    min_amplitude: float,
    constrain_noise: bool,
    **options: Any,
) -> None:
    """Infer spikes from traces in a CSV, NPY, NPZ or MAT file, or a suite2p folder.

    Writes the calcium, spikes and baseline of each trace, a table of spike times, and the fitted
    parameters.
    """
    out = out or Path(f"{source.resolve().stem}-deconvolved")
    form = form or _format_like(source)
    for path in result_paths(out, form):
        if path.exists() and path.samefile(source):
            raise ValueError(f"{path} is the input: choose another folder with --out")
        check_free(path, overwrite=overwrite)
    traces = read_traces(source, **{name: options.pop(name) for name in _READER_OPTIONS})
    for sentence in traces.account:
        click.echo(sentence, err=True)
    check_size(traces, form)
    frame_rate, times = _clock(traces, frame_rate)
    settings = {name: value for name, value in options.items() if value is not None}
    fit = deconvolve(
        traces.values, frame_rate=frame_rate, noise="auto" if constrain_noise else None, **settings
    )
    failed = np.isnan(fit.lam)
    if failed.all():
        raise ValueError(f"No trace could be deconvolved: {next(iter(fit.notes))}")
    events = write_results(
        out, form, traces, fit, times=times, min_amplitude=min_amplitude, overwrite=overwrite
    )
    click.echo(
        f"Deconvolved {np.sum(~failed)} of {failed.size} traces of {times.size} frames "
        f"at {frame_rate:.4g} Hz: {events} events, median decay time {np.nanmedian(fit.decay_time):.2g} s"
    )
    click.echo(f"Wrote {', '.join(path.name for path in result_paths(out, form))} in {out}")


def _format_like(source: Path) -> str:
    suffix = source.suffix.lower()
    if source.is_dir() or suffix in (".npy", ".npz"):
        return "npy"
    return "mat" if suffix == ".mat" else "csv"


def _clock(traces: Traces, given: float | None) -> tuple[float, NDArray[np.float64]]:
    """The frame rate, and the time of each frame. A rate that the user gives overrides the file."""
    rate = given or traces.frame_rate
    if rate is None:
        raise click.UsageError("The file does not state its frame rate: give --frame-rate.")
    rate = _checks.positive("The frame rate", rate)
    if traces.frame_rate is not None and not math.isclose(rate, traces.frame_rate, rel_tol=0.02):
        warnings.warn(f"Using {rate:.4g} Hz, although the file says {traces.frame_rate:.4g} Hz", stacklevel=2)
    elif traces.times is not None:
        return rate, traces.times
    numbers = np.arange(traces.values.shape[1]) if traces.frame_numbers is None else traces.frame_numbers
    return rate, numbers / rate
