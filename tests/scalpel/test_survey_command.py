import json

import numpy as np
import pytest
from click.testing import CliRunner

import oasis_rt as rt
from oasis_rt.cli.main import main

IMAGING = "--frame-rate", "15", "--cell-diameter", "10"


@pytest.fixture(autouse=True)
def folder(movie, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("movie.npy", movie)
    return tmp_path


def invoke(*arguments):
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def test_a_survey_writes_a_record_and_a_report_and_starts_a_run(survey, movie, folder):
    facts = json.loads(invoke("survey", "movie.npy", *IMAGING, "--out", "out", "--json").stdout)
    assert (facts["frames"], facts["cells"], facts["ids"]) == (600, 8, survey.cells.ids)
    assert "cropFrames" in (folder / facts["report"]).read_text(encoding="utf-8")

    np.save("live.npy", movie[:150])
    run = invoke(
        "run", "live.npy", *IMAGING, "--cells", facts["record"], "--frozen", "--out", "out", "--json"
    )
    assert json.loads(run.stdout)["spikes"] > 0
    assert rt.open_record("out/run.db").cells.ids == survey.cells.ids

    refused = invoke("survey", "movie.npy", *IMAGING, "--out", "out")
    assert refused.exit_code == 1 and "--overwrite" in refused.stderr


def test_options_reach_the_survey():
    options = "--keep", "4, 1", "--lam", "0", "--threshold", "4", "--threshold", "7", "--threads", "1"
    result = invoke(
        "survey", "movie.npy", *IMAGING, *options, "--no-motion-correction", "--indicator", "OGB1"
    )
    assert "Cells     2" in result.stdout
    record = rt.open_record("oasis-rt-results/survey.db")
    assert record.cells.ids == [1, 4]
    assert (record.settings["lam"], record.settings["thresholds"]) == (0, [4, 7])
    assert not record.frames["shift_x"].any()
    assert record.settings["indicator"] == "OGB1"


def test_an_inverted_movie_is_told_once(movie):
    np.save("inverted.npy", -movie.astype(np.float32))
    assert invoke("survey", "inverted.npy", *IMAGING).stderr.count("--polarity negative") == 1


def test_an_empty_survey_says_so():
    np.save("noise.npy", np.random.default_rng(0).poisson(50, (60, 30, 30)))
    result = invoke("survey", "noise.npy", *IMAGING, "--paper", "--json")
    assert json.loads(result.stdout)["cells"] == 0
    assert "no cell was found" in result.stderr
    assert rt.open_record("oasis-rt-results/survey.db").settings["baseline"] == "global"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*IMAGING[:2], "--cell-diameter", "12x2"), "at least 3"),
        (IMAGING[2:], "--frame-rate"),
        ((*IMAGING, "--cut", "0.5"), "cut must be below omega"),
        ((*IMAGING, "--lam", "best"), "its rules are"),
        ((*IMAGING, "--rise-time", "2"), "needs decay_time"),
        ((*IMAGING, "--keep", "1-3"), "not a list of ids"),
        (("--frame-rate", "1000", *IMAGING[2:]), "too short"),
    ],
)
def test_bad_input_gets_a_message_and_writes_nothing(arguments, message, folder):
    result = invoke("survey", "movie.npy", *arguments)
    assert result.exit_code and message in result.stderr
    assert [path.name for path in folder.iterdir()] == ["movie.npy"]
