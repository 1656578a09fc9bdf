import json
import os
import signal
import subprocess
import sys
import time
import urllib.request

import numpy as np
import pytest
import tifffile
from click.testing import CliRunner

import oasis_rt as rt
from oasis_rt._simulation import Simulation
from oasis_rt.cli.main import main
from oasis_rt.files.movie import Movie
from support import needs
from support.far_end import FarEnd, wait_for

SETTINGS = "--frame-rate", 30, "--cell-diameter", 10
CENTRES = [(12, 12), (14, 40), (30, 27)]
ONSETS = {0: (100, 160, 220), 1: (120, 190, 250), 2: (140, 205, 275)}
ONLY_CORE = """
import sys
for extra in ("matplotlib", "h5py", "pynwb", "imagecodecs", "roifile", "pylsl", "dask", "PIL"):
    sys.modules[extra] = None
from oasis_rt.cli.main import main
main()
"""


@pytest.fixture(scope="module")
def truth():
    spikes = np.zeros((3, 300))
    for cell, onsets in ONSETS.items():
        spikes[cell, onsets] = 2
    return Simulation(shape=(42, 54), centres=CENTRES, spikes=spikes)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, truth):
    """The working folder, with the movie as movie.tif and its cells, with ids 1 to 3, as labels.tif."""
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("movie.tif", truth.array())
    tifffile.imwrite("labels.tif", sum((cell.image() > 0.3) * np.uint8(cell.id + 1) for cell in truth.cells))
    return tmp_path


def run(*arguments):
    return CliRunner().invoke(main, ["run", *map(str, arguments)], catch_exceptions=False)


def facts(*arguments):
    result = run(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout, parse_constant=pytest.fail)


