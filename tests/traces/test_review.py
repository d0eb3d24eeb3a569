"""The review page, in a real browser where there is one."""

import os
import re
import shutil

import numpy as np
import pytest

import ionchan
from ionchan.traces.review import page
from tests.traces.made import SLOW, made

FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
FLAGS += "--disable-component-update --disable-sync --window-size=1300,1200"
INK = """const canvas = document.getElementById(arguments[0]);
const {data} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
let count = 0;
for (let i = 0; i < data.length; i += 4)
  count += data[i + 3] > 100 && arguments[1].every((part, k) => Math.abs(data[i + k] - part) < 25);
return count;"""
IDEAL, BASELINE, OPEN = (213, 94, 0), (0, 114, 178), (0, 158, 115)

pytestmark = pytest.mark.filterwarnings("ignore::ionchan.IonchanWarning")


@pytest.fixture(scope="module")
def browser():
    webdriver = pytest.importorskip("selenium.webdriver")
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not program or not driver:
        pytest.skip("needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in FLAGS.split() + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


def opened(browser, found, folder):
    found.save(folder)
    browser.get((folder / "review.html").as_uri())
    return lambda name: browser.find_element("id", name)


def errors(browser):
    return [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]


def shown(element):
    """The first and last sample in view, counting from 1."""
    return [int(n.replace(",", "")) for n in re.findall(r"\d[\d,]*", element("range").text)]


def test_the_page_zooms_to_single_samples_that_are_the_traces_own(browser, plain, tmp_path):
    from selenium.webdriver import ActionChains
    from selenium.webdriver.common.actions.wheel_input import ScrollOrigin

    found = ionchan.idealise(plain[0], sampling=1e-4, polarity="up", exclude="1.2-1.3")
    element = opened(browser, found, tmp_path)
    assert "Nothing was thinned" in element("thinning").text
    for name, colour in [
        ("trace", IDEAL),
        ("overview", BASELINE),
        ("histogram", OPEN),
        ("open", OPEN),
        ("amplitude", OPEN),
    ]:
        assert browser.execute_script(INK, name, colour) > 50, name

    element("whole").click()
    assert shown(element) == [1, 20_000]
    ActionChains(browser).drag_and_drop_by_offset(element("trace"), 120, 0).perform()
    first, last = shown(element)
    assert 9000 < first < 10_000 and 1800 < last - first < 2400
    wheel = ActionChains(browser)
    for _ in range(20):
        wheel.scroll_from_origin(ScrollOrigin.from_element(element("trace")), 0, -100)
    wheel.perform()
    start, end = shown(element)
    assert first < start and end < last and end - start <= 10

    drawn = "return {}.points(view.first, view.last, 1000)".format
    samples, values = np.transpose(browser.execute_script(drawn("currents.recorded")))
    assert np.all(np.diff(samples) == 1)
    assert values == pytest.approx(plain[0][samples.astype(int)], abs=2e-4)
    levels = np.transpose(browser.execute_script(drawn("ideal")))[1]
    assert levels == pytest.approx(1.2 * plain[1][samples.astype(int)], abs=0.02)

    element("next-unusable").click()
    first, last = shown(element)
    assert first < 12_000 and 13_000 < last < 15_000
    element("shown").send_keys("As r")
    assert browser.execute_script(INK, "trace", BASELINE) > 50
    assert not errors(browser)
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0


def test_a_long_trace_is_thinned_and_says_where(browser, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "WHOLE", 20_000)
    monkeypatch.setattr(page, "_WINDOW", 2000)
    monkeypatch.setattr(page, "_BINS", 1000)
    current, _ = made(SLOW, noise=0.1)
    current[77_777] = 4.0
    found = ionchan.idealise(current.reshape(10, -1), sampling=1e-4, polarity="up")
    element = opened(browser, found, tmp_path)
    assert "range of every 100 samples" in element("thinning").text
    for _ in range(12):
        element("zoom-in").click()
    assert np.ptp(shown(element)) <= 10 and "thinned" not in element("range").text
    element("whole").click()
    assert "thinned" in element("range").text
    extremes = browser.execute_script("return currents.recorded.range(0, data.length)")
    assert extremes == pytest.approx([current.min(), 4.0], abs=1e-3)
    assert not errors(browser)


def test_a_file_name_is_shown_as_text(plain, tmp_path):
    np.save(tmp_path / "a&b 'α'.npy", plain[0])
    ionchan.idealise(tmp_path / "a&b 'α'.npy", sampling=1e-4).save(tmp_path)
    assert "<h1>a&amp;b &#39;α&#39;.npy</h1>" in (tmp_path / "review.html").read_text("utf-8")
