"""An operator with 2,000 vans, of which ten break: what Prometheus alerts on, and what the page shows."""

import threading
import time
from types import SimpleNamespace

import pytest

from kalmq.config.presets import preset
from tests.support.brokers import any_broker
from tests.support.browser import Page, open_browser
from tests.support.clients import publish
from tests.support.daemon import DaemonProcess
from tests.support.needs import require_program, wait_until
from tests.support.prometheus import prometheus
from tests.support.vans import fleet

pytestmark = pytest.mark.slow

VANS, FIXES, INTERVAL_S = 2000, 150, 4.0


def keep_reporting(broker, newest, stop):
    """Each van that is awake sends its last fix again."""
    while not stop.wait(INTERVAL_S):
        publish(broker, newest)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    require_program("prometheus")
    directory, end = tmp_path_factory.mktemp("fleet"), time.time()
    messages, faults = fleet(VANS, FIXES, INTERVAL_S, end, fault_from=80)
    awake = [(topic, fix) for topic, fix in dict(messages).items() if fix["ts"] > end - 2 * INTERVAL_S]
    config = preset("gps").text + "metrics: {interval: 1s}\nstore: memory\n"
    with any_broker(directory / "broker") as broker, DaemonProcess(directory, broker.url, config) as daemon:
        for start in range(0, len(messages), 20_000):
            publish(broker, messages[start : start + 20_000])
            done = min(start + 20_000, len(messages))
            wait_until(lambda done=done: daemon.metric("kalmq_messages_total") >= done, 120, "the fixes")
        stop = threading.Event()
        thread = threading.Thread(target=keep_reporting, args=(broker, awake, stop))
        thread.start()
        try:
            with prometheus(directory, daemon.url, hurried=True) as ask:
                wait_until(lambda: daemon.metric("kalmq_conditions", condition="silent") >= 2, 120, "silence")
                yield SimpleNamespace(daemon=daemon, ask=ask, faults=faults, stop=stop)
        finally:
            stop.set()
            thread.join()


def firing(site, name):
    query = f'ALERTS{{alertname=~"{name}", alertstate="firing"}}'
    return [each["metric"] for each in site.ask("query", query=query)["result"]]


def test_every_planted_fault_alerts_and_hardly_a_healthy_van(site):
    def alerts():
        return {each["device"]: each["condition"] for each in firing(site, "KalmqSensorFaulty")}

    wait_until(lambda: alerts().keys() >= site.faults.keys(), 60, "ten alerts")
    assert {device: alerts()[device] for device in site.faults} == site.faults
    assert len(alerts()) <= len(site.faults) + 2
    assert firing(site, "KalmqFleetSilent|KalmqReadingsGated") == []


def test_the_dead_are_found_in_two_clicks_and_the_list_pages_and_keeps_still(site):
    dead = sorted(
        (device for device, fault in site.faults.items() if fault == "silent"), key=lambda d: int(d[4:])
    )
    with open_browser() as browser:
        browser.get(site.daemon.url)
        page = Page(browser)
        page.shows("#more", "1–50 of 2,000")
        browser.find_element("css selector", "#summary .silent").click()
        page.shows("#devices bdi", *dead)
        browser.find_element("css selector", "#devices li:last-child a").click()
        page.shows("#name", dead[-1])
        assert "No reading for" in page.texts("#conditions")[0]

        browser.find_element("css selector", "#summary .silent").click()
        page.shows("#more", "1–50 of 2,000")
        browser.find_element("id", "next").click()
        page.shows("#more", "51–100 of 2,000")
        rows = page.texts("#devices bdi")
        page.run("document.querySelectorAll('#devices a.name')[7].focus()")
        time.sleep(2.5)
        assert (page.texts("#devices bdi"), page.run("return document.activeElement.title")) == (
            rows,
            rows[7],
        )


def test_a_fleet_that_falls_silent_raises_one_alert(site):
    site.stop.set()
    wait_until(lambda: firing(site, "KalmqFleetSilent"), 90, "the fleet's alert")
    wait_until(lambda: site.daemon.metric("kalmq_conditions", condition="silent") > VANS / 2, 60, "silence")
    time.sleep(8)
    assert "silent" not in {each["condition"] for each in firing(site, "KalmqSensorFaulty")}
