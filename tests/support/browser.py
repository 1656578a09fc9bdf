"""Headless Chromium, for the report and the monitor."""

from contextlib import contextmanager

import oasis_rt as rt
from support import needs

PATIENCE = 60_000  # milliseconds
SERVER_GONE = "ERR_CONNECTION_REFUSED", "ERR_CONNECTION_RESET"  # asked after it closed, or just before


@contextmanager
def chromium():
    program, api = needs.program("chromium"), needs.module("playwright.sync_api")
    offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=[offline, "--disable-gpu"])
        api.expect.set_options(timeout=PATIENCE)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def visit(browser, url):
    """Open a page. It must raise no error, log none, and ask for nothing beyond `url`."""
    page = browser.new_page(viewport={"width": 1360, "height": 900})
    page.set_default_timeout(PATIENCE)
    problems = []
    page.on("pageerror", lambda error: problems.append(error.stack))
    page.on("console", lambda entry: entry.type == "error" and problems.append(entry.text))
    page.on("request", lambda each: each.url.startswith((url, "data:")) or problems.append(each.url))
    try:
        page.goto(url)
        yield page
    finally:
        page.close()
        unexpected = [each for each in problems if not each.endswith(SERVER_GONE)]
        assert not unexpected, unexpected


def expect(locator):
    return needs.module("playwright.sync_api").expect(locator)


def count_pixels(page, canvas, colour):
    """How many pixels of a canvas are close to `colour`, given as "#rrggbb"."""
    script = """(canvas, wanted) => {
        const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        let found = 0;
        for (let i = 0; i < data.length; i += 4)
            found += data[i + 3] > 100 && wanted.every((value, j) => Math.abs(data[i + j] - value) < 12);
        return found;
    }"""
    return page.locator(canvas).evaluate(script, list(bytes.fromhex(colour[1:])))


def click_field(page, row, column, frame_shape):
    """Click a pixel of the frame, which is centred on the canvas and as large as fits."""
    box = page.locator("#field").bounding_box()
    height, width = frame_shape
    scale = min(box["height"] / height, box["width"] / width)
    x, y = (
        box["width"] / 2 + (column + 0.5 - width / 2) * scale,
        box["height"] / 2 + (row + 0.5 - height / 2) * scale,
    )
    page.locator("#field").click(position={"x": x, "y": y})


@contextmanager
def report_of(browser, record):
    with visit(browser, rt.write_report(record).as_uri()) as page:
        page.wait_for_selector("body[data-ready]")
        yield page
        page.screenshot(path=record.with_suffix(".png"), full_page=True)
