"""The monitor's buttons in headless Chromium, and who may press them."""

import http.client
import threading
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urljoin, urlsplit

import pytest

import oasis_rt as rt
from oasis_rt._simulation import Simulation
from support.browser import chromium, count_pixels, expect, visit
from support.far_end import wait_for
from support.oracle import Oracle
from support.rig import LoggingOutput

AMBER = "#f2ae49"  # of marks
POST = "url => fetch(url, { method: 'POST' }).then((response) => response.status)"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


class SlowOutput(LoggingOutput):
    """It confirms a stop when the test lets it, unless a line is stuck."""

    def __init__(self):
        super().__init__()
        self.may_answer, self.stuck, self.maybe_high = threading.Event(), (), ()
        self.may_answer.set()

    def wait_low(self):
        self.may_answer.wait(60)
        self.maybe_high = self.stuck
        return not self.stuck


def loop_with(monitor, output=None, **settings):
    source = Oracle(Simulation(n_frames=300, shape=(60, 100), n_cells=8, spike_rate=0.5))
    rules = [rt.OnSpike(cells=[4], name="reward"), rt.OnSpike(name="laser", channel=1, on=False)]
    output = output or LoggingOutput()
    return rt.ClosedLoop(source, rules=rules, output=output, observers=[monitor], deadline=60, **settings)


def post(url, **headers):
    with closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)) as connection:
        connection.request("POST", urlsplit(url).path, headers=headers)
        return connection.getresponse().status


