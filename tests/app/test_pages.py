"""Both pages in headless Chromium. Each test leaves a screenshot in its temporary folder."""

import numpy as np
import pytest

import oasis_rt as rt
from oasis_rt._simulation import Simulation
from oasis_rt.files.survey import Evidence, write_survey
from oasis_rt.firmware_io import open_output
from support.browser import chromium, click_field, count_pixels, expect, report_of, visit
from support.oracle import Oracle
from support.rig import PATIENT_LIMITS

MARKUP = '</script><b id="bold">x</b> & <!--'
BLUE, ORANGE, RED = "#3d9bff", "#ff8a2b", "#cc2936"  # the first two chosen cells, and triggers


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def movie():
    return Simulation(n_frames=300, shape=(60, 100), n_cells=8, spike_rate=0.5, motion=2)


def tile(page, name):
    return page.locator(".tile", has=page.get_by_text(name, exact=True)).locator("b")


def picture(page, canvas):
    return page.locator(canvas).evaluate("canvas => canvas.toDataURL()")


def time_of_tallest_bar(page, colour, *, span):
    script = """(canvas, colour) => {
        const { width, height } = canvas;
        const pixels = new Uint32Array(canvas.getContext("2d").getImageData(0, 0, width, height).data.buffer);
        const counts = new Array(width).fill(0);
        pixels.forEach((pixel, i) => (counts[i % width] += pixel === colour));
        return (counts.indexOf(Math.max(...counts)) - GUTTER) / (width - GUTTER);
    }"""
    opaque = int.from_bytes(bytes.fromhex(colour[1:]) + b"\xff", "little")
    return span * page.locator("#timeline").evaluate(script, opaque)


def test_the_report_of_a_run_with_two_planes(browser, movie, tmp_path):
    planes = [Oracle(movie, merge_at=200), Oracle(Simulation(n_frames=300, n_cells=3))]
    rules = [rt.OnSpike(cells=[4], name=MARKUP)]
    with rt.ClosedLoop(planes, rules=rules, record=tmp_path / "run.db") as loop:
        for plane in [0, 1] * 300:
            loop.on_frame(None, plane=plane)
        loop.warn(MARKUP)
    with report_of(browser, tmp_path / "run.db") as page:
        expect(tile(page, "Cells")).to_have_text("7")
        expect(tile(page, "Triggers, dry run")).to_have_text(str(loop.summary().rules[0].outcomes["dry run"]))
        for place in ("#messages", "#rules"):
            expect(page.locator(place)).to_contain_text(MARKUP)
        assert not page.locator("#bold").count()
        for canvas, colour in [
            ("#field", BLUE),
            ("#timeline", BLUE),
            ("#timeline", RED),
            ("#histogram", RED),
        ]:
            assert count_pixels(page, canvas, colour) > 30

        assert not count_pixels(page, "#timeline", ORANGE)
        click_field(page, *movie.centres[2], movie.shape)
        expect(page.locator("#chosen")).to_have_value("cells = [4, 2]")
        assert count_pixels(page, "#timeline", ORANGE) > 30
        row = page.locator("#cells .chosen").first.locator("td").all_inner_texts()
        np.testing.assert_allclose([int(text) for text in row[:3]], [2, *movie.centres[2]], atol=1)
        assert int(row[5]) == np.count_nonzero(movie.spikes[2])

        page.get_by_role("button", name="Plane 1").click()
        expect(page.locator("#cells tbody tr")).to_have_count(3)
        page.get_by_role("button", name="Plane 0").click()
        expect(page.locator("#chosen")).to_have_value("cells = [4, 2]")

        whole = picture(page, "#timeline")
        timeline = page.locator("#timeline")
        timeline.drag_to(timeline, source_position={"x": 400, "y": 10}, target_position={"x": 600, "y": 10})
        assert picture(page, "#timeline") != whole
        page.get_by_role("button", name="Show all").click()
        assert picture(page, "#timeline") == whole


def test_the_report_of_a_survey_helps_to_choose_targets(browser, movie, tmp_path):
    cell, frames = movie.cells[5], np.flatnonzero(movie.calcium[5] > 0.5)
    crops = np.array([movie[index][cell.box] for index in frames[:6]])
    evidence = {5: Evidence(frames=frames, crop_frames=frames[:6], crops=crops, origin=cell.origin)}
    write_survey(tmp_path / "survey.db", movie.cells, movie.calcium, frame_rate=30, evidence=evidence)
    with report_of(browser, tmp_path / "survey.db") as page:
        expect(page.locator("#histogram")).to_be_hidden()
        page.get_by_role("button", name="Clear").click()
        page.locator("figure", has_text=f"Cell 5 · found in {len(frames)} frames").click()
        page.locator("#cells th", has_text="Peak").click()
        page.locator("#cells tbody tr").first.click()
        expect(page.locator("#chosen")).to_have_value(f"cells = [5, {movie.calcium.max(axis=1).argmax()}]")
        outlines = [count_pixels(page, f"figure:nth-child({n}) canvas", ORANGE) for n in (5, 6)]
        assert outlines[1] > 3 * outlines[0] > 0  # a footprint and four frames, against a footprint alone
        page.locator("#chosen").fill("1 99")
        expect(page.locator("#choice-remark")).to_have_text("There is no cell 99.")


