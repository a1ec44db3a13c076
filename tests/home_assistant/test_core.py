"""kalmq, Mosquitto and the real Home Assistant core. `make test-home-assistant` runs these."""

import contextlib
import json
import os
import subprocess
import threading
import time
from pathlib import Path

import pytest

from tests.support.clients import Listener, publish
from tests.support.homecomings import preset_with
from tests.support.needs import free_port, wait_until

pytestmark = pytest.mark.home_assistant


class Core:
    def __init__(self, process, log):
        self.log, self.states, self.history = log, {}, []
        threading.Thread(target=self._follow, args=[process], daemon=True).start()

    def _follow(self, process):
        for state in map(json.loads, process.stdout):
            self.states[state["entity"]] = state
            self.history.append((state["entity"], state["state"]))

    def shows(self, entity, value, timeout=20):
        try:
            wait_until(lambda: self.states.get(entity, {}).get("state") == value, timeout)
        except TimeoutError:
            pytest.fail(f"{entity} is not {value}: {self.history}\n{self.log.read_text()}")
        return self.states[entity]


@pytest.fixture
def home_assistant(tmp_path):
    @contextlib.contextmanager
    def start(broker):
        folder, log = tmp_path / f"core{free_port()}", tmp_path / "core.log"
        folder.mkdir()
        (folder / "configuration.yaml").touch()
        command = [os.environ["HOME_ASSISTANT_PYTHON"], "-I", Path(__file__).with_name("core.py"), folder]
        with (
            Listener(broker, "homeassistant/status") as status,
            log.open("w") as errors,
            subprocess.Popen(
                [*command, str(broker.port), str(free_port())], stdout=subprocess.PIPE, stderr=errors
            ) as process,
        ):
            try:
                wait_until(lambda: status.messages or process.poll() is not None, 60, "its birth")
                assert process.poll() is None, log.read_text()
                yield Core(process, log)
            finally:
                process.kill()
        assert "mqtt" not in log.read_text().lower(), log.read_text()

    return start


def rooms(entity=None, expire_after=None, **publish):
    entity = entity or {"unit": "degC", "device_class": "temperature"}
    options = {"entities": {"value": entity}, "expire_after": expire_after}
    sensor = {"topic": "in/{device}", "use": "direct", "std": 0.1}
    model = {"use": "random_walk", "axes": "value", "noise": 1}
    room = {"model": model, "sensors": {"s": sensor}, "publish": publish | {"home_assistant": options}}
    return {"metrics": {"interval": 0.5}, "filters": {"room": room}}


HALL = "sensor.hall_room_value"


@pytest.mark.parametrize(
    ("entity", "unit", "state_class"),
    [
        ({"unit": "degC", "device_class": "temperature"}, "°C", "measurement"),
        ({"unit": "m**3", "device_class": "water"}, "m³", "total"),
        ({"unit": "deg", "device_class": "wind_direction"}, "°", "measurement_angle"),
    ],
)
def test_the_first_value_shows_with_its_unit_and_state_class(
    mosquitto, run_daemon, home_assistant, entity, unit, state_class
):
    broker = mosquitto()
    run_daemon(broker, rooms(entity), thread=True)
    with home_assistant(broker) as core:
        time.sleep(1.5)
        publish(broker, [("in/hall", "21.5")])
        state = core.shows(HALL, "21.5")
    assert (state["unit_of_measurement"], state["state_class"]) == (unit, state_class)


def test_the_condition_shows_with_its_remedy(mosquitto, run_daemon, home_assistant):
    broker, config = mosquitto(), rooms(expire_after=1)
    config["filters"]["room"]["health"] = {"silent_after": 2}
    run_daemon(broker, config, thread=True)
    with home_assistant(broker) as core:
        publish(broker, [("in/hall", "21.5")])
        assert "power" in core.shows("sensor.hall_room_condition", "silent")["remedy"]


