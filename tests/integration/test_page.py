"""The API and the live page of a real daemon, the page in a real browser."""

import json
from types import SimpleNamespace
from urllib.parse import urlencode

import numpy as np
import pytest
from geographiclib.geodesic import Geodesic
from selenium.webdriver import ActionChains
from selenium.webdriver.common.keys import Keys

from tests.support.brokers import any_broker
from tests.support.browser import Page, open_browser
from tests.support.clients import Listener, publish
from tests.support.daemon import DaemonProcess
from tests.support.needs import wait_until

pytestmark = pytest.mark.slow

TOKEN = "på-rømmen"
HOSTILE = "<img src=x onerror=\"document.title='run'\"></script> a/b#c&device=d%20+'\u202e"
CONFIG = f"""
http: {{token: {TOKEN}}}
metrics: {{interval: 100ms}}
filters:
  carts:
    health: {{silent_after: 1h}}
    model: {{states: {{x: {{noise: 0.5}}, y: {{noise: 0.5}}}}}}
    zones:
      yard: {{x: 0, y: 0, radius: 50}}
      "<i>east": {{when: x > 30}}
    sensors:
      gps:
        topic: carts
        device: id
        time: ts
        fields: {{east: {{measures: x, std: 1}}, north: {{measures: y, std: 1}}}}
  tanks:
    health: {{silent_after: 1h}}
    model: {{states: {{level: {{noise: auto}}}}}}
    sensors:
      sonar:
        topic: tanks/{{device}}
        time: ts
        fields: {{"<b>depth": {{measures: level, std: 0.1, unit: cm, to: m}}}}
  vans:
    health: {{silent_after: 1h}}
    model: {{use: constant_velocity, geographic: true, noise: 1}}
    sensors:
      gps: {{use: gps, topic: "vans/{{device}}", time: ts, std: 5}}
"""
START = 1_700_000_000


def cart(device, noise):
    random = np.random.default_rng(1)
    fixes = random.normal(0, 0.5, (50, 2)).cumsum(axis=0) + random.normal(0, noise, (50, 2))
    return [
        ("carts", {"id": device, "ts": START + n, "east": x, "north": y}) for n, (x, y) in enumerate(fixes)
    ]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    directory = tmp_path_factory.mktemp("page")
    messages = [*cart("good", 1), *cart(HOSTILE, 0.01), ("tanks/well", {"ts": 12, "<b>depth": 250})]
    with any_broker(directory / "broker") as broker, DaemonProcess(directory, broker.url, CONFIG) as daemon:

        def get(route, **query):
            headers = {"Authorization": f"Bearer {TOKEN}".encode()}
            status, body = daemon.get(f"/api/{route}?{urlencode(query)}", headers)
            return json.loads(body) if status == 200 else status

        with Listener(broker) as heard:
            publish(broker, messages)
            estimates = heard.json(len(messages))
        expected = ["underconfident", "ok", "warming_up"]
        wait_until(
            lambda: [each["verdict"] for each in get("devices")["devices"]] == expected, what="verdicts"
        )
        yield SimpleNamespace(daemon=daemon, broker=broker, get=get, estimates=estimates)


def test_status_counts_each_filters_devices(site):
    status = site.get("status")
    assert (status["ready"], status["problems"]) == (True, [])
    carts = status["filters"][0]
    assert (carts["filter"], carts["states"], carts["sensors"]) == ("carts", ["x", "y"], ["gps"])
    assert (carts["devices"], carts["verdicts"]["ok"], carts["verdicts"]["underconfident"]) == (2, 1, 1)


def test_list_is_ranked_searched_and_cut(site):
    def found(**query):
        answer = site.get("devices", **query)
        return answer["matches"], [each["device"] for each in answer["devices"]]

    assert found() == (3, [HOSTILE, "good", "well"])
    assert found(limit=1) == (3, [HOSTILE])
    assert found(search="GOO") == (1, ["good"])
    assert found(filter="tanks") == (1, ["well"])
    assert found(offset=1, limit=1) == (3, ["good"])
    assert found(condition="learning") == (1, ["well"])


def test_device_gives_the_published_estimate_and_the_readings_behind_it(site):
    device = site.get("device", filter="carts", device="good")
    published = [each for each in site.estimates if each["device"] == "good"]
    assert device["estimate"] == published[-1]
    timeline = device["timeline"]
    assert timeline["time"] == list(range(START, START + 50))
    assert timeline["fields"] == [{key: fix[key] for key in ("east", "north")} for _, fix in cart("good", 1)]
    assert timeline["state"]["x"] == pytest.approx([each["state"]["x"] for each in published])
    assert timeline["std"]["y"] == pytest.approx([each["std"]["y"] for each in published])
    (sensor,) = device["sensors"]
    assert [field["shows"] for field in sensor["fields"]] == ["x", "y"]
    # The first reading starts the filter, so there was nothing to compare it with.
    assert sensor["nis_mean"] == pytest.approx(np.mean(timeline["nis"][1:]) / 2)


