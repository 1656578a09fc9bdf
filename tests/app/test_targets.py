"""The report as a tool: choosing targets, and judging the stimulus and the triggers. In headless Chromium."""

import json

import numpy as np
import pytest

import oasis_rt as rt
from oasis_rt._simulation import Simulation
from oasis_rt.files.survey import write_survey
from oasis_rt.loop.experiment import load_experiment
from oasis_rt.view import _findings
from support.browser import chromium, click_field, count_pixels, expect, report_of
from support.oracle import Oracle
from support.runs import Run, answers, spike_trains
from support.stimulation import experiment

CENTRES = [(15, 18), (18, 54), (45, 30), (44, 64)]
SHAPE = 60, 80


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    """The last cell is silent."""
    path = tmp_path_factory.mktemp("targets") / "run.db"
    spikes = 2 * spike_trains(300, (80, 170, 250), (100, 190, 270), (120, 210, 285), ())
    pipeline = rt.Pipeline(frame_rate=30, cell_diameter=10, pixel_size=2, false_triggers_per_minute=0.002)
    with rt.ClosedLoop(pipeline, rules=[rt.OnSpike(name="any")], record=path) as loop:
        for frame in Simulation(shape=SHAPE, centres=CENTRES, spikes=spikes):
            loop.on_frame(frame)
    return rt.open_record(path)


def test_active_cells_stand_out_in_the_maximum_and_the_correlation_image(record):
    distances = np.hypot(*(np.indices(SHAPE)[:, None] - np.transpose(CENTRES)[..., None, None]))
    active, elsewhere = distances[:3].min(axis=0) < 3, distances[:3].min(axis=0) > 8
    for name in ("maximum", "correlation"):
        assert record.image(name)[active].min() > record.image(name)[elsewhere].max()


def test_a_trigger_s_picture_shows_its_cell_rising(record):
    close_ups = record.close_ups("any")
    assert len(close_ups) >= 6 and set(close_ups) <= {trigger.frame for trigger in record.triggers}
    for close_up in close_ups.values():
        top, left, height, width = map(int, close_up.box)
        weights = record.cells.select([close_up.cell])[0].image()[top : top + height, left : left + width]
        assert np.corrcoef(weights[::2, ::2].ravel(), close_up.change.ravel())[0, 1] > 0.5


def test_cells_are_rejected_drawn_saved_and_followed_in_a_field_that_has_moved(browser, record, tmp_path):
    ids = [min(record.cells, key=lambda cell: np.hypot(*np.subtract(cell.centre, c))).id for c in CENTRES[:3]]
    with report_of(browser, record.path) as page:
        field = page.locator("#field")
        expect(field).to_have_attribute("data-scale", "20 µm")
        pictures = set()
        for name in ("Maximum", "Correlation", "Mean"):
            page.select_option("#images", name)
            pictures.add(field.evaluate("canvas => canvas.toDataURL()"))
        assert len(pictures) == 3
        expect(page.locator("#cells th", has_text="ΔF/F")).to_be_visible()
        assert page.locator(".close-ups figure").count() >= 6

        page.get_by_role("button", name="Reject").click()
        for centre in CENTRES[0], CENTRES[1], CENTRES[0]:
            click_field(page, *centre, SHAPE)
        page.get_by_role("button", name="Draw").click()
        box = field.bounding_box()
        scale = min(box["height"] / SHAPE[0], box["width"] / SHAPE[1])
        for step, angle in enumerate(np.linspace(0, 2 * np.pi, 16)):
            y, x = scale * (
                np.add(CENTRES[3], 0.5) - np.divide(SHAPE, 2) + 5 * np.array([np.sin(angle), np.cos(angle)])
            )
            page.mouse.move(box["x"] + box["width"] / 2 + x, box["y"] + box["height"] / 2 + y)
            if not step:
                page.mouse.down()
        page.mouse.up()
        expect(page.locator("#edits")).to_have_text("3 kept, 1 rejected, 1 drawn")
        with page.expect_download() as download:
            page.get_by_role("button", name="Save cells").click()
        download.value.save_as(tmp_path / "cells.json")

    cells, drawn = rt.load_cells(tmp_path / "cells.json"), max(record.cell_ids) + 1
    assert sorted(cells.ids) == sorted([ids[0], ids[2], drawn])
    np.testing.assert_allclose(cells[0].image(), record.cells.select(cells.ids[:1])[0].image(), atol=0.003)
    np.testing.assert_allclose(cells[-1].centre, CENTRES[3], atol=0.4)
    later = Simulation(shape=SHAPE, centres=CENTRES, spikes=2 * spike_trains(120, (), (), (), (90,)))
    run = Run(np.roll(later.array(), (4, -6), (1, 2)), cells=tmp_path / "cells.json", discover=False)
    np.testing.assert_allclose(run.results[-1].shift, (4, -6), atol=0.5)
    assert answers(run.fired(drawn), [90])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 2}, "update oasis_rt"),
        ({"format": "other"}, "that a report has saved"),
        ({"cells": [{"id": 0, "origin": [9, 9], "weights": [[255, 255]]}]}, "outside the frame"),
        ({"cells": [{"id": 0}]}, "lacks 'weights'"),
        ({"mean_image": "AAAA"}, "cannot load cells"),
    ],
)
def test_damaged_saved_cells_are_refused(tmp_path, change, words):
    saved = {
        "format": "oasis-rt cells",
        "version": 1,
        "frame_shape": [10, 10],
        "cells": [],
        "mean_image": None,
    }
    (tmp_path / "cells.json").write_text(json.dumps(saved | change))
    with pytest.raises(ValueError, match=words):
        rt.load_cells(tmp_path / "cells.json")


