import http.client
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from urllib.parse import urlsplit

import pytest
from helpers import TDAS, experiment, posix_only, started, tdas, wait_for, write

from tdas.experiment import run
from tdas.records import open_recording

pytest.importorskip("plotly", reason="needs the extra `live`")


def ask(url, route, body=None, **headers):
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc, timeout=20)
    connection.request("GET" if body is None else "POST", parts.path + route, body and json.dumps(body), headers)
    with connection.getresponse() as response:
        return response.status, json.loads(response.read())


@pytest.fixture
def live():
    write(
        {"loop.clock": "wall", "loop.duration": 200, "control.start": 150}, amplitude=1.0, initial=[0.3, 0], noise=1e-4
    )
    with started([*TDAS, "run", "exp.toml", "--out", "run.h5", "--live"]) as child:
        url = child.stderr.readline().split()[-1]
        wait_for(lambda: ask(url, "state")[1].get("ticks"))
        yield child, url


@pytest.fixture
def browser():
    webdriver = pytest.importorskip("selenium.webdriver")
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in (
        "--headless",
        "--window-size=1300,950",
        "--disable-background-networking",
        "--disable-component-update",
    ):
        options.add_argument(flag)
    if sys.platform == "linux" and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # Chromium refuses to start as root without it
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def settings():
    with open_recording("run.h5") as log:
        return [(e.detail["gain"], e.detail["delay"], e.detail["enabled"]) for e in log.events if e.kind == "control"]


def test_only_the_page_itself_can_move_an_output(live):
    _, url = live
    on = {"enabled": True}
    assert ask(url, "control", on, Origin="http://other.example")[0] == 403
    assert ask(url, "control", on, Host="other.example")[0] == 403
    assert ask(url[:-3] + "/", "control", on)[0] == ask(url[:-3] + "/", "state")[0] == 403
    for bad in ({"delay": "1 us"}, {"gain": "nan"}, {"bias": 3}, [1]):
        assert ask(url, "control", bad)[0] == 400
    assert ask(url, "control", {"gain": 4})[0] == 200
    assert wait_for(lambda: settings()[1:]) == [(4, 0.1, False)]


@pytest.mark.slow
def test_steering_a_run_in_the_browser(live, browser):
    from selenium.webdriver.support import expected_conditions

    child, url = live
    browser.get(url)

    def element(name):
        return browser.find_element("id", name)

    def apply(name, text):
        element(name).clear()
        element(name).send_keys(text)
        element("apply").click()

    wait_for(lambda: element("status").text == "running")
    apply("delay", "1 ms")
    wait_for(lambda: "under one tick" in element("message").text)
    apply("delay", "9 s")
    question = wait_for(lambda: expected_conditions.alert_is_present()(browser))
    assert "from 0.1 s to 9 s" in question.text
    question.dismiss()
    apply("delay", "95 ms")
    wait_for(lambda: "0.095" in element("setting").text)
    element("toggle").click()
    wait_for(lambda: "decaying" in element("measured").text, 60)
    wait_for(lambda: browser.find_elements("css selector", "#domain .contour path"))
    assert all(browser.find_elements("css selector", f"#{name} .js-line") for name in ("signal", "force", "portrait"))
    assert [
        entry for entry in browser.get_log("browser") if "400" not in entry["message"] and entry["level"] == "SEVERE"
    ] == []
    browser.save_screenshot("live.png")
    element("stop").click()
    wait_for(lambda: "The outputs are safe" in element("status").text)
    assert "stop" in element("status").text.lower() and not element("controls").is_displayed()
    assert child.wait(30) == 0
    assert settings() == [(3, 0.1, False), (3, 0.095, False), (3, 0.095, True)]
    assert tdas("replay run.h5")["max_difference"] == 0


@posix_only
@pytest.mark.slow
def test_the_page_does_not_say_running_while_the_loop_stands_still(live, browser):
    child, url = live
    browser.get(url)
    wait_for(lambda: browser.find_element("id", "status").text == "running")
    child.send_signal(signal.SIGSTOP)
    wait_for(lambda: browser.find_element("id", "status").text != "running", 15)


@posix_only
@pytest.mark.slow
def test_the_page_and_the_terminal_say_that_the_server_has_died(live, browser):
    child, url = live
    browser.get(url)
    wait_for(lambda: browser.find_element("id", "status").text == "running")
    subprocess.run(["pkill", "-KILL", "-P", str(child.pid), "-f", "tdas.live.server"], check=True)
    assert "The run goes on" in next(line for line in child.stderr if "has died" in line)
    wait_for(lambda: "server has not answered" in browser.find_element("id", "status").text)
    assert child.poll() is None


@pytest.mark.slow
def test_data_that_are_two_seconds_old_look_stale(live, browser):
    """By the page's own clock, which the test moves on while no request can be answered."""
    browser.get(live[1])
    wait_for(lambda: browser.find_element("id", "status").text == "running")
    script = """
        const now = performance.now.bind(performance), seen = freshAt, opacity = {};
        for (const age of [500, 1800]) {
            performance.now = () => seen + age;
            judgeFreshness();
            opacity[age] = Number(getComputedStyle(document.querySelector("main")).opacity);
        }
        performance.now = now;
        return opacity;
    """
    opacity = browser.execute_script(script)
    assert opacity["500"] == 1 and opacity["1800"] < 0.5


@pytest.mark.slow
def test_a_click_on_the_map_proposes_a_setting_and_the_page_follows_dark_mode(live, browser):
    from selenium.webdriver import ActionChains

    browser.get(live[1])
    wait_for(lambda: browser.find_elements("css selector", "#domain .contour path"), 120)
    axes = browser.execute_script("return ['x', 'y'].map((x) => element('domain').layout[x + 'axis'].range)")

    def click_the_middle():
        area = browser.find_element("css selector", "#domain .nsewdrag")
        ActionChains(browser).move_to_element_with_offset(area, 1, 0).pause(0.2).move_by_offset(-1, 0).click().perform()
        return "Proposed" in browser.find_element("id", "message").text

    wait_for(click_the_middle)
    for name, (low, high) in zip(("delay", "gain"), axes, strict=True):
        proposed = float(browser.find_element("id", name).get_attribute("value"))
        assert proposed == pytest.approx((low + high) / 2, abs=(high - low) / 20)
    assert len(settings()) == 1

    def brightness():
        colours = browser.execute_script(
            "return [document.body, document.querySelector('#signal .main-svg')]"
            ".map((x) => getComputedStyle(x).backgroundColor)"
        )
        return [int(re.search(r"\d+", colour)[0]) for colour in colours]

    assert min(brightness()) > 200
    features = [{"name": "prefers-color-scheme", "value": "dark"}]
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})
    wait_for(lambda: max(brightness()) < 50)


@pytest.mark.slow
def test_watch_is_read_only_and_leaves_the_log_as_it_is():
    run(experiment({"control.start": 2}, noise=1e-4), "run.h5")
    with open("run.h5", "rb") as file:
        before = file.read()
    with started([*TDAS, "watch", "run.h5", "--json"]) as child:
        url = json.loads(child.stdout.readline())["url"]
        estimate = wait_for(lambda: ask(url, "state")[1]["estimate"], 120)  # worked out at low priority
        assert estimate["measured"]["rate"] == pytest.approx(estimate["predicted"], rel=0.03)
        assert ask(url, "stop", {})[0] == 405
    with open("run.h5", "rb") as file:
        assert file.read() == before