@pytest.mark.parametrize(
    ("route", "query", "status"),
    [
        ("device", {"filter": "carts", "device": "absent"}, 404),
        ("device", {"filter": "absent", "device": "good"}, 404),
        ("device", {"device": "good"}, 400),
        ("devices", {"filter": "absent"}, 404),
        ("devices", {"limit": "-1"}, 400),
        ("devices", {"limit": "9" * 5000}, 400),
        ("devices", {"offset": "x"}, 400),
        ("devices", {"condition": "biased"}, 400),
        ("devices", {"verdict": "ok"}, 400),
        ("device", {"filter": "carts", "device": "good", "sensor": "gps"}, 400),
        ("status", {"filter": "carts"}, 400),
        ("absent", {}, 404),
    ],
)
def test_bad_request_is_refused(site, route, query, status):
    assert site.get(route, **query) == status


def test_only_the_pages_own_files_are_served(site):
    paths = ("/static/page.js", "/static/__init__.py", "/static/../page/page.js")
    assert [site.daemon.get(path)[0] for path in paths] == [200, 404, 404]


@pytest.fixture(scope="module")
def browser():
    with open_browser() as driver:
        yield driver


@pytest.fixture(scope="module")
def page(browser, site):
    """The page once its token is given, which takes a second try."""
    browser.get(site.daemon.url)
    page = Page(browser)
    page.shows("#login button", "Open")
    page.type("#token", "wrong", Keys.ENTER)
    page.shows("#problem", "That token is wrong.")
    assert page.texts("#devices a") == []
    page.type("#token", TOKEN, Keys.ENTER)
    page.shows("#devices bdi", HOSTILE, "good", "well")
    return page


def test_hostile_id_stays_text_and_its_link_survives_a_reload(page):
    page.open(HOSTILE)
    page.browser.refresh()
    page.shows("#name", HOSTILE)
    page.shows("#condition", "ok")
    page.show_fit()
    page.shows("#verdict", "underconfident")
    assert "std" in page.texts("#sensors .advice")[0]
    assert page.run("return [document.images.length, document.title]") == [0, "kalmq"]


def test_zones_are_listed_and_drawn(page):
    page.open("good")
    page.shows("#zones td", "yard", "inside", "100%", "", "<i>east", "outside", "0%", "")
    yard = page.trace("track", "yard")
    assert np.hypot(yard["x"], yard["y"]) == pytest.approx(50)
    assert page.trace("series", "<i>east")["y"] == [30, 30]


def test_charts_hold_the_readings_the_estimate_and_the_diagnostics(page, site):
    page.open("good")
    device = site.get("device", filter="carts", device="good")
    east = [fix["east"] for _, fix in cart("good", 1)]
    assert page.trace("track", "gps")["x"] == page.trace("series", "gps")["y"] == east
    assert page.trace("track", "estimate")["y"] == device["timeline"]["state"]["y"]
    assert page.trace("nis", "gps")["y"][-1] == pytest.approx(device["estimate"]["nis"] / 2)
    assert (
        page.trace("autocorrelation", "gps: east")["y"]
        == device["sensors"][0]["fields"][0]["autocorrelation"]
    )
    assert (
        page.run("return document.querySelector('#track svg svg .dots').getAttribute('d')").count("M") == 50
    )
    page.type("#quantity", "y")
    wait_until(lambda: page.trace("series", "estimate")["y"] == device["timeline"]["state"]["y"])


def test_series_follows_new_readings_and_opens_with_those_from_before_lateness(page, site):
    page.open("well")
    assert page.texts("#track-card") == []
    page.shows("#learnt", "Learnt: level.noise –")
    publish(site.broker, [("tanks/well", {"ts": ts, "<b>depth": 260}) for ts in (100, 200)])
    wait_until(lambda: page.trace("series", "sonar")["x"][-1] == 200, what="the new readings")
    page.browser.refresh()
    page.shows("#name", "well")
    page.show_fit()
    assert page.trace("series", "sonar")["y"] == pytest.approx([2.5, 2.6, 2.6])
    assert page.trace("series", "estimate")["x"] == [12, 100, 200]
    assert page.texts("#devices .chosen .value") == ["level2.60\u00a0m"]
    learnt = site.get("device", filter="tanks", device="well")["learnt"]
    page.shows("#learnt", f"Learnt: level.noise {learnt['level.noise']:#.2g}")


