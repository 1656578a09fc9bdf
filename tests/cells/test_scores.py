"""Accuracy with default settings, by scorers and on movies that were made independently."""

import json

import pytest
import tifffile

from support import needs


def scores(**settings):
    scorer = needs.shared_tool("score_cells")
    movie = scorer.ReferenceMovie(**settings)
    return scorer.score_simulated(scorer.run_product(movie, movie.frame_rate, movie.diameter), movie)


def test_the_small_reference_movie_still_and_moving():
    still, moving = scores(size=200, n_cells=70), scores(size=200, n_cells=70, motion_px=2.0)
    for name, least in {"recall": 0.93, "precision": 0.93, "trace_r": 0.92, "trigger_f1": 0.85}.items():
        assert still[name] >= least
        assert moving[name] >= still[name] - 0.04


@pytest.mark.parametrize(
    "settings",
    [
        {"size": 80, "diameter": 6},
        {"size": 200, "diameter": 24, "n_cells": 20},
        {"photons": 2},
        {"photons": 30},
        {"n_cells": 70},
    ],
    ids=str,
)
def test_other_sizes_brightnesses_and_densities(settings):
    result = scores(**{"size": 120, "n_cells": 35, "n_frames": 2000, "seed": 11} | settings)
    assert result["recall"] >= 0.9 and result["precision"] >= 0.93


def test_the_labelled_recording():
    scorer = needs.shared_tool("score_cells")
    run = scorer.run_product(tifffile.imread(needs.shared_file("data/movies/labelled.tif")), 7.0, 10.0)
    labels = json.loads(needs.shared_file("data/movies/labelled_cells.json").read_text())
    assert scorer.score_labelled(run, labels)["f1"] >= 0.55


@pytest.mark.parametrize(("case", "seed"), [("depth", 1), ("lens", 0), ("processes", 2)])
def test_moving_patches_get_no_id_and_cells_keep_theirs_among_dendrites(case, seed):
    scorer = needs.shared_tool("score_hard")
    movie = scorer.HARD[case](seed=seed)
    result = scorer.score(scorer.run_product(movie, movie.frame_rate, movie.diameter), movie)
    assert result["precision"] >= 0.94 and result["recall"] >= 0.94
    assert result["answered"] >= 0.9 and result["false_share"] <= 0.15
