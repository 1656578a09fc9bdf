"""The time of a whole frame, and of each of its stages."""

from collections.abc import Iterator

import numpy as np
import pytest
from common import CELL_DIAMETER, FRAME_RATE

import oasis_rt as rt

STAGES = ("1 analyse", "2 learn template", "3 learn baseline", "4 discovery")

pytestmark = pytest.mark.benchmark(group="frame")


def pipeline_for(frames: np.ndarray, cells: rt.CellSet | None = None) -> rt.Pipeline:
    pipeline = rt.Pipeline(frame_rate=FRAME_RATE, cell_diameter=CELL_DIAMETER, cells=cells)
    pipeline.prepare(frames.shape[1:])
    return pipeline


def in_stages(pipeline: rt.Pipeline, frames: np.ndarray) -> Iterator[object]:
    """`process` on frames that are all "ok", without its gauges, pausing after each of the `STAGES`."""
    stages = pipeline._begin(frames.shape[1:])
    for index, frame in enumerate(frames):
        yield pipeline._analyse(frame)
        yield stages.registration.learn()
        stages.activity.learn(stages.registration.image, stages.sources)
        yield stages.sources.learn(index)
        yield stages.discovery.step() if stages.activity.ready else None


def test_reference(play, movie):
    play(pipeline_for(movie).process, movie)


def test_given_cells(play, movie):
    earlier = pipeline_for(movie)
    for frame in movie:
        earlier.process(frame)
    play(pipeline_for(movie, earlier.cells).process, movie)


def test_moving(play, moving_movie):
    play(pipeline_for(moving_movie).process, moving_movie)


def test_small(play, movie):
    corner = movie[:, :64, :64].copy()
    play(pipeline_for(corner).process, corner)


def test_one_numpy_pass(play, movie):
    baseline, out = movie[:2].astype(np.float32)
    play(lambda frame: np.subtract(frame, baseline, out=out), movie)


@pytest.mark.benchmark(group="stages")
@pytest.mark.parametrize("stage", STAGES)
def test_stage(benchmark, movie, stage):
    """The other stages run untimed in between, so the caches are as in a real frame."""
    steps, position = in_stages(pipeline_for(movie), movie), STAGES.index(stage)

    def advance(count: int) -> None:
        for _ in range(count):
            next(steps)

    benchmark.pedantic(
        steps.__next__,
        setup=lambda: advance(position),
        teardown=lambda: advance(len(STAGES) - position - 1),
        rounds=len(movie),
    )
