"""The preset ins through a broker and the daemon, and its page."""

import numpy as np
import pytest

from kalmq.config.presets import preset
from tests.support.brokers import any_broker
from tests.support.browser import open_browser
from tests.support.clients import publish
from tests.support.daemon import DaemonProcess
from tests.support.inertial import drive, live_against_sorted
from tests.support.needs import wait_until

pytestmark = pytest.mark.slow


def test_reordered_and_killed_it_ends_on_the_sorted_replays_estimate(tmp_path):
    trip = drive(np.random.default_rng(0), 40, 200)
    assert live_against_sorted(tmp_path, trip.imu, trip.gps) == 0


def test_the_page_draws_the_attitude(tmp_path):
    # Level, with its nose to the north.
    sample = {"gyro": [0, 0, 0], "accel": [0, 0, 9.8], "mag": [15, 0, -41]}
    with (
        any_broker(tmp_path / "broker") as broker,
        DaemonProcess(tmp_path, broker.url, preset("imu").text) as daemon,
        open_browser() as browser,
    ):
        publish(broker, [("imu/wand", sample | {"ts": 1772615700 + n / 50}) for n in range(300)])
        wait_until(lambda: daemon.metric("kalmq_messages_total") == 300, what="every message")
        browser.get(daemon.url)
        place = """return [...document.querySelectorAll('#attitude text')]
            .map(e => [e.textContent, +e.getAttribute('x'), +e.getAttribute('y')])"""
        wait_until(lambda: browser.execute_script(place), what="the view")
        labels = {text: np.array(point) for text, *point in browser.execute_script(place)}
        direction = {text: point / np.linalg.norm(point) for text, point in labels.items()}
        assert direction["x"] == pytest.approx(direction["N"], abs=0.05)
        assert direction["y"] == pytest.approx(direction["W"], abs=0.05)
        listed = browser.execute_script(
            "return [...document.querySelectorAll('.value small')].map(e => e.textContent)"
        )
        assert listed == ["roll", "pitch", "heading"]