def test_dragging_zooms_and_a_double_click_returns(page):
    page.open("good")
    chart, before = page.browser.find_element("id", "series"), page.texts("#series text")
    ActionChains(page.browser).drag_and_drop_by_offset(chart, 60, 0).perform()
    assert page.texts("#series text") != before
    ActionChains(page.browser).double_click(chart).perform()
    page.shows("#series text", *before)


def test_at_a_phones_width_nothing_is_wider_than_the_screen(page):
    page.open("good")
    screen = {"width": 360, "height": 740, "deviceScaleFactor": 2, "mobile": True}
    page.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    try:
        widths = "return [...document.querySelectorAll('.chart > svg')].map(e => e.clientWidth)"
        wait_until(lambda: all(250 < width < 360 for width in page.run(widths)), what="narrow charts")
        assert page.run("return document.documentElement.scrollWidth") == 360
        assert page.texts("#devices .chosen .value small") == ["zone", "x", "y"]
    finally:
        page.browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_search_narrows_the_list(page):
    page.type("#search", "goo")
    page.shows("#devices bdi", "good")
    page.type("#search", "z")
    page.shows("#more", "No device matches.")
    page.type("#search", Keys.BACKSPACE * 4)
    page.shows("#devices bdi", HOSTILE, "good", "well")


def test_geographic_device_has_its_uncertainty_in_metres_and_no_line_across_the_date_line(page, site):
    publish(site.broker, [("vans/van", {"ts": 0, "lat": 60, "lon": 179.9995})])
    page.shows("#devices bdi", HOSTILE, "good", "well", "van")
    page.open("van")
    std = site.get("device", filter="vans", device="van")["estimate"]["std"]
    east = Geodesic.WGS84.Inverse(60, 0, 60, std["lon"])["s12"]
    assert page.texts("#estimate dd")[:2] == ["60.000000° ± 5.0 m", f"179.999500° ± {east:.1f} m"]
    assert page.texts("#track .scale") in (["5 m"], ["10 m"])
    route = [179.9997, 179.9999, -179.9999, -179.9997]
    publish(site.broker, [("vans/van", {"ts": n + 1, "lat": 60, "lon": lon}) for n, lon in enumerate(route)])
    page.type("#quantity", "lon")
    wait_until(lambda: page.trace("series", "estimate")["x"] == [0, 1, 2, None, 3, 4], what="a gap")


@pytest.mark.parametrize(
    ("value", "std", "text"),
    [
        (1.35, 1e-14, "1.35"),
        (21.4567, 0.12, "21.46"),
        (2.6, 0.1, "2.60"),
        (-0.0001, 0.3, "0.00"),
        (0, 0, "0"),
        (3.21e-12, 2e-13, "3.21e-12"),
        (123456.7, 300, "123457"),
    ],
)
def test_digits_say_no_more_than_is_known(page, value, std, text):
    script = "import('./static/text.js').then(own => arguments[2](own.rounded(arguments[0], arguments[1])))"
    assert page.browser.execute_async_script(script, value, std) == text


def test_values_show_their_age_and_unit_and_a_paused_page_does_not_claim_to_be_ready(page):
    page.open("well")
    assert page.texts("#devices .age")[0].endswith("d ago")
    assert any(text.endswith("\u00a0m") for text in page.texts("#series text"))
    page.browser.find_element("id", "pause").click()
    wait_until(lambda: page.texts("#status")[0].startswith("paused at"), what="the pause")
    page.browser.find_element("id", "pause").click()
    page.shows("#status", "ready")


def test_page_asks_nothing_of_another_host_and_breaks_no_rule(page, site):
    page.open("good")
    fetched = page.run("return performance.getEntriesByType('resource').map(entry => entry.name)")
    files = {"/", *(url.removeprefix(site.daemon.url) for url in fetched if "/static/" in url)}
    assert len(files) == 9
    assert sum(len(site.daemon.get(path)[1]) for path in files) < 100_000
    assert [url for url in fetched if not url.startswith(f"{site.daemon.url}/")] == []
    errors = [entry["message"] for entry in page.browser.get_log("browser") if entry["level"] == "SEVERE"]
    assert [error for error in errors if "401" not in error] == []


def test_numbers_that_no_filter_takes_are_named(browser, broker, run_daemon):
    config = "filters: {rooms: {quantities: [temperature], sensors: {wall: {topic: 'rooms/{device}'}}}}"
    browser.get(run_daemon(broker, config, thread=True).url)
    page = Page(browser)
    page.shows("#status", "ready")
    assert not browser.find_element("id", "unread").is_displayed()
    publish(broker, [("rooms/hall", {"temperature": 21, "co2": 600})])
    page.shows("#unread summary", "Some numbers arrive that no filter takes")
    browser.find_element("css selector", "#unread summary").click()
    page.shows("#unread-list", '"co2" on "rooms/hall"')
