import sys

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.io import loadmat

from oasis_rt import dendrite
from oasis_rt.cli.main import main
from oasis_rt.dendrite import tables
from support import needs
from support.dendrites import simulate

SWC = "".join(f"{10 * row + 10} 3 {4 * row} {row % 2} 0 1 {10 * row or -1}\n" for row in range(30))


@pytest.fixture
def tree(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cell.swc").write_text(SWC)
    return dendrite.Tree.from_swc("cell.swc")


@pytest.fixture
def table(tree):
    frames, nodes, values = simulate(tree, n_frames=60, sites=5, global_rate=2).table
    np.savetxt("sites.csv", np.c_[frames / 50, nodes, values], "%.17g", ",", header="time,node,value")
    return frames, nodes, values


@pytest.fixture
def no_picture(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)


def run(*arguments):
    result = CliRunner().invoke(main, ["dendrite", "cell.swc", *arguments], catch_exceptions=False)
    return result.exit_code, result.output


def read(tmp_path, tree, text, **options):
    (tmp_path / "table.txt").write_bytes(text.encode())
    return tables.read(tmp_path / "table.txt", tree, **options)


def test_the_command_writes_the_estimate_and_a_picture(tmp_path, tree, table):
    image = needs.module("matplotlib.image")
    code, output = run("sites.csv")
    assert code == 0, output
    with np.load("sites-smoothed/calcium.npz") as saved:
        np.testing.assert_allclose(
            saved["calcium"], dendrite.smooth(tree, *table, frame_rate=50).calcium, atol=1e-5
        )
        np.testing.assert_allclose(saved["time"], np.arange(60) / 50)
        assert (saved["version"], saved["swc_id"][1]) == (1, 20)
    assert image.imread("sites-smoothed/calcium.png").std() > 0.1


@pytest.mark.usefixtures("no_picture")
def test_npz_input_settings_and_other_formats(tree, table):
    np.savez("sites.npz", frames=table[0], nodes=table[1], values=table[2], frame_rate=50)
    options = "--decay-time", "0.4", "--spacing", "25", "--stimulus-times", "0.2,0.6"
    settings = {"decay_time": 0.4, "spacing": 25, "stimulus_times": [0.2, 0.6]}
    expected = dendrite.smooth(tree, *table, frame_rate=50, **settings).calcium
    for form in ("csv", "mat"):
        code, output = run("sites.npz", "--format", form, "--out", "out", *options)
        assert code == 0
        assert 'pip install ".[plot]"' in output
    np.testing.assert_allclose(
        np.loadtxt("out/calcium.csv", delimiter=",", skiprows=1)[:, 1:], expected, atol=1e-3
    )
    np.testing.assert_allclose(loadmat("out/calcium.mat")["calcium"], expected, atol=1e-5)


@pytest.mark.usefixtures("table", "no_picture")
def test_nothing_is_overwritten_unasked(tmp_path):
    (tmp_path / "calcium.npz").write_text("mine")
    code, output = run("sites.csv", "--out", ".")
    assert (code, (tmp_path / "calcium.npz").read_text()) == (1, "mine")
    assert "already exists" in output
    assert run("sites.csv", "--out", ".", "--overwrite")[0] == 0
    assert "is the input" in run("calcium.npz", "--out", ".", "--overwrite")[1]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,node,value\n0,1,0.5\n0.02,2,1.5\n0.06,0,2.5\n", {}),
        ("0 1 .5\n0.02 2 1.5\n0.06 0 2.5", {}),
        ("Zeit;Knoten;Wert\r\n0;1;0,5\r\n0,02;2;1,5\r\n0,06;0;2,5\r\n", {}),
        ("dF/F\tTime (ms)\tNode\n0.5\t0\t1\n1.5\t20\t2\n2.5\t60\t0\n", {}),
        (",frame,swc_id,value\n0,0,20,0.5\n1,1,30,1.5\n2,3,10,2.5\n", {"frame_rate": 50}),
        ("frame,time_s,node,value\n0,0,1,0.5\n1,0.02,2,1.5\n3,0.06,0,2.5\n", {}),
        ("0,20,0.5\n20,30,1.5\n60,10,2.5\n", {"time_unit": "ms", "nodes_are": "ids"}),
        ("t,node,f\n0.001,1,0.5\n0.038,2,1.5\n0.069,0,2.5\n", {"frame_rate": 50}),
        ("t,node,f\n36000,1,0.5\n36000.02,2,1.5\n36000.06,0,2.5\n", {}),
    ],
)
def test_tables_as_people_save_them(tmp_path, tree, text, options):
    data = read(tmp_path, tree, text, **options)
    assert (data.frames.tolist(), data.nodes.tolist()) == ([0, 1, 3], [1, 2, 0])
    assert (data.values.tolist(), data.frame_rate) == ([0.5, 1.5, 2.5], pytest.approx(50))


