"""Cells and triggers on recorded movies, with default settings."""

import tifffile

from oasis_rt import scalpel
from support import needs
from support.runs import Run


def test_the_bursts_of_a_culture_are_answered():
    scores = needs.shared_tool("score_hard").run_case("culture")
    assert scores["answered"] >= 7 / 8 and scores["false"] <= 1


def test_the_clear_cells_of_an_awake_animal_are_found_exactly_once():
    assert needs.shared_tool("score_hard").run_case("awake")["once"] >= 16 / 17


def outline_size(cell):
    return (cell.weights >= 0.25 * cell.weights.max()).sum()


def test_surveyed_cells_keep_their_outlines_on_the_movie_that_gave_them():
    frames = tifffile.imread(needs.shared_file("data/movies/mesoscope.tif"))
    field = {"frame_rate": 15, "cell_diameter": 6}
    given = scalpel.fit(frames, **field).cells
    kept = Run(frames, cells=given, **field).cells.select(given.ids)
    shares = [outline_size(after) / outline_size(before) for before, after in zip(given, kept, strict=True)]
    assert len(given) >= 15
    assert sum(share < 1 / 3 for share in shares) <= 2
