"""Every way to name a movie, through the commands."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_array_equal
from scipy.io import savemat

import oasis_rt as rt
from oasis_rt import scalpel
from oasis_rt._simulation import Simulation
from oasis_rt.cli import run, survey
from oasis_rt.cli.main import main
from support import needs, vendors
from support.tiffs import write_pages

DATA = np.random.default_rng(0).poisson(50, (12, 2, 2, 32, 32)).astype(np.uint16)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


def invoke(*arguments, succeeds=True):
    result = CliRunner().invoke(main, [*map(str, arguments), "--cell-diameter=8"], catch_exceptions=False)
    assert (result.exit_code == 0) == succeeds, result.output
    return result


@pytest.mark.parametrize("form", ["folder", "pattern", "shell", "unordered"])
@pytest.mark.parametrize("command", [run, survey], ids=["run", "survey"])
def test_files_are_ordered_and_split_however_they_are_named(folder, monkeypatch, command, form):
    for t, z, c in np.ndindex(12, 2, 2):
        write_pages(folder / f"m_t{t}_z{z}_ch{c + 1}.tif", np.repeat(DATA[t, z, c][None], 3, axis=0))
    (folder / "notes.txt").write_text("mouse 3")
    files = sorted(f"in/{path.name}" for path in folder.iterdir())
    movie = {"folder": ["in"], "pattern": ["in/*.tif"], "shell": files, "unordered": files[::-1]}[form]
    name = command.__name__.rpartition(".")[2]
    assert "--channel" in invoke(name, *movie, "--frame-rate=5", succeeds=False).stderr

    opened = []
    monkeypatch.setattr(command, "frame_rate_of", lambda movie, rate: opened.append(movie) or rate)
    result = invoke(name, *movie, "--frame-rate=5", "--channel=1", "--plane=0", "--json")
    assert json.loads(result.stdout)["frames"] == 36
    assert_array_equal(opened[0][::3], DATA[:, 0, 1])


def test_lost_frames_keep_their_time(folder):
    frames = DATA[:, 0, 0]
    path = vendors.write_isxd(
        folder / "m.isxd", frames.tobytes(), (32, 32), 15, timing={"dropped": [4, 5, 9]}
    )
    result = invoke("run", path, "--json")
    assert "3 frames are lost" in result.stderr
    assert "12 frames at 10 Hz, 32 x 32 pixels of 2 x 0.5 um" in result.stderr
    record = rt.open_record(json.loads(result.stdout)["record"])
    np.testing.assert_allclose(record.frames["time"], np.delete(np.arange(15), [4, 5, 9]) / 10)


def test_axes_may_be_given(folder):
    savemat(folder / "m.mat", {"movie": DATA[:, 0, 0], "fps": 10})
    assert "--axes" in invoke("run", "in", succeeds=False).stderr
    assert json.loads(invoke("run", "in", "--axes=TYX", "--json").stdout)["frames"] == 12


def test_a_survey_takes_an_extractor_or_a_lazy_array():
    frames = Simulation(n_frames=200).array()[:, :48, :48]
    settings = {"frame_rate": 30, "cell_diameter": 10, "motion_correction": False}
    expected = scalpel.fit(frames, **settings).traces
    assert expected.size
    for movie in (
        needs.module("roiextractors").NumpyImagingExtractor(frames[..., None], sampling_frequency=30.0),
        needs.module("zarr").array(frames, chunks=(50, 48, 48)),
    ):
        assert_array_equal(scalpel.fit(movie, **settings).traces, expected)
