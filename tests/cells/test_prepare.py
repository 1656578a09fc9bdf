"""Preparing a pipeline moves work ahead of the first frame, and changes nothing else."""

from unittest import mock

import numpy as np
import pytest
from scipy import sparse

import oasis_rt as rt
from oasis_rt._simulation import Simulation
from oasis_rt._stages import Stages
from oasis_rt.files.rois import UnframedCells

SHAPE = (64, 80)
MASKS = np.zeros((2, *SHAPE))
MASKS[0, 10:20, 10:20] = MASKS[1, 35:45, 50:60] = 1
MATRIX = sparse.csr_array(MASKS.reshape(2, -1).T)


@pytest.fixture(scope="module")
def movie():
    return Simulation(n_frames=200, shape=SHAPE, n_cells=8, cell_diameter=12).array()


@pytest.fixture
def builds():
    with mock.patch("oasis_rt.pipeline.Stages", wraps=Stages) as spy:
        yield spy


def pipeline_of(**settings):
    return rt.Pipeline(**{"frame_rate": 30, "cell_diameter": 12} | settings)


def story(pipeline, movie):
    results = [pipeline.skip(), *map(pipeline.process, movie)]
    changes = [[(change.kind, len(change.after)) for change in each.changes] for each in results]
    return changes, [(r.status, r.cell_ids, r.fluorescence, r.fired, r.shift, r.dff) for r in results]


@pytest.mark.parametrize(
    ("settings", "shape"),
    [
        ({}, SHAPE),
        ({}, (32, 32)),
        ({"cells": MASKS}, None),
        ({"cells": MATRIX}, list(SHAPE)),
        ({"cells": MASKS, "cell_diameter": (8, 12), "polarity": "negative"}, None),
    ],
)
def test_results_are_the_same(movie, settings, shape):
    prepared = pipeline_of(**settings)
    prepared.prepare(shape)
    assert (prepared.n_frames, prepared.frame_shape, prepared.mean_image) == (0, None, None)
    np.testing.assert_equal(story(prepared, movie), story(pipeline_of(**settings), movie))


def test_the_stages_are_built_once_and_ahead(movie, builds):
    pipeline = pipeline_of(cells=MASKS)
    pipeline.prepare()
    assert builds.call_count == 1
    pipeline.prepare(SHAPE)
    pipeline.process(movie[0])
    pipeline.prepare()
    assert builds.call_count == 1


def test_a_loop_prepares_the_pipelines_whose_cells_tell_the_shape(movie, builds):
    with rt.ClosedLoop([pipeline_of(cells=MASKS), pipeline_of(), pipeline_of(cells=MATRIX)]) as loop:
        assert builds.call_count == 1
        assert [loop.on_frame(movie[0], plane=plane).result.status for plane in range(3)] == ["ok"] * 3
    assert builds.call_count == 3


def test_a_wrong_first_frame_is_still_held_against_the_cells(movie):
    pipeline = pipeline_of(cells=MASKS)
    pipeline.prepare()
    with pytest.raises(ValueError, match=r"shape \(80, 64\), but the cells are drawn on \(64, 80\)"):
        pipeline.process(movie[0].T)
    assert pipeline.process(movie[0]).status == "ok"
    with pytest.raises(ValueError, match=r"frames have shape \(64, 80\)"):
        pipeline.prepare((80, 64))


@pytest.mark.parametrize("cells", [None, MATRIX, UnframedCells([rt.Cell.from_image(0, MASKS[0])])])
def test_a_shape_that_nothing_tells_must_be_given(cells):
    with pytest.raises(ValueError, match="needs a frame_shape"):
        pipeline_of(cells=cells).prepare()


@pytest.mark.parametrize("shape", [64, (64,), (3, 64, 80), (0, 80), (64.5, 80), "64"])
def test_a_bad_shape_is_named(shape):
    with pytest.raises((TypeError, ValueError), match="frame_shape"):
        pipeline_of().prepare(shape)
