"""`estimate_diameter`, and what the commands make of it."""

import json
import re

import numpy as np
import pytest
import tifffile
from click.testing import CliRunner

import oasis_rt as rt
from oasis_rt._simulation import Simulation
from oasis_rt.cli.main import main
from support import needs


def simulated(diameter, side=96, **settings):
    settings = {"n_frames": 90, "frame_rate": 3, "spike_rate": 0.1, "decay_time": 1} | settings
    return Simulation(shape=(side, side), cell_diameter=diameter, **settings).array()


@pytest.mark.parametrize(
    ("name", "rate", "diameter"),
    [("labelled", 7, 10), ("mesoscope", 15, 6), ("miniscope", 5, 10), ("awake", 30, 10), ("culture", 10, 34)],
)
def test_recorded_movies(name, rate, diameter):
    path = needs.shared_file(f"data/movies/{name}.tif")
    assert rt.estimate_diameter(path, frame_rate=rate) == pytest.approx(diameter, rel=0.3)


@pytest.mark.parametrize(("diameter", "side"), [(5, 64), (12, 96), (24, 128)])
def test_moving_cells_of_any_size_at_any_gain(diameter, side):
    frames = simulated(diameter, side, motion=2)
    found = rt.estimate_diameter(frames, frame_rate=3)
    assert found == pytest.approx(diameter, rel=0.2)
    inverted = (1000 - 100.0 * frame for frame in frames)
    assert rt.estimate_diameter(inverted, frame_rate=3, polarity="negative") == pytest.approx(found, rel=0.05)


def test_large_cells_are_found_beyond_the_middle_of_a_large_frame():
    frames = np.kron(
        simulated(10, n_frames=30, spike_rate=0.3, centres=[(12, 12), (80, 14), (14, 82)]),
        np.ones((6, 6), "u2"),
    )
    assert rt.estimate_diameter(frames, frame_rate=3) == pytest.approx(60, rel=0.2)


@pytest.mark.parametrize(
    "frames",
    [
        [],
        np.zeros((40, 30, 30)),
        np.full((40, 30, 30), np.nan),
        np.ones((40, 1, 1)),
        simulated(10, spike_rate=0),
    ],
)
def test_a_movie_without_activity_is_an_error(frames):
    with pytest.raises(ValueError, match="no cell was seen"):
        rt.estimate_diameter(frames, frame_rate=3)


def test_pixels_that_are_not_square_are_told():
    with pytest.warns(UserWarning, match="not seem square") as said:
        rt.estimate_diameter(simulated(12).reshape(90, 96, 32, 3).sum(axis=3), frame_rate=3)
    pair = re.findall(r"\d+\.\d", str(said[0].message))
    np.testing.assert_allclose(np.array(pair, float), (12, 4), rtol=0.2)


@pytest.fixture(params=["run", "survey"])
def command(request, tmp_path):
    def call(frames, *options):
        tifffile.imwrite(tmp_path / "movie.tif", frames)
        arguments = request.param, tmp_path / "movie.tif", "--frame-rate", 3, "--out", tmp_path, "--overwrite"
        result = CliRunner().invoke(
            main, list(map(str, (*arguments, "--json", *options))), catch_exceptions=False
        )
        return result.stderr, result.exit_code or json.loads(result.stdout)["cells"]

    return call


def test_a_command_estimates_the_diameter_or_checks_it(command):
    frames = simulated(10, 64, n_cells=8)
    said, cells = command(frames)
    assert "using --cell-diameter" in said and "Warning" not in said and cells >= 7
    assert "look" not in command(frames, "--cell-diameter", 10)[0]
    assert "is set to 20 pixels" in command(frames, "--cell-diameter", 20)[0]
    said, status = command(simulated(10, 64, spike_rate=0))
    assert "give --cell-diameter" in said and status == 1
    assert "rows x columns" in command(frames, "--cell-diameter", "12,5")[0]


def test_a_command_takes_pixels_that_are_not_square_and_cells_that_dim(command):
    frames = ~simulated(12, n_cells=8).reshape(90, 96, 32, 3).sum(axis=3, dtype=np.uint16)
    said, _ = command(frames, "--cell-diameter", 12)
    assert "--polarity negative" in said and "is set to 12 pixels" in said
    said, cells = command(frames, "--cell-diameter", "12x4", "--polarity", "negative")
    assert "Warning" not in said and 7 <= cells <= 9
