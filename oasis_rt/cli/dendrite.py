"""`oasis-rt dendrite`: estimate calcium over a whole tree from a few sites in each frame."""

import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np

from oasis_rt import _checks
from oasis_rt.dendrite import Tree, results, smooth, tables
from oasis_rt.files.output import check_free, new_file

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_POSITIVE = click.FloatRange(min=0, min_open=True)
_READER_OPTIONS = ("frame_rate", "time_unit", "nodes_are", "encoding", "decimal")


def _seconds(context: click.Context, option: click.Parameter, lists: tuple[str, ...]) -> list[float]:
    try:
        return [float(time) for times in lists for time in times.replace(",", " ").split()]
    except ValueError:
        raise click.BadParameter("give times in seconds, such as 1.5,4,6.5") from None


@click.command()
@click.argument("swc", type=_FILE)
@click.argument("table", type=_FILE)
@click.option("--frame-rate", type=_POSITIVE, metavar="HZ", help="[default: from the times]")
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), help="Folder.  [default: TABLE-smoothed]"
)
@click.option("--format", "form", type=click.Choice(results.FORMATS), default="npz", show_default=True)
@click.option("--overwrite", is_flag=True, help="Replace earlier results.")
@click.option("--spacing", type=_POSITIVE, metavar="UM", help="Between basis functions.  [default: 20]")
@click.option("--noise", type=_POSITIVE, metavar="SD", help="Of one value.  [default: estimated]")
@click.option("--baseline", type=float, metavar="LEVEL", help="[default: estimated]")
@click.option("--decay-time", type=_POSITIVE, metavar="SECONDS", help="[default: estimated]")
@click.option("--indicator", metavar="NAME", help="Take the decay time from a name, such as GCaMP6f.")
@click.option("--sparsity", type=_POSITIVE, metavar="NOISE_UNITS", help="[default: estimated]")
@click.option(
    "--stimulus-times",
    multiple=True,
    callback=_seconds,
    metavar="SECONDS,...",
    help="Lower the penalty at these times, on the table's clock.",
)
@click.option(
    "--time-unit", type=click.Choice(["s", "ms", "frames"]), help="[default: as the header says, or s]"
)
@click.option(
    "--nodes-are",
    type=click.Choice(["rows", "ids"]),
    help="Rows of SWC from 0, or its ids.  [default: rows, unless the header says id]",
)
@click.option("--swc-scale", type=_POSITIVE, default=1.0, metavar="UM", help="Micrometres per unit of SWC.")
@click.option("--encoding", metavar="NAME", help="Of a table that is not Unicode, such as cp1251.")
@click.option(
    "--decimal", type=click.Choice([".", ","]), help="The decimal mark, if the table leaves it open."
)
def command(
    swc: Path,
    table: Path,
    out: Path | None,
    form: str,
    overwrite: bool,
    swc_scale: float,
    stimulus_times: list[float],
    **options: Any,
) -> None:
    """Estimate calcium over a dendritic tree from a few sites per frame.

    SWC is the tree. TABLE has the time, node and value of each measurement, as text or NPZ. Writes
    the calcium at every frame and node, and a picture.
    """
    out = out or Path(f"{table.stem}-smoothed")
    estimate, picture = out / f"calcium.{form}", out / "calcium.png"
    for path in (estimate, picture):
        if path.exists() and path.samefile(table):
            raise ValueError(f"{path} is the input: choose another folder with --out")
        check_free(path, overwrite=overwrite)
    if options["frame_rate"] is not None:
        _checks.positive("--frame-rate", options["frame_rate"])
    tree = Tree.from_swc(swc, scale=swc_scale)
    data = tables.read(table, tree, **{name: options.pop(name) for name in _READER_OPTIONS})
    stimuli = np.subtract(stimulus_times, data.start)
    fit = smooth(
        tree,
        data.frames,
        data.nodes,
        data.values,
        frame_rate=data.frame_rate,
        stimulus_times=stimuli,
        **options,
    )
    times = data.start + np.arange(len(fit.weights)) / fit.frame_rate
    present = np.isfinite(data.values)
    click.echo(
        f"Smoothed {present.sum()} measurements ({np.sum(~present)} missing) over {len(tree)} nodes and "
        f"{times.size} frames at {fit.frame_rate:.4g} Hz: noise {fit.noise:.3g}, "
        f"baseline {np.median(fit.baseline):.3g}, decay time {fit.decay_time:.2g} s"
    )
    with new_file(estimate, overwrite=overwrite) as draft:
        results.write_estimate(draft, fit, times)
    click.echo(f"Wrote {estimate}")
    try:
        with new_file(picture, overwrite=overwrite) as draft:
            results.write_picture(draft, fit, times, np.unique(data.nodes[present]))
    except ImportError as error:
        warnings.warn(str(error), stacklevel=1)
    else:
        click.echo(f"Wrote {picture}")