@pytest.mark.parametrize("timer", [{}, {"every": 1}])
def test_a_silent_device_becomes_unavailable_on_time_and_comes_back(
    mosquitto, run_daemon, home_assistant, timer
):
    broker = mosquitto()
    run_daemon(broker, rooms(expire_after=12, **timer), thread=True)
    with home_assistant(broker) as core:
        publish(broker, [("in/hall", "21.5")])
        core.shows(HALL, "21.5")
        core.shows(HALL, "unavailable", timeout=16)
        publish(broker, [("in/hall", "21.5")])
        core.shows(HALL, "21.5")


def test_after_its_start_it_gets_discovery_and_the_newest_value_from_a_broker_that_retains_nothing(
    mosquitto, run_daemon, home_assistant, monkeypatch
):
    monkeypatch.setattr("kalmq.shard.home_assistant.REPEAT_AFTER_S", (1.5,), raising=False)
    broker = mosquitto("retain_available false")
    run_daemon(broker, rooms() | {"mqtt": {"status_topic": False}}, thread=True)
    with Listener(broker) as heard:
        publish(broker, [("in/hall", "21.5")])
        heard.wait(2)
    with home_assistant(broker) as core:
        core.shows(HALL, "21.5")


def test_a_retained_estimate_does_not_bring_an_old_value_back(mosquitto, run_daemon, home_assistant):
    broker = mosquitto()
    daemon = run_daemon(broker, rooms(expire_after=3, retain=True), thread=True)
    with Listener(broker) as heard:
        publish(broker, [("in/hall", "21.5")])
        heard.wait(1)
    daemon.stop()
    time.sleep(3)
    with home_assistant(broker) as core:
        core.shows(HALL, "unavailable")
        assert {state for _, state in core.history} == {"unavailable"}
        daemon.start()
        publish(broker, [("in/hall", "21.5")])
        core.shows(HALL, "21.5")


def test_zones_show_as_binary_sensors_with_the_zone_and_the_time_left(mosquitto, run_daemon, home_assistant):
    broker, config = mosquitto(), rooms()
    room = config["filters"]["room"]
    room["model"] = {"states": {"value": {"rate": -0.5, "noise": 100}}}
    room["gate"] = False
    room["zones"] = {"cold's edge": {"when": "value < 10"}}
    inside, zone, left = (
        "binary_sensor.hall_room_cold_s_edge",
        "sensor.hall_room_zone",
        "sensor.hall_room_time_until_cold_s_edge",
    )
    run_daemon(broker, config, thread=True)
    with home_assistant(broker) as core:
        publish(broker, [("in/hall", "10")])
        core.shows(zone, "no zone")
        core.shows(inside, "unknown")
        publish(broker, [("in/hall", "40")])
        core.shows(inside, "off")
        wait_until(lambda: core.states[left]["state"] != "unknown")
        assert float(core.states[left]["state"]) == pytest.approx(60, abs=0.1)
        publish(broker, [("in/hall", "5")])
        core.shows(inside, "on")
        core.shows(zone, "cold's edge")
        core.shows(left, "unknown")


def test_the_room_shows_until_nobody_hears_the_tag(mosquitto, run_daemon, home_assistant):
    broker, config = mosquitto(), preset_with("rooms", absent_after=6, publish={"home_assistant": True})
    run_daemon(broker, config | {"metrics": {"interval": 0.5}}, thread=True)
    with home_assistant(broker) as core:
        strengths = {"kitchen": -85, "living": -55, "bedroom": -80, "office": -90}
        publish(
            broker,
            [(f"presence/keys/{room}", {"ts": time.time(), "rssi": own}) for room, own in strengths.items()],
        )
        core.shows("sensor.keys_presence_zone", "living")
        core.shows("binary_sensor.keys_presence_living", "on")
        core.shows("sensor.keys_presence_zone", "no zone")
        core.shows("binary_sensor.keys_presence_living", "off")
