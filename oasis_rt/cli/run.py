"""`oasis-rt run`: the whole loop on a recorded movie."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import click

from oasis_rt.cli._diameter import diameter_for
from oasis_rt.cli._movie import MovieArguments, describe, frame_rate_of
from oasis_rt.cli._options import imaging_options, loop_options, movie_options, result_options
from oasis_rt.cli._replay import replay
from oasis_rt.cli._results import Results
from oasis_rt.cli._session import LoopOptions, Session, say, starting_cells
from oasis_rt.files.movie import Movie
from oasis_rt.loop.experiment import Experiment, PipelineSettings
from oasis_rt.pipeline import Pipeline


@click.command()
@imaging_options
@movie_options
@loop_options
@click.option("--realtime", is_flag=True, help="Play at the frame rate, not as fast as possible.")
@result_options
def command(
    realtime: bool,
    out: Path | None,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Find cells, spikes and triggers in a recorded MOVIE.

    MOVIE is a microscope's file or folder, several files, or a pattern. It is analysed frame by frame,
    as it would be live. Without --experiment, a spike in any cell asks for a pulse on line 0. Without a
    port this is a dry run, which tells how often each rule would fire.
    """
    movie = MovieArguments.take(options)
    chosen = LoopOptions(**options)
    experiment = chosen.describe()
    with warnings.catch_warnings(record=True) as caught:  # they belong in the record
        warnings.simplefilter("always", UserWarning)
        in_file = _planes_in_file(experiment, movie.plane)
        movies = {n: movie.open(in_file[n]) for n in in_file}
        pipelines = {n: _pipeline(experiment.planes[n], movies[n], in_file[n]) for n in in_file}
    results = Results.choose("run", out, overwrite=overwrite)
    session = Session(experiment, results, chosen)
    with session.running(pipelines, replay=True) as loop:
        click.echo(describe(next(iter(movies.values()))), err=True)
        for message in (*(str(each.message) for each in caught), *_too_short(movies, pipelines)):
            loop.warn(message)
        if experiment.output.port and not realtime:
            loop.warn(
                "Without --realtime, triggers come closer together than they would live, "
                "and the line's limits may withhold many of them."
            )
        if experiment.output.port and not loop.armed:
            say("Disarmed. No pulse is sent until the loop is armed.")
        replay(session, movies, speed=1 if realtime else None)
    session.finish(as_json=as_json)


def _planes_in_file(experiment: Experiment, plane: int | None) -> dict[int, int | None]:
    """For each plane of the loop, the plane of the movie that feeds it."""
    numbers = list(experiment.planes)
    if numbers == [0]:
        return {0: plane}
    if plane is not None and numbers != [plane]:
        raise ValueError(f"the experiment file already chooses the planes {numbers}: leave out --plane")
    return {number: number for number in numbers}


def _pipeline(settings: PipelineSettings, movie: Movie, plane: int | None) -> Pipeline:
    frame_rate = frame_rate_of(movie, settings.frame_rate)
    cells = None if settings.cells is None else starting_cells(settings.cells, movie.frame_shape, plane)
    diameter = diameter_for(movie, frame_rate, settings.cell_diameter, settings.polarity)
    settings = settings.overlaid(cell_diameter=diameter, pixel_size=settings.pixel_size or movie.pixel_size)
    # A rehearsal refuses frames that cannot be analysed before a port is opened or a file is made.
    settings.build(frame_rate=frame_rate, cells=cells).process(movie[0])
    pipeline = settings.build(frame_rate=frame_rate, cells=cells)
    pipeline.prepare(movie.frame_shape)
    return pipeline


def _too_short(movies: Mapping[int, Movie], pipelines: Mapping[int, Pipeline]) -> Iterator[str]:
    for number, movie in movies.items():
        if len(movie) <= (needed := pipelines[number].warm_up_frames):
            yield (
                f"The movie is too short for anything to be found or to fire: the warm-up takes {needed} "
                f"frames, and it has {len(movie)}."
            )
