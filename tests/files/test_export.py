import csv
import json

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import oasis_rt as rt
from oasis_rt.cells.cell import OUTLINE_LEVEL
from oasis_rt.cli.main import main
from oasis_rt.files._exports import tables
from oasis_rt.files.survey import write_survey
from support import needs, records

NEEDS = {"npz": "numpy", "mat": "scipy", "csv": "csv", "nwb": "pynwb", "zip": "roifile"}


@pytest.fixture
def record(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_VALUES_AT_ONCE", 28)  # several pieces, across the gap in the frames
    return rt.open_record(records.write_run(tmp_path / "run.db"))


def export(*arguments, fails=False):
    result = CliRunner().invoke(main, ["export", *map(str, arguments)], catch_exceptions=False)
    assert bool(result.exit_code) == fails, result.output
    return result.output


def read_csv(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def critical_findings(path):
    inspector = needs.module("nwbinspector")
    return list(inspector.inspect_nwbfile(path, importance_threshold=inspector.Importance.CRITICAL))


@pytest.mark.parametrize(("form", "load"), [("npz", np.load), ("mat", lambda p: loadmat(p, squeeze_me=True))])
def test_arrays(record, form, load):
    export(record.path, "--format", form)
    saved, traces = dict(load(record.path.with_suffix(f".{form}"))), record.traces()
    for name in ("cell_ids", "fluorescence", "spikes", "fired"):
        assert_array_equal(saved[name], getattr(traces, name))
    assert_array_equal(saved["frames_index"], records.indices())
    assert saved["frames_focus"][16] == -0.125
    assert_array_equal(saved["cells_final"], [True, True, False, True])
    assert_array_equal(saved["mean_image"], record.mean_image)
    assert set(saved["triggers_rule"]) == {records.RULE}
    assert json.loads(str(saved["settings"])) == record.settings
    own, image = saved["pixels_cell"] == 9, np.zeros(records.SHAPE)
    image[saved["pixels_row"][own], saved["pixels_column"][own]] = saved["pixels_weight"][own]
    assert_array_equal(image, records.square(9).image())


def test_csv(record, tmp_path):
    export(record.path, tmp_path / "out.csv")
    for name, expected in [("out", record.traces().fluorescence), ("out_spikes", record.traces().spikes)]:
        table = np.genfromtxt(tmp_path / f"{name}.csv", delimiter=",", names=True)
        assert_allclose(table["time"], record.frames["time"])
        assert_allclose([table[f"cell_{each}"] for each in record.cell_ids], expected, rtol=1e-6)
    triggers = read_csv(tmp_path / "out_triggers.csv")
    assert [row["outcome"] for row in triggers] == [each.outcome for each in record.triggers]
    assert triggers[0]["rule"] == "'" + records.RULE  # text, and not a formula
    assert read_csv(tmp_path / "out_changes.csv")[2] == {
        "frame": "12",
        "kind": "merged",
        "before": "2 8",
        "after": "2",
    }
    assert read_csv(tmp_path / "out_frames.csv")[3]["decoded_speed"] == "1.5"


def test_nwb_reads_back_and_has_no_critical_finding(record, tmp_path):
    pynwb = needs.module("pynwb")
    export(record.path, tmp_path / "out.nwb", "--subject-id", "m7", "--indicator", "GCaMP8m")
    with pynwb.NWBHDF5IO(tmp_path / "out.nwb") as io:
        file = io.read()
        ophys = file.processing["ophys"]
        series, cells = ophys["Fluorescence"]["fluorescence"], ophys["ImageSegmentation"]["PlaneSegmentation"]
        assert_array_equal(series.data[:].T, record.traces().fluorescence)
        assert_array_equal(series.timestamps[:], record.frames["time"])
        assert list(cells.id[:]) == record.cell_ids
        image = np.zeros(ophys["SummaryImages"]["mean"].data.shape)
        for x, y, weight in cells["pixel_mask"][3]:
            image[x, y] = weight
        assert_array_equal(image.T, records.square(9).image())
        assert list(file.intervals["triggers"].to_dataframe().sent) == [each.sent for each in record.triggers]
        assert (file.subject.subject_id, cells.imaging_plane.indicator) == ("m7", "GCaMP8m")
    assert critical_findings(tmp_path / "out.nwb") == []


def test_imagej_outlines_come_back_pixel_for_pixel(tmp_path):
    needs.module("roifile")
    ragged = np.random.default_rng(0).random((8, *records.SHAPE)) ** 2  # with holes and islands
    cells = [records.square(3), *(rt.Cell.from_image(10 + n, image) for n, image in enumerate(ragged))]
    write_survey(tmp_path / "s.db", rt.CellSet(cells), np.zeros((9, 2)), frame_rate=7)
    export(tmp_path / "s.db", "--format", "imagej")
    loaded = rt.load_cells(tmp_path / "s.zip", frame_shape=records.SHAPE)
    for cell, outline in zip(cells, loaded, strict=True):
        assert cell.id == outline.id
        assert_array_equal(outline.image(), cell.image() >= OUTLINE_LEVEL * cell.weights.max())


@pytest.mark.parametrize("ending", ["npz", "mat", "csv", "nwb"])
def test_a_survey_and_records_with_nothing_in_them(tmp_path, ending):
    needs.module(NEEDS[ending])
    write_survey(tmp_path / "survey.db", rt.CellSet([records.square(1)]), np.ones((1, 9)), frame_rate=7)
    write_survey(tmp_path / "no cells.db", rt.CellSet(), np.ones((0, 9)), frame_rate=7)
    records.write_run(tmp_path / "no frames.db", stop=0)
    for name in ("survey", "no cells", "no frames"):
        output = tmp_path / f"{name}.{ending}"
        assert f"Wrote {output}" in export(tmp_path / f"{name}.db", output)
        assert output.stat().st_size
    if ending == "nwb":
        assert critical_findings(tmp_path / "survey.nwb") == []


@pytest.mark.parametrize(("ending", "taken"), [("npz", "out.npz"), ("csv", "out_triggers.csv")])
def test_nothing_is_overwritten_unasked(record, tmp_path, ending, taken):
    (tmp_path / taken).write_text("mine")
    assert "already exists" in export(record.path, tmp_path / f"out.{ending}", fails=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == [taken, "run.db"]
    assert (tmp_path / taken).read_text() == "mine"
    export(record.path, tmp_path / f"out.{ending}", "--overwrite")
    assert (tmp_path / taken).read_bytes() != b"mine"


def test_mistakes_get_a_message(record, tmp_path):
    assert "must end in" in export(record.path, tmp_path / "out.xlsx", fails=True)
    assert "--format" in export(record.path, fails=True)
    assert "only an NWB" in export(record.path, tmp_path / "out.npz", "--sex", "F", fails=True)
    planes = records.write_run(tmp_path / "planes.db", planes=(0, 1))
    assert "--plane" in export(planes, "--format", "npz", fails=True)
    export(planes, "--format", "npz", "--plane", 1)
    assert np.load(tmp_path / "planes_plane1.npz")["fluorescence"][0, 0] > 1000


def test_a_record_may_be_given_by_its_path(record, tmp_path):
    (written,) = rt.export_record(str(record.path), tmp_path / "run.npz")
    with np.load(written) as arrays:
        assert_array_equal(arrays["fluorescence"], record.traces().fluorescence)
    with pytest.raises(ValueError, match="not an oasis_rt record"):
        rt.export_record(written, tmp_path / "again.npz")