def test_no_id_touches_an_outline_in_a_crowded_field(browser, tmp_path):
    movie = Simulation(n_frames=2, shape=(200, 200), cell_diameter=6, n_cells=200)
    write_survey(tmp_path / "survey.db", movie.cells, movie.calcium, frame_rate=30)
    script = """() => {
        const cells = readFootprints(window.data.planes[0].footprints), size = { width: 520, height: 520 };
        const view = viewOf(window.data.planes[0].image, size);
        const [ids, outlines] = [0, 1].map(() => freshContext(element("canvas"), size).context);
        const labels = new Labels(ids, cells, view);
        cells.forEach((cell) => (labels.draw(cell, "#fff"), strokeOutline(outlines, cell, view, "#fff", 1)));
        const [a, b] = [ids, outlines].map((each) => each.getImageData(0, 0, 520, 520).data);
        const inked = a.filter((value, i) => i % 4 === 3 && value > 60).length;
        return [inked, a.filter((value, i) => i % 4 === 3 && value > 60 && b[i] > 60).length];
    }"""
    with report_of(browser, tmp_path / "survey.db") as page:
        page.evaluate("async () => { window.data = await unpack(JSON.parse($('data').textContent)) }")
        inked, covered = page.evaluate(script)
    assert inked > 10_000 and covered == 0


def test_the_report_maps_the_cells_that_responded(browser, tmp_path):
    experiment(tmp_path / "run.db", size=0.6, seconds=300)
    with report_of(browser, tmp_path / "run.db") as page:
        rule, mark = "#response-list .part:nth-child(1)", "#response-list .part:nth-child(2)"
        expect(page.locator(rule)).to_contain_text("3 cells responded: 2, 3, 5")
        expect(page.locator(mark)).to_contain_text("Cell 6, in")
        rose, fell = (
            count_pixels(page, f"{rule} figure:first-child canvas", c) for c in ("#ff5a3c", "#3d9bff")
        )
        assert rose > 1.3 * fell > 300
        page.locator(f"{rule} figure:nth-child(2) canvas").click(position={"x": 50, "y": 215})
        expect(page.locator(rule)).to_contain_text("Cell 3, in")


@pytest.mark.parametrize("with_motion", [True, False])
def test_triggers_that_come_with_motion_are_told(tmp_path, with_motion):
    movie = Simulation(n_frames=900, n_cells=2, spike_rate=0.5, motion=1)
    movie.shifts[np.flatnonzero(np.roll(movie.spikes[0], 0 if with_motion else 200))] += 3
    with rt.ClosedLoop(Oracle(movie), rules=[rt.OnSpike(cells=[0])], record=tmp_path / "run.db") as loop:
        for _ in range(900):
            loop.on_frame(None)
    record = rt.open_record(tmp_path / "run.db")
    assert any("moved most" in each.text for each in _findings.findings(record, [record])) == with_motion


def test_an_experiment_file_sets_the_optics_and_the_field_is_shown_undistorted(browser, tmp_path):
    (tmp_path / "a.toml").write_text(
        '[pipeline]\ncell_diameter = [12, 4]\npolarity = "negative"\ndark_level = 9'
    )
    (pipeline,) = load_experiment(tmp_path / "a.toml").pipelines(frame_rate=30).values()
    assert (pipeline.cell_diameter, pipeline.settings["polarity"], pipeline.dark_level) == (
        (12, 4),
        "negative",
        9,
    )
    with rt.ClosedLoop(pipeline, record=tmp_path / "run.db") as loop:
        loop.on_frame(np.random.default_rng(0).random((90, 30)))
    opaque = """(canvas) => canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data
        .filter((value, i) => i % 4 === 3 && value).length"""
    with report_of(browser, tmp_path / "run.db") as page:
        assert page.locator("#field").evaluate(opaque) == pytest.approx(520**2, rel=0.01)
