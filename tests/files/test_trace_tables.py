"""Tables whose columns are not all traces, or whose rows are not one a frame."""

import csv
import warnings

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

from oasis_rt.cli.main import main
from oasis_rt.files.traces import read_traces
from support.ar_traces import simulate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

Y = simulate(noise=0.15, shape=(3, 300), seed=4)[0].round(4)
FRAMES = np.arange(300)
TIMES = FRAMES / 20
NOISE = np.random.default_rng(0).normal(size=300).round(4)


@pytest.fixture
def save(tmp_path):
    def save(header, *columns):
        rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
        (tmp_path / "in.csv").write_text("\n".join([header, *rows]).lstrip("\n") + "\n")
        return tmp_path / "in.csv"

    return save


def deconvolve(path, *options):
    out = path.with_name("out")
    arguments = ["deconvolve", str(path), f"--out={out}", "--overwrite", *options]
    with warnings.catch_warnings(action="default"):
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stderr, list(csv.DictReader((out / "spike_times.csv").read_text().splitlines()))


@pytest.mark.parametrize("statuses", ["accepted, rejected, accepted", "accepted, rejected, undecided"])
def test_an_inscopix_export_of_two_recordings(save, statuses):
    times = TIMES + 60 * (FRAMES >= 150)
    path = save(f" , C00, C01, C02\nTime(s)/Cell Status, {statuses}", times, *Y)
    said, events = deconvolve(path)
    assert "Took 2 columns: C00, C02" in said
    assert "--all-rois): C01" in said
    assert {event["trace"] for event in events} == {"C00", "C02"}
    assert_allclose([float(e["time_s"]) for e in events], [times[int(e["frame"])] for e in events])
    assert "Took 3" in deconvolve(path, "--all-rois")[0]


@pytest.mark.parametrize("suffixes", ["123", ["(a)", "(b)", "(0012-0040)"]])
def test_imagej_multi_measure(save, suffixes):
    header = ",".join(f"{kind}{each}" for each in suffixes for kind in ("Area", "Mean", "Min", "Max"))
    path = save(" ," + header, FRAMES + 1, *(each for y in Y for each in ([112] * 300, y, y - 1, y + NOISE)))
    traces = read_traces(path)
    assert_allclose(traces.values, Y)
    assert traces.names == tuple(f"Mean{each}" for each in suffixes)
    assert "Took 3 columns: Max" in deconvolve(path, "--frame-rate=20", "--columns=max*")[0]


def test_a_header_holds_with_a_blank_anywhere_and_in_any_case(save):
    traces = read_traces(save("max1,mean1,area1, ", Y[1], Y[0], [112] * 300, FRAMES + 1))
    assert traces.names == ("mean1",)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Running speed (cm/s)", NOISE),
        ("x", NOISE),
        ("neuropil", NOISE),
        ("shutter", FRAMES // 20 % 2),
        ("block", FRAMES // 100),
        ("Zeit", TIMES),
        ("phase", np.where(NOISE > 0, "rest", "run")),
    ],
)
def test_other_columns_are_left_out_and_named(save, name, values):
    traces = read_traces(save(f"a,{name},b,c", Y[0], values, *Y[1:]))
    assert_allclose(traces.values, Y)
    assert traces.account[0] == "Took 3 columns: a, b, c"
    assert traces.account[1].endswith(name)


@pytest.mark.parametrize(
    ("header", "times", "options"),
    [
        ("Time Stamp (ms),a,b,c", 1000 * TIMES, {}),
        ("Elapsed time [s],a,b,c", TIMES, {}),
        ('"Time\n(ms)",a,b,c', 1000 * TIMES, {}),
        ("time,a,b,c\nms,F,dF,a.u.", 1000 * TIMES, {}),
        ("clock,a,b,c", [f"10:59:{45 + time:06.3f}" for time in TIMES], {}),
        ("when,a,b,c", [f"2024-05-01 10:00:{time:06.3f}" for time in TIMES], {}),
        ("Zeit (ms),a,b,c", 1000 * TIMES, {"time_column": "Zeit*"}),
        ("", TIMES, {"time_column": "1"}),
    ],
)
def test_times_under_any_name(save, header, times, options):
    traces = read_traces(save(header, times, *Y), **options)
    assert_allclose(traces.values, Y)
    assert_allclose(traces.times, TIMES, atol=1e-9)
    assert traces.names == (("a", "b", "c") if header else ("0", "1", "2"))