def start(*arguments):
    command = [sys.executable, "-c", ONLY_CORE, "run", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_it_needs_no_extra_and_prints_one_object_that_agrees_with_the_record(folder, truth):
    with start("movie.tif", *SETTINGS, "--out", "out", "--json") as process:
        stdout, stderr = process.communicate()
    assert process.returncode == 0, stderr
    printed, record = json.loads(stdout), rt.open_record("out/run.db")
    assert "300/300" in stderr
    assert [printed[key] for key in ("frames", "cells", "spikes")] == [
        300,
        len(record.cells),
        len(record.spikes()),
    ]
    assert printed["triggers"] == len(record.triggers) >= 6
    assert len(truth.match(record.cells)) == 3
    assert sorted(path.name for path in (folder / "out").iterdir()) == ["run.db", "run.html"]


@pytest.mark.parametrize(("name", "rate", "diameter"), [("mesoscope.tif", 15, 6), ("labelled.tif", 7, 10)])
def test_recorded_movies_give_cells_and_pulses_at_the_far_end(name, rate, diameter):
    movie = needs.shared_file(f"data/movies/{name}")
    with FarEnd() as far:
        printed = facts(
            movie, "--frame-rate", rate, "--cell-diameter", diameter, "--ttl", far.port, "--device", "byte"
        )
    assert len(far.rises()) == printed["sent"] >= 5
    assert set(far.data) == {0, 1}
    assert far.data[-1] == 0
    cells = rt.open_record(printed["record"]).cells
    widths = [2 * np.sqrt(np.sum(cell.weights >= 0.25 * cell.weights.max()) / np.pi) for cell in cells]
    assert len(cells) >= 30
    assert 0.7 < np.median(widths) / diameter < 1.5


def test_a_port_that_does_not_answer_names_the_option_and_leaves_nothing(folder, monkeypatch):
    monkeypatch.setattr("oasis_rt.firmware_io._handshake._BOOT_LIMIT", 0)
    with FarEnd() as far:
        result = run("movie.tif", *SETTINGS, "--ttl", far.port, "--out", "out")
    assert result.exit_code == 1
    assert "add --device byte" in result.stderr
    assert far.data[-1] == 0
    assert not (folder / "out").exists()


def test_a_dry_run_tells_how_often_each_rule_would_fire(folder):
    (folder / "plan.toml").write_text(
        """
        pipeline = { frame_rate = 30, cell_diameter = 25, cells = "labels.tif" }
        output = { port = "no-such-port" }
        rule = [
            { name = "second cell", kind = "spike", cells = [2], channel = 3, refractory = 0.5 },
            { name = "all at once", kind = "coincidence", at_least = 3 },
        ]"""
    )
    result = run("movie.tif", "--experiment", "plan.toml", "--cell-diameter", 10, "--frozen", "--dry-run")
    rows = {line[:11]: line[11:].split() for line in result.stdout.splitlines()}
    assert "Would fire" in result.stdout
    assert rows["second cell"][:2] == ["3", "3"]
    assert rows["all at once"] == ["0", "0", "0.0", "none"]
    record = rt.open_record("oasis-rt-results/run.db")
    assert record.cells.ids == [1, 2, 3]
    assert record.settings["pipelines"][0]["cell_diameter"] == 10
    np.testing.assert_allclose([trigger.frame for trigger in record.triggers], ONSETS[1], atol=2)


def test_cells_from_a_file_that_does_not_know_the_frame_s_shape(folder, truth):
    outlines = [{"coordinates": np.argwhere(cell.image() > 0.3).tolist()} for cell in truth.cells]
    (folder / "cells.json").write_text(json.dumps(outlines))
    assert facts("movie.tif", *SETTINGS, "--cells", "cells.json", "--frozen")["cells"] == 3


def test_planes_and_the_rate_come_from_the_file(folder, truth):
    frames = truth.array()[:200]
    volumes = np.stack([frames[::-1], frames, frames[:, ::-1]], axis=1)
    tifffile.imwrite("volume.tif", volumes, imagej=True, metadata={"axes": "TZYX", "finterval": 1 / 30})
    assert "--plane" in run("volume.tif", "--cell-diameter", 10).stderr

    (folder / "plan.toml").write_text("plane = [{ number = 1 }, { number = 2 }]")
    both = rt.open_record(facts("volume.tif", "--cell-diameter", 10, "--experiment", "plan.toml")["record"])
    assert (both.planes, both.n_frames, both.plane(2).frame_rate) == ((1, 2), 400, pytest.approx(30))
    assert len(truth.match(both.plane(1).cells)) == 3

    again = facts(
        "volume.tif",
        "--cell-diameter",
        10,
        "--frame-rate",
        20,
        "--plane",
        2,
        "--cells",
        both.path,
        "--frozen",
    )
    assert rt.open_record(again["record"]).cells.ids == both.plane(2).cells.ids
    assert "states 30 Hz" in again["warnings"][0]


def test_results_are_replaced_only_when_asked(folder, truth):
    np.save("short.npy", truth.array()[:5])
    assert [facts("short.npy", *SETTINGS)["record"][-8:] for _ in range(2)] == [
        f"s{os.sep}run.db",
        "run-2.db",
    ]
    facts("short.npy", *SETTINGS, "--out", "out")
    before = (folder / "out/run.db").read_bytes()
    refused = run("movie.tif", *SETTINGS, "--out", "out")
    assert (refused.exit_code, refused.stdout) == (1, "")
    assert "--overwrite" in refused.stderr
    assert (folder / "out/run.db").read_bytes() == before
    facts("movie.tif", *SETTINGS, "--out", "out", "--overwrite")
    assert rt.open_record("out/run.db").n_frames == 300


@pytest.mark.parametrize("n_frames", [1, 90])
def test_short_movies_give_a_result(folder, truth, n_frames):
    np.save("short.npy", truth.array()[:n_frames])
    printed = facts("short.npy", *SETTINGS)
    assert (printed["frames"], printed["spikes"]) == (n_frames, 0)
    assert any("too short" in warning for warning in printed["warnings"]) == (n_frames == 1)
    assert "No cells were found" in (folder / printed["report"]).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("empty.npy", *SETTINGS), "no frames"),
        (("absent.tif", *SETTINGS), "absent.tif"),
        (("movie.tif", "--cell-diameter", 10), "--frame-rate"),
        (("small.npy", "--frame-rate", 30), "--cell-diameter"),
        (("movie.tif", "--frame-rate", "nan", "--cell-diameter", 10), "finite"),
        (("movie.tif", *SETTINGS, "--frozen"), "--cells"),
        (("small.npy", *SETTINGS, "--cells", "labels.tif"), "42"),
        (("movie.tif", *SETTINGS, "--ttl", "loop://", "--dry-run"), "--dry-run"),
        (("movie.tif", *SETTINGS, "--ttl", "no-such-port"), "no-such-port"),
        (("movie.tif", *SETTINGS, "--monitor-port", 70000), "65535"),
    ],
)
def test_bad_input_gives_a_message_and_no_files(folder, arguments, words):
    np.save("empty.npy", np.zeros((0, 32, 32)))
    np.save("small.npy", np.zeros((5, 32, 32)))
    result = run(*arguments, "--out", "out")
    assert (result.exit_code, result.stdout) == (1, "")
    assert words in result.stderr
    assert not (folder / "out").exists()


