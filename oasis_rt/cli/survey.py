"""`oasis-rt survey`: the cells of a reference recording, found offline."""

import re
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_args

import click

from oasis_rt import scalpel
from oasis_rt._checks import import_extra
from oasis_rt._front import Diameter
from oasis_rt.cli._diameter import diameter_for
from oasis_rt.cli._movie import MovieArguments, describe, frame_rate_of
from oasis_rt.cli._options import imaging_options, kinetics_options, movie_options, result_options
from oasis_rt.cli._results import Results, echo_json, echo_rows
from oasis_rt.scalpel import PenaltyRule

_DEFAULTS = scalpel.Settings()


def _ids(_context: click.Context, _option: click.Parameter, text: str | None) -> list[int] | None:
    if text is None:
        return None
    if not re.fullmatch(r"\[?[0-9,\s]*[0-9][,\s]*\]?", text.strip()):
        raise click.BadParameter(f"{text!r} is not a list of ids, such as 0,3,7")
    return [int(each) for each in re.findall("[0-9]+", text)]


def _number_or_rule(
    _context: click.Context, _option: click.Parameter, text: str | None
) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


@click.command()
@imaging_options
@kinetics_options
@movie_options
@click.option("--paper", is_flag=True, help="Start from the published settings, not from the defaults.")
@click.option(
    "--threshold",
    "thresholds",
    type=float,
    multiple=True,
    help="Segment at this level, in noise units (dF/F with --paper). Repeat it for several.",
)
@click.option("--cut", type=float, help=f"Lower gives more and tighter clusters.  [default: {_DEFAULTS.cut}]")
@click.option(
    "--min-cluster-size",
    type=int,
    metavar="N",
    help=f"Elements that a cell needs.  [default: {_DEFAULTS.min_cluster_size}]",
)
@click.option(
    "--keep", callback=_ids, metavar="IDS", help="Take just these of an earlier survey, as in 0,3,7."
)
@click.option("--keep-dendrites", is_flag=True, help="Take sources of any shape, not only cell bodies.")
@click.option(
    "--lam",
    callback=_number_or_rule,
    metavar="NUMBER|RULE",
    help=f"The lasso's penalty, or one of {', '.join(get_args(PenaltyRule))}.  [default: {_DEFAULTS.lam}]",
)
@click.option(
    "--alpha", type=float, help=f"Its share that makes traces sparse.  [default: {_DEFAULTS.alpha}]"
)
@click.option(
    "--work-folder",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep the standardised movie here, so that another survey of it is quicker.",
)
@click.option("--threads", type=click.IntRange(min=1), metavar="N", help="[default: one a core, up to 4]")
@click.option("--scheduler", metavar="ADDRESS", help="Work on this Dask cluster, not on threads.")
@result_options
def command(
    frame_rate: float | None,
    cell_diameter: Diameter | None,
    pixel_size: float | tuple[float, float] | None,
    dark_level: float | None,
    no_motion_correction: bool,
    paper: bool,
    work_folder: Path | None,
    threads: int | None,
    scheduler: str | None,
    out: Path | None,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Find the cells of a reference MOVIE offline.

    MOVIE is a microscope's file or folder, several files, or a pattern. The report shows each cell with
    the frames that gave it. Start a run from the cells with: oasis-rt run --cells survey.db
    """
    if scheduler is not None and threads is not None:
        raise click.UsageError("Give --threads or --scheduler, not both.")
    movie = MovieArguments.take(options)
    changes = {
        name: value for name, value in options.items() if value not in (None, ()) and value is not False
    }
    frames = movie.open(movie.plane)
    frame_rate = frame_rate_of(frames, frame_rate)
    click.echo(describe(frames), err=True)
    results = Results.choose("survey", out, overwrite=overwrite)
    cell_diameter = diameter_for(frames, frame_rate, cell_diameter, options["polarity"])
    with _executor(threads, scheduler) as executor:
        survey = scalpel.fit(
            frames,
            frame_rate=frame_rate,
            cell_diameter=cell_diameter,
            pixel_size=pixel_size or frames.pixel_size,
            dark_level=dark_level,
            settings=scalpel.PAPER if paper else _DEFAULTS,
            executor=executor,
            work_folder=work_folder,
            progress=sys.stderr.isatty(),
            motion_correction=not no_motion_correction,
            **changes,
        )
    survey.save(results.record, overwrite=overwrite)
    _tell(survey, results, as_json=as_json)


@contextmanager
def _executor(threads: int | None, scheduler: str | None) -> Iterator[Any]:
    if scheduler is not None:
        with import_extra("distributed", extra="dask", purpose="A Dask cluster").Client(scheduler) as client:
            yield client
    elif threads is not None:
        with ThreadPoolExecutor(threads) as pool:
            yield pool
    else:
        yield None


def _tell(survey: scalpel.Survey, results: Results, *, as_json: bool) -> None:
    if not survey.cells:
        click.echo("Warning: no cell was found. Check --cell-diameter, and that cells are active.", err=True)
    facts = {
        "frames": survey.traces.shape[1],
        "elements": int(survey.cluster_sizes.sum()),
        "clusters": len(survey.clusters),
        "cells": len(survey.cells),
        "record": results.record,
        "report": results.write_report(),
    }
    if as_json:
        echo_json(facts | {"ids": survey.cells.ids})
    else:
        echo_rows({name.capitalize(): value for name, value in facts.items()})