def test_frame_numbers_that_skip_keep_their_time(save):
    numbers = FRAMES + 40 * (FRAMES >= 100)
    said, events = deconvolve(save("frame,a,b,c", numbers + 1, *Y), "--frame-rate=20")
    assert "jumps at line 102" in said
    assert_allclose([float(e["time_s"]) for e in events], [numbers[int(e["frame"])] / 20 for e in events])


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("cells", [("b", "a", "c"), (7, 3, 5)])
@pytest.mark.parametrize(
    ("header", "clock"), [("time,cell", TIMES), ("Slice,who", FRAMES + 1), ("roi", None)]
)
def test_a_row_for_each_cell_in_each_frame(save, order, cells, header, clock):
    grids = np.broadcast_arrays(*([] if clock is None else [clock]), np.array(cells)[:, None], Y)
    traces = read_traces(save(f"{header},F", *(grid.ravel(order) for grid in grids)))
    assert_allclose(traces.values, Y)
    assert [name.rpartition("=")[2] for name in traces.names] == list(map(str, cells))
    assert traces.frame_rate == (pytest.approx(20) if clock is TIMES else None)


def test_a_row_for_each_plane_in_each_frame(save):
    traces = read_traces(save("frame,plane,a", FRAMES.repeat(3), [0, 1, 2] * 300, Y.T.ravel()))
    assert_allclose(traces.values, Y)
    assert traces.names == ("a plane=0", "a plane=1", "a plane=2")


def test_planes_that_each_have_their_own_times(save):
    traces = read_traces(save("time,plane,a", np.arange(900) / 60, [0, 1, 2] * 300, Y.T.ravel()))
    assert_allclose(traces.values, Y)
    assert traces.frame_rate == pytest.approx(20)


def test_stacked_measures_need_a_choice(save):
    path = save("time,cell,raw,dff", TIMES.repeat(3), ["a", "b", "c"] * 300, Y.T.ravel() + 9, Y.T.ravel())
    with pytest.raises(ValueError, match="raw, dff with --columns"):
        read_traces(path)
    assert_allclose(read_traces(path, columns=["dff"]).values, Y)


@pytest.mark.parametrize(
    ("header", "leading"),
    [
        ("cell," + ",".join(map(str, FRAMES)), [("a", "b", "c")]),
        ("cell,x,y," + ",".join(f"frame{n}" for n in FRAMES), [("a", "b", "c"), (4.5, 9, 2), (7, 1, 8)]),
        ("," + ",".join(map(str, FRAMES)), [range(3)]),
        ("", [range(3)]),
    ],
    ids=["labels", "positions", "pandas", "ids"],
)
def test_a_row_for_each_cell(save, header, leading):
    traces = read_traces(save(header, *leading, *Y.T))
    assert_allclose(traces.values, Y)
    assert traces.names == (("a", "b", "c") if header.startswith("cell") else ("0", "1", "2"))


def test_rows_that_summarise_are_not_frames(save):
    path = save(" ,Label,Mean1", range(1, 303), ["stack.tif"] * 300 + ["Mean", "SD"], [*Y[0], 1, 2])
    with pytest.warns(UserWarning, match="from line 302"):
        assert_allclose(read_traces(path).values, Y[:1])


def test_several_measures_of_each_cell_are_pointed_out(save):
    path = save("raw1,dff1,raw2,dff2", Y[0] + 9, Y[0], Y[1] + 9, Y[1])
    with pytest.warns(UserWarning, match=r"--columns 'raw\*'"):
        read_traces(path)
    for wanted in (["dff*"], ["dff1,dff2"], ["2", "4-"]):
        assert_allclose(read_traces(path, columns=wanted).values, Y[:2])
    with pytest.raises(ValueError, match="no column 'F': there are raw1, dff1"):
        read_traces(path, columns=["F"])


@pytest.mark.parametrize(
    ("header", "columns", "words"),
    [
        (" ,Area,Mean", [FRAMES + 1, [112, 90, 75] * 100, Y[0]], "Area changes.*--columns"),
        ("Slice,Mean", [FRAMES // 3, Y[0]], "line 3: 'Slice' does not increase.*--columns"),
        ("Area1,Min1,Max1", [[9] * 300, Y[0], Y[1]], "mean brightness.*--columns"),
        ("Time (s),Cell Name,Value", [TIMES, [f"C{abs(int(2 * n))}" for n in NOISE], Y[0]], "events"),
        ("time,a", [FRAMES % 100 / 20, Y[0]], "line 102: 'time'"),
    ],
)
def test_what_is_in_doubt_is_refused(save, header, columns, words):
    with pytest.raises(ValueError, match=words):
        read_traces(save(header, *columns))