def test_a_movie_that_fails_halfway_keeps_what_was_read(monkeypatch, truth):
    def failing(_):
        yield from truth.array()[:20]
        raise OSError("the drive has gone")

    monkeypatch.setattr(Movie, "__iter__", failing)
    result = run("movie.tif", *SETTINGS, "--json")
    printed = json.loads(result.stdout)
    assert result.exit_code == 1
    assert "the drive has gone" in printed["fault"]
    assert rt.open_record(printed["record"]).n_frames == printed["frames"] == 20
    assert printed["report"]


def test_realtime_keeps_to_the_frame_rate(truth):
    np.save("short.npy", truth.array()[:16])
    began = time.monotonic()
    facts("short.npy", *SETTINGS, "--realtime")
    assert time.monotonic() - began >= 0.5


@needs.posix_signals
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_keeps_what_was_done(folder, number):
    slowly = "--frame-rate", 1, "--cell-diameter", 10, "--realtime"
    with (
        FarEnd() as far,
        start("movie.tif", *slowly, "--ttl", far.port, "--device", "byte", "--monitor", "--json") as process,
    ):
        try:
            url = process.stderr.readline().removeprefix("Monitor: ").strip()
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
                assert b"Live monitor" in response.read()
            path = folder / "oasis-rt-results/run.db"
            wait_for(lambda: path.exists() and rt.open_record(path).n_frames, timeout=120)
        finally:
            process.send_signal(number)
        stdout, stderr = process.communicate()
    printed, record = json.loads(stdout), rt.open_record(path)
    assert process.returncode == 128 + number, stderr
    assert printed["interrupted"]
    assert record.finished
    assert 0 < record.n_frames == printed["frames"] < 300
    assert (folder / printed["report"]).exists()
    assert far.data[-1] == 0


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_run_that_has_lost_its_record_says_so_and_fails(tmp_path):
    np.save(tmp_path / "movie.npy", Simulation(n_frames=1500, shape=(32, 32)).array())
    program = (
        "import resource; from oasis_rt.cli.main import main;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (120_000, 120_000)); main()"
    )
    options = "run movie.npy --frame-rate 30 --cell-diameter 10 --out ."
    done = subprocess.run(
        [sys.executable, "-Bc", program, *options.split()], cwd=tmp_path, capture_output=True, text=True
    )
    record = rt.open_record(tmp_path / "run.db")
    loss = f"lacks {1500 - record.n_frames} of 1500 frames"
    assert done.returncode == 1 and loss in done.stdout and loss in done.stderr and not record.finished


def test_the_options_for_spike_inference_win_over_the_experiment_file(folder):
    (folder / "slow.toml").write_text(
        '[pipeline]\ntrigger = "oasis"\ndecay_time = 2\nrise_time = 0.2\nlag = 3'
    )
    given = "movie.tif", *SETTINGS, "--cells", "labels.tif", "--experiment", "slow.toml"
    record = rt.open_record(facts(*given, "--indicator", "GCaMP6f", "--lag", 4)["record"])
    settings = record.settings["pipelines"][0]
    assert [settings[name] for name in ("trigger", "indicator", "decay_time")] == ["oasis", "GCaMP6f", None]
    assert record.lag == 4
    traces = record.traces([1, 2, 3])
    for onsets, fired, estimate in zip(ONSETS.values(), traces.fired, traces.deconvolved, strict=True):
        assert all(fired[t : t + 3].any() and estimate[t : t + 2].sum() > 5 for t in onsets)
    assert facts(*given, "--trigger", "kalman", "--overwrite")["frames"] == 300
    assert rt.open_record(record.path).settings["pipelines"][0]["trigger"] == "kalman"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--trigger", "pools"], "kalman"),
        (["--indicator", "GFP"], "Unknown indicator"),
        (["--indicator", "GCaMP6f", "--decay-time", 1], "only one"),
        (["--rise-time", 0.1], "needs decay_time"),
    ],
)
def test_a_bad_option_for_spike_inference_is_named_before_anything_is_written(folder, options, cause):
    result = run("movie.tif", *SETTINGS, *options)
    assert result.exit_code and cause in result.stderr
    assert not list(folder.glob("**/*.db"))