@contextmanager
def other_site():
    class Blank(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            self.wfile.write(b"<form method=post><button>Go</button></form>")

    with ThreadingHTTPServer(("127.0.0.1", 0), Blank) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def test_disarm_is_shown_as_confirmed_only_once_the_output_has_confirmed_it(browser, tmp_path):
    monitor, output = rt.Monitor(), SlowOutput()
    with loop_with(monitor, output) as loop, visit(browser, monitor.url) as page:
        for number in range(300):
            if number % 100 == 50:
                loop.mark("tone")
            loop.on_frame(None)
        expect(page.locator("#rules")).to_contain_text("laser (off)")
        expect(page.locator("#state")).to_have_text("Armed")
        expect(page.locator("#arm")).to_be_hidden()
        wait_for(lambda: count_pixels(page, "#timeline", AMBER) > 30)
        output.may_answer.clear()
        page.click("#disarm")
        wait_for(lambda: "all_low" in output.calls)
        assert "has confirmed" not in page.inner_text("#answer")
        output.may_answer.set()
        page.click("#disarm")
        expect(page.locator("#answer")).to_contain_text("has confirmed")
        expect(page.locator("#state")).to_have_text("Disarmed")
        page.screenshot(path=tmp_path / "disarmed.png")
        assert not loop.armed and loop.notices[-1].message == "Disarmed: asked for on the monitor."


def test_a_stop_that_is_not_confirmed_says_so(browser, tmp_path):
    monitor, output = rt.Monitor(arming=True), SlowOutput()
    output.stuck = (0,)
    with loop_with(monitor, output), visit(browser, monitor.url) as page:
        page.click("#disarm")
        expect(page.locator("#answer.failed")).to_contain_text("Line 0 may still be high")
        expect(page.locator("#state")).to_have_text("Line may be high")
        expect(page.locator("#arm")).to_be_disabled()
        page.screenshot(path=tmp_path / "stuck.png")


def test_a_run_that_has_vanished_confirms_nothing(browser):
    monitor = rt.Monitor()
    with visit(browser, monitor.url) as page:
        monitor.close()
        page.click("#disarm")
        expect(page.locator("#answer.failed")).to_contain_text("not confirmed")


def test_a_page_that_follows_the_next_run_on_its_port_offers_no_button(browser):
    monitor = rt.Monitor()
    with loop_with(monitor) as loop, closing(browser.new_page()) as page:
        page.goto(monitor.url)
        expect(page.locator("#state")).to_have_text("Armed")
        loop.close()
        with loop_with(rt.Monitor(port=urlsplit(monitor.url).port), armed=False):
            expect(page.locator("#state")).to_have_text("Disarmed")
            expect(page.locator("#disarm")).to_be_hidden()


def test_arming_takes_a_second_click_and_a_refusal_is_shown(browser, tmp_path):
    def double_click_and_confirm():
        script = """async (button) => {
            button.click();
            button.click();
            const label = button.textContent;
            await new Promise((resolve) => setTimeout(resolve, 500));
            button.click();
            return label;
        }"""
        expect(page.locator("#arm")).to_be_enabled()
        assert page.locator("#arm").evaluate(script) == "Confirm"

    monitor, output = rt.Monitor(arming=True), LoggingOutput()
    with loop_with(monitor, output, armed=False) as loop, visit(browser, monitor.url) as page:
        double_click_and_confirm()
        expect(page.locator("#state")).to_have_text("Armed")
        page.screenshot(path=tmp_path / "armed.png")
        output.fault = "unplugged"
        double_click_and_confirm()
        expect(page.locator("#answer.failed")).to_contain_text("the output has failed: unplugged")
        assert not loop.armed


def test_disarming_works_with_all_of_the_browser_s_connections_taken(browser):
    monitor = rt.Monitor()
    with loop_with(monitor) as loop, visit(browser, monitor.url) as page:
        page.evaluate("window.others = Array.from({ length: 5 }, () => new EventSource('events'))")
        wait_for(lambda: monitor._broadcast.viewers == 6)
        page.click("#disarm")
        expect(page.locator("#state")).to_have_text("Disarmed")
        assert not loop.armed


def test_without_the_secret_the_page_only_watches(browser):
    monitor = rt.Monitor(arming=True)
    with loop_with(monitor) as loop, closing(browser.new_page()) as page:
        for path in ("/", "/" + "0" * 32 + "/"):
            assert urlsplit(monitor.url).path.strip("/") not in page.goto(urljoin(monitor.url, path)).text()
            expect(page.locator("#state")).to_have_text("Armed")
            expect(page.locator("#disarm")).to_be_hidden()
            assert page.evaluate(POST, "disarm") == 403 and loop.armed


def test_another_site_is_refused_even_with_the_secret(browser):
    monitor = rt.Monitor(arming=True)
    with loop_with(monitor, armed=False) as loop, other_site() as site, closing(browser.new_page()) as page:
        for address in (site, "data:text/html,<form method=post><button>Go</button></form>"):
            page.goto(address)
            page.evaluate(
                "url => fetch(url, { method: 'POST', mode: 'no-cors' }).catch(() => {})", monitor.url + "arm"
            )
            page.evaluate("url => (document.forms[0].action = url)", monitor.url + "arm")
            with page.expect_response(monitor.url + "arm") as answer:
                page.click("button")
            assert answer.value.status == 403 and not loop.armed
        page.goto(monitor.url)
        assert page.evaluate(POST, "arm") == 200 and loop.armed


def test_commands_need_a_post_to_our_own_name_and_arming_must_have_been_asked_for():
    monitor = rt.Monitor()
    with loop_with(monitor, armed=False) as loop, rt.Monitor() as other:
        assert urlsplit(monitor.url).path != urlsplit(other.url).path
        assert post(monitor.url + "arm") == 403 and not loop.armed
        loop.arm()
        assert post(monitor.url + "disarm", Host="rig.example", Origin="http://rig.example") == 403
        assert post(monitor.url + "disarm", Origin="null") == 403 and loop.armed
        assert post(monitor.url + "disarm", Host="localhost:9000", Origin="http://localhost:9000") == 200
        assert not loop.armed


def test_a_stop_before_the_run_holds_for_it():
    monitor = rt.Monitor(arming=True)
    assert post(monitor.url + "disarm") == post(monitor.url + "arm") == 200
    with loop_with(monitor) as loop:
        assert not loop.armed