def test_rounded_times_keep_their_frames(tmp_path, tree):
    frames = np.delete(np.arange(2, 3000), np.s_[500:900])
    data = read(tmp_path, tree, "".join(f"{frame / 29.97:.3f},0,1\n" for frame in frames))
    assert data.frames.tolist() == frames.tolist()
    assert data.frame_rate == pytest.approx(29.97, rel=1e-4)


def test_times_that_count_in_ones_are_frames(tmp_path, tree):
    with pytest.warns(UserWarning, match="taken for frames"):
        assert read(tmp_path, tree, "time,node,value\n1,0,1\n2,0,1\n", frame_rate=50).frames.tolist() == [
            1,
            2,
        ]


def test_values_that_are_not_finite_are_missing(tmp_path, tree):
    data = read(tmp_path, tree, "time,node,value\n0,1,2\n0.1,1,\n0.2,1,NaN\n0.3,1,inf\n0.4,,\n")
    assert np.isfinite(data.values).tolist() == [True, False, False, False, False]
    assert data.frames.max() == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,node,value\n0,1,2\n\n0.1,30,2\n", "line 4: unknown node 30"),
        ("time,node,value\n0,1.5,2\n", "line 2: unknown node 1.5"),
        ("time,id,value\n0,10,2\n0.1,15,2\n", "line 3: unknown node 15: the SWC file has no such id"),
        ("time,node,value\n0,1,2\n,1,2\n", "line 3: the time is missing"),
        ("time,node,value\n0,1,2\n0.1,,2\n", "line 3: the node is missing"),
        ("time,node,value\n0,1,2\n0.1,1,high\n", "line 3: 'high' is not a number"),
        ("time,node,value\n0,1,nan\n", "line 2: this value is missing, and so is every other"),
        ("time,node,value\n", "line 1: the table is empty"),
        ("Cell 12, 2024\ntime,node,value\n", "line 2"),
        ("", "line 1: the table is empty"),
        ("time,value\n0,1\n", "line 2: time (or frame), node and value are needed"),
        ("frame,node,value\n0,1,2\n-1,1,2\n", "line 3: frames are whole numbers from 0, not -1"),
        ("time,node,value\n0,1,2\n0.02,1,2\n9e9,1,2\n", "line 4: the time 9000000000 is"),
        ("time,node,value\n0,1,2\n20,1,2\n", "--time-unit"),
    ],
)
def test_a_bad_table_names_the_line(tmp_path, tree, text, message):
    (tmp_path / "bad.csv").write_text(text)
    code, output = run("bad.csv", "--frame-rate", "50")
    assert code == 1
    assert "bad.csv" in output
    assert message in output
    assert not (tmp_path / "bad-smoothed").exists()


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"time": [0, 0.1], "node": [0, 99], "value": [1, 2]}, "entry 1: unknown node 99"),
        ({"time": [0, 0.1], "node": [0], "value": [1, 2]}, "equally long"),
        ({"time": [], "node": [], "value": []}, "empty"),
        ({"a": [0], "b": [0], "c": [1]}, "['a', 'b', 'c']"),
        ({"frame": [0], "node": [0], "value": [1]}, "give --frame-rate"),
        ({"time": [0, 0.1, 0.25, 0.29], "node": [0] * 4, "value": [1] * 4}, "give --frame-rate"),
        ({"time": np.array([None])}, "cannot be read as an NPZ file"),
    ],
)
def test_a_bad_npz_file_names_the_cause(tree, arrays, message):
    np.savez("bad.npz", **arrays)
    code, output = run("bad.npz")
    assert code == 1
    assert message in output
