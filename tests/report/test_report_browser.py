"""The page in headless Chromium, under real mouse and key events."""

import re

import numpy as np
import pytest

from latentpop.report import viewer
from latentpop.report.page import render_report
from latentpop.support.notes import Note

NAMES = ["<script>", "</script>", "$x$", "=1+1"]
#: The columns of the raster that hold colour, as shares of the window.
INKED_COLUMNS = """readData().then((data) => {
  const canvas = element("window"), { left, width, raster } = layOut(data, canvas.clientWidth);
  const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
  copy.drawImage(canvas, 0, 0);
  const pixels = copy.getImageData(left, raster.top, width, raster.height).data;
  const shares = new Set();
  for (let k = 0; k < pixels.length; k += 4) {
    if (Math.abs(pixels[k] - pixels[k + 2]) > 60) shares.add(((k / 4) % width + 0.5) / width);
  }
  return [...shares];
})"""


@pytest.fixture(scope="module")
def fit(fake_fit):
    return fake_fit(durations={"long": 40.0, "short": 2.0}, spikes=400)


@pytest.fixture(scope="module")
def page(fit):
    return render_report(fit, None)


@pytest.fixture
def opened(browser, page):
    browser.open(page)
    yield browser
    assert browser.complaints() == []


def window(browser):
    return tuple(map(float, re.match(r"(\S+) to (\S+) s", browser.text("#status")).groups()))


def assert_raster_shows(browser, times):
    start, stop = window(browser)
    shares = (times[(times >= start) & (times <= stop)] - start) / (stop - start)
    assert f"· {len(shares)} spikes" in browser.text("#status")
    distances = abs(np.array(browser.run(INKED_COLUMNS))[:, None] - shares)
    assert max(distances.min(0).max(), distances.min(1).max()) < 0.002


def test_spikes_are_drawn_where_they_happened_at_any_zoom_and_in_any_trial(opened, fit):
    assert window(opened) == (0, 10)
    assert_raster_shows(opened, fit.recording.select(trials="long").times)
    opened.click("[data-action=in]")
    assert window(opened) == (2.5, 7.5)
    assert_raster_shows(opened, fit.recording.select(trials="long").times)
    opened.click("[data-action=next]")
    assert (window(opened), opened.run("element('trial').value")) == ((0, 2), "short")
    assert_raster_shows(opened, fit.recording.select(trials="short").times)

    addresses = [seen["request"]["url"] for seen in opened.seen("Network.requestWillBeSent")]
    assert [url[:5] for url in addresses if not url.startswith("data:")] == ["file:"]


def test_the_pointer_reads_the_rate_and_its_band(opened):
    opened.point("mouseMoved", "#window", 0.3, 0.5)
    pattern = r"(\S+) s · I (\S+) Hz \((\S+) to (\S+)\)"
    time, *values = map(float, re.fullmatch(pattern, opened.text("#readout")).groups())
    assert values == pytest.approx(20 * (1 + np.sin(time)) * np.array([1, 0.5, 1.5]), rel=0.02)


def test_the_keyboard_moves_the_window(opened):
    opened.click("#window")
    steps = [
        ("ArrowRight", (2.5, 12.5)),
        ("+", (5, 10)),
        ("End", (35, 40)),
        ("ArrowRight", (35, 40)),
        ("-", (30, 40)),
        ("0", (0, 40)),
        ("n", (0, 2)),
        ("n", (0, 2)),
        ("p", (0, 10)),
    ]
    for key, expected in steps:
        opened.press(key)
        assert window(opened) == expected, key


def test_the_mouse_moves_the_window(opened):
    opened.click("#overview", 0.75)
    assert window(opened) == pytest.approx((25, 35), abs=0.05)
    opened.point("mousePressed", "#window", 0.2, button="left", clickCount=1)
    opened.point("mouseMoved", "#window", 0.7, button="left", buttons=1)
    opened.point("mouseReleased", "#window", 0.7, button="left", clickCount=1)
    assert window(opened) == pytest.approx((19.7, 29.7), abs=0.1)
    opened.point("mouseWheel", "#window", deltaX=0, deltaY=-300 * np.log(2))
    assert np.ptp(window(opened)) == pytest.approx(5, abs=0.05)


def test_names_stay_text_and_a_phone_needs_no_sideways_scrolling(browser, fake_fit):
    fit = fake_fit(
        NAMES, NAMES, dict.fromkeys(NAMES, 1.0), 50, notes=(Note("<!--<script>", "any"),)
    )
    browser.open(render_report(fit, None), width=360)
    assert browser.complaints() == []
    assert browser.run("document.scripts.length") == 2
    assert browser.run("[...element('trial').options].map((option) => option.text)") == NAMES
    assert browser.run("readData().then((data) => [data.units, data.populations])") == [NAMES] * 2
    cells = browser.run("[...document.querySelectorAll('td, b, li')].map((e) => e.textContent)")
    assert {*NAMES, *fit.parameters["name"], *fit.notes} <= set(cells)
    assert browser.run("[...document.images].every((image) => image.naturalWidth > 0)")
    assert browser.run("document.documentElement.scrollWidth") <= 360


def test_a_thinned_page_keeps_whole_trains_and_mean_rates(browser, fake_fit, monkeypatch):
    monkeypatch.setattr(viewer, "MOST_SPIKES", 40_000)
    monkeypatch.setattr(viewer, "MOST_BINS", 100)
    fit = fake_fit(units=40, durations=(1.0, 0.95), spikes=150_000)
    browser.open(render_report(fit, None))
    units, count, rates = browser.run(
        "readData().then((data) => [data.units, data.times.length, [...data.curves[1][0]]])"
    )
    assert count == fit.recording.select(units=list(map(int, units))).num_spikes <= 40_000
    assert f"shows {len(units)} of the 40 units" in browser.text(".notice")
    assert "bins of 40 ms" in browser.text(".notice")
    rows = fit.activity[fit.activity["population"] == "I"]
    means = rows.groupby(["trial", np.rint(100 * rows["time"]) // 4])["rate"].mean()
    assert rates == pytest.approx(means.to_numpy(), abs=0.01)
    assert browser.complaints() == []


def test_a_crowded_window_is_shaded(browser, fake_fit):
    browser.open(render_report(fake_fit(["E"], 3, (2.0,), 30_000, known=True), None))
    assert "30,000 spikes, shaded by count" in browser.text("#status")
    assert len(browser.run(INKED_COLUMNS)) > 900
    assert browser.complaints() == []


@pytest.mark.slow
def test_an_hour_of_300_units_gives_a_small_page_that_works(browser, fake_fit):
    page = render_report(fake_fit(list("ABCDEFGH"), 300, (3600.0,), 5_000_000), None)
    assert len(page.encode()) < 12e6
    browser.open(page)
    browser.click("[data-action=all]")
    assert window(browser) == (0, 3600)
    assert "of the 300 units" in browser.text(".notice")
    assert browser.complaints() == []