@pytest.mark.parametrize("n_frames", [0, 1])
def test_the_report_of_a_run_with_nothing_in_it(browser, tmp_path, n_frames):
    pipeline = rt.Pipeline(frame_rate=30, cell_diameter=10)
    with rt.ClosedLoop(pipeline, rules=[rt.OnSpike()], record=tmp_path / "run.db") as loop:
        for _ in range(n_frames):
            loop.on_frame(np.zeros((40, 50)))
    with report_of(browser, tmp_path / "run.db") as page:
        expect(tile(page, "Frames")).to_have_text(str(n_frames))
        assert "NaN" not in page.locator("body").inner_text()


def test_both_pages_draw_what_oasis_inferred_below_the_rise_that_it_describes(browser, tmp_path):
    movie = Simulation(shape=(40, 50), centres=[(20, 25)], spikes=2 * (np.arange(300) == 200)[None])
    pipeline, monitor = rt.Pipeline(frame_rate=30, cell_diameter=10, cells=movie.cells, lag=30), rt.Monitor()
    with (
        rt.ClosedLoop(pipeline, observers=[monitor], record=tmp_path / "run.db") as loop,
        visit(browser, monitor.url) as page,
    ):
        expect(page.locator("#state")).to_have_text("Dry run")
        for frame in movie:
            loop.on_frame(frame)
        expect(tile(page, "Frames")).to_have_text("300")
        assert time_of_tallest_bar(page, "#43c97b", span=30) == pytest.approx(200 / 30, abs=0.2)
        page.screenshot(path=tmp_path / "monitor.png", full_page=True)
    with report_of(browser, tmp_path / "run.db") as page:
        assert time_of_tallest_bar(page, "#14803f", span=10) == pytest.approx(200 / 30, abs=0.1)


def test_the_monitor_follows_a_loop(browser, movie, tmp_path):
    monitor, output = rt.Monitor(), open_output("loop://", device="byte", timeout=5)
    options = {"rules": [rt.OnSpike(cells=[4], name=MARKUP)], "blanking": False, "deadline": 60}
    with (
        rt.ClosedLoop(
            Oracle(movie), output=output, limits=PATIENT_LIMITS, observers=[monitor], **options
        ) as loop,
        visit(browser, monitor.url) as page,
    ):
        expect(page.locator("#state")).to_have_text("Armed")
        sent = sum(trigger.sent for _ in range(300) for trigger in loop.on_frame(None).triggers)
        expect(tile(page, "Frames")).to_have_text("300")
        expect(tile(page, "Triggers sent")).to_have_text(str(sent))
        expect(tile(page, "99% latency")).to_contain_text("ms")
        while not count_pixels(page, "#field", BLUE):
            page.wait_for_timeout(100)
        click_field(page, *movie.centres[2], movie.shape)
        expect(page.locator("#chosen")).to_have_value("cells = [4, 2]")

        loop.fail(MARKUP)
        expect(page.locator("#state")).to_have_text("Disarmed")
        expect(page.locator("#messages .fault")).to_contain_text(MARKUP)
        assert not page.locator("#bold").count()
        assert count_pixels(page, "#timeline", ORANGE) > 30
        page.screenshot(path=tmp_path / "monitor.png", full_page=True)
        loop.close()
        expect(page.locator("#state")).to_have_text("Ended")


def test_both_pages_tell_of_refused_frames_and_drift_and_draw_the_focus(browser, tmp_path):
    movie = Simulation(n_frames=600, shape=(60, 100), n_cells=8, motion=2, jolts=1, depth=0.3)
    movie.focus -= np.linspace(0, 1.2, 600)
    source, monitor = Oracle(movie, refused=dict.fromkeys(range(150, 180), "disturbed")), rt.Monitor()

    def check(page):
        expect(page.locator("#messages .warning", has_text="30 frames (5%) looked disturbed")).to_be_visible()
        expect(page.locator("#messages .warning", has_text="The focus drifted")).to_be_visible()
        page.evaluate("""() => {
            const draw = Timeline.prototype.draw;
            Timeline.prototype.draw = function () {
                window.lanes = this.lanes.map((lane) => lane.name);
                draw.call(this);
            };
        }""")
        page.set_viewport_size({"width": 1300, "height": 900})
        page.wait_for_function("() => window.lanes?.includes('Focus')")

    with (
        rt.ClosedLoop(source, observers=[monitor], record=tmp_path / "run.db") as loop,
        visit(browser, monitor.url) as page,
    ):
        for _ in range(600):
            loop.on_frame(None)
        check(page)
        page.screenshot(path=tmp_path / "monitor.png", full_page=True)
    with report_of(browser, tmp_path / "run.db") as page:
        check(page)


def test_the_monitor_claims_no_state_before_the_run_or_once_it_has_vanished(browser, movie):
    monitor = rt.Monitor()
    with monitor, rt.ClosedLoop(Oracle(movie), armed=False) as loop, visit(browser, monitor.url) as page:
        expect(page.locator("#state")).to_have_text("Waiting for the run")
        loop.attach(monitor)
        expect(page.locator("#state")).to_have_text("Disarmed")
        monitor._broadcast.close()  # the stream ends without a last word, as when the process is killed
        expect(page.locator("#state")).to_have_text("No connection")
