"""report.html, in real Chromium."""

import os
import shutil

import numpy as np
import pytest
from selenium import webdriver
from selenium.webdriver.support.ui import Select, WebDriverWait

import covmap
from covmap.report import page
from covmap.report.map_view import MapView
from tests.report.runs import AMPERSAND, DEAD, INDOORS, NEAR, SCRIPT, VOID, need, value_at
from tests.scenes import site, study

QUIET = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"


@pytest.fixture(scope="module")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    need(chromium and driver, "chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in [*QUIET.split(), "disable-sync", "window-size=1200,1200", *["no-sandbox"] * as_root]:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        session.execute_cdp_cmd("Network.enable", {})
        session.set_network_conditions(offline=True, latency=0, throughput=0)
        yield session


class Report:
    def __init__(self, browser, path):
        self.browser = browser
        browser.get(path.as_uri())

    def find(self, selector):
        return self.browser.find_element("css selector", selector)

    def choose(self, layer):
        Select(self.find("#layer")).select_by_visible_text(layer)
        self.until(lambda: self.find("#map").get_attribute("data-layer") == layer)

    def until(self, condition):
        WebDriverWait(self.browser, 20, 0.05).until(lambda _: condition())

    def point_at(self, place, bounds):
        """Move the mouse over a place, going by where the picture lies on the screen, and read the value."""
        box, (west, south, east, north) = self.find("#map img").rect, bounds
        x = box["x"] + box["width"] * (place[0] - west) / (east - west)
        y = box["y"] + box["height"] * (north - place[1]) / (north - south)
        self.browser.execute_cdp_cmd("Input.dispatchMouseEvent", {"type": "mouseMoved", "x": x, "y": y})
        return self.find("#value").text


@pytest.fixture
def report(browser, on_earth, tmp_path):
    """The report alone, as a client would get it. It must log no error, and a request would be one."""
    yield Report(browser, shutil.copy(on_earth.folder / "report.html", tmp_path / "sent.html"))
    assert browser.get_log("browser") == []


def test_the_cursor_reads_the_chosen_layer(report, on_earth):
    bounds = on_earth.summary["study"]["grid"]["bounds"]
    report.choose("rx_power")
    for place in (NEAR, DEAD):
        assert report.point_at(place, bounds) == f"{value_at(on_earth, 'rx_power', place):.1f} dBm"
    assert report.point_at(VOID, bounds) == "no value"
    picture = report.find("#map img").get_attribute("src")
    for layer, place, expected in [
        ("building_height", INDOORS, "20.0 m"),
        ("coverage", DEAD, "no service"),
        ("outage", INDOORS, f"{value_at(on_earth, 'outage', INDOORS):.3f}"),
        ("best_server", NEAR, SCRIPT),
    ]:
        report.choose(layer)
        assert report.point_at(place, bounds) == expected
    assert report.find("#map img").get_attribute("src") != picture
    assert report.find("#map img").get_property("naturalWidth") == 24


def test_the_map_pans_and_zooms(report):
    report.choose("rx_power")
    before = report.find("#map img").rect
    report.find(".leaflet-control-zoom-in").click()
    report.until(lambda: abs(report.find("#map img").rect["width"] - 2 * before["width"]) < 3)
    report.until(lambda: not report.browser.find_elements("css selector", ".leaflet-zoom-anim"))
    zoomed_x = report.find("#map img").rect["x"]
    mouse = webdriver.ActionChains(report.browser, duration=20).click_and_hold(report.find("#map"))
    mouse.move_by_offset(40, 0).move_by_offset(40, 0).release().perform()
    report.until(lambda: report.find("#map img").rect["x"] > zoomed_x + 30)


def test_names_stay_text(report):
    assert SCRIPT in report.find("#sites").text and AMPERSAND[:-1] in report.find("#sites").text
    assert report.find("#map .name").text == SCRIPT
    assert len(report.browser.find_elements("tag name", "script")) == 3


def test_it_states_the_figures_and_the_assumptions(report, on_earth):
    level_dbm = on_earth["rx_power"][np.isfinite(on_earth["rx_power"])]
    assert f"{np.mean(level_dbm >= -80):.1%}\ncovered at −80 dBm" in report.find("#headline").text
    shares = f"{np.mean((level_dbm >= -70) & (level_dbm < -65)):.1%} {np.mean(level_dbm >= -70):.1%}"
    assert f"−70 to −65 dBm {shares}" in " ".join(report.find("#levels").text.split())
    for words in ("cost-wi", "σ = 6.5 dB", "reaches −80 dBm", "75.0% of them (3) had no height"):
        assert words in report.find("#assumptions").text
    assert f"distance range {on_earth.summary['flags']['distance_range']:.1%}" in report.find("#doubts").text
    assert str(on_earth.folder.parent) not in report.browser.page_source


def test_noise_on_a_large_grid_with_many_sites_stays_under_10_mb(browser, tmp_path):
    result = covmap.run(study(site(), bounds=(0, 0, 1400, 1400), resolution_m=1, model="free-space", layers="all"))
    for values in result.values():
        if values.dtype.kind == "f":
            values[:] = np.random.default_rng(0).uniform(-120, -20, values.shape)
    first = result.summary["sites"][0]
    result.summary["sites"] = [first | {"id": f"cell {k}", "code": k + 1, "x": k / 4} for k in range(5000)]
    page.write(MapView(result), tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 10e6
    report = Report(browser, tmp_path / "report.html")
    report.choose("path_loss")
    assert report.point_at((700, 700), (0, 0, 1400, 1400)).endswith(" dB")
    assert "The GeoTIFF has every pixel" in report.find("#detail").text
