"""Publishing on change, chains and removal, through a broker."""

import json
import subprocess
import sys

import pytest

from kalmq.config.loader import load_config
from kalmq.shard.devices import reset_device
from tests.support.clients import Listener, publish
from tests.support.needs import wait_until


def rooms(**publish):
    model, sensors = {"use": "random_walk", "noise": 100}, {"s": {"topic": "in/{device}", "std": 0.1}}
    quantities = {"temperature": "degC", "humidity": "%"}
    block = {"quantities": quantities, "model": model, "sensors": sensors, "publish": publish}
    return {"filters": {"rooms": block | {"gate": False}}}


@pytest.mark.slow
def test_a_throttled_value_comes_when_its_pause_is_over_and_then_as_a_heartbeat(broker, run_daemon):
    run_daemon(broker, rooms(throttle=1, heartbeat=2, values=True, round=0), thread=True)
    with Listener(broker, "values/#") as heard:
        for value in (1, 2, 3):
            publish(broker, [("in/hall", {"temperature": value})])
        assert heard.wait(3) == [
            ("values/rooms/hall/temperature", value) for value in (b"1.0", b"3.0", b"3.0")
        ]


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_a_filter_reads_anothers_estimates(mosquitto, run_daemon, protocol):
    broker, config = mosquitto(), rooms() | {"mqtt": {"protocol": protocol}}
    sensor = {"topic": "fused/rooms/+/temperature", "device": {"id": "all"}, "time": "time"}
    sensor |= {"use": "direct", "field": "state.temperature"}
    config["filters"]["house"] = {"model": {"use": "constant"}, "sensors": {"rooms": sensor}}
    run_daemon(broker, config, thread=True)
    with Listener(broker, "fused/house/all") as heard:
        publish(broker, [("in/hall", {"temperature": 20}), ("in/shed", {"temperature": 22})])
        assert heard.json(2)[-1]["state"]["level"] == pytest.approx(21)


def retained(broker):
    with Listener(broker, "#") as heard:
        publish(broker, [("end", "1")])
        wait_until(lambda: ("end", b"1") in heard.messages)
    return {topic: payload for topic, payload in heard.messages if not topic.startswith(("end", "kalmq/"))}


@pytest.fixture
def home(mosquitto, run_daemon, monkeypatch):
    monkeypatch.setattr("kalmq.shard.home_assistant.REPEAT_AFTER_S", ())
    broker = mosquitto()

    def start(**more):
        daemon = run_daemon(broker, rooms(retain=True, values=True, home_assistant=True, **more), thread=True)
        publish(broker, [(f"in/{room}", {"temperature": 20, "humidity": 40}) for room in ("hall", "shed")])
        publish(broker, [("other", {"filter": "rooms", "device": "hall"})], retain=True)
        wait_until(lambda: len(retained(broker)) == 17)
        return broker, daemon

    return start


def remove(daemon, *options):
    command = [sys.executable, "-m", "kalmq", "remove", daemon.config_path, *options]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_quantities_of_a_device_are_one_device_in_home_assistant(home):
    configs = [json.loads(payload) for topic, payload in retained(home()[0]).items() if "_hall_" in topic]
    assert len({json.dumps(config["device"]) for config in configs}) == 1
    shown = {config.get("unit_of_measurement", config["name"]) for config in configs}
    assert shown == {"°C", "%", "temperature condition", "humidity condition"}


@pytest.mark.slow
def test_removing_a_device_and_then_a_filter_clears_their_messages_and_no_others(home):
    broker, daemon = home()
    before = retained(broker)
    assert remove(daemon, "--device", "hall").returncode == 0
    assert retained(broker).keys() == {topic for topic in before if "hall" not in topic}
    assert daemon.metric("kalmq_devices") == 2
    assert 'Take "rooms" out' in remove(daemon, "--filter", "rooms").stderr
    daemon.stop()
    daemon.configure({"filters": {"cellars": rooms()["filters"]["rooms"]}})
    assert remove(daemon, "--filter", "rooms.humidity").returncode == 0
    assert (
        len([topic for topic in retained(broker) if "temperature" in topic]) == len(retained(broker)) - 1 == 4
    )
    assert remove(daemon, "--filter", "rooms").returncode == 0
    assert retained(broker).keys() == {"other"}


def test_with_clear_a_forgotten_device_leaves_nothing_behind(home):
    broker, daemon = home(clear=True)
    reset_device(load_config(daemon.config_path), "hall", "rooms")
    wait_until(lambda: len(retained(broker)) == 9)
    assert not any("hall" in topic for topic in retained(broker))


@pytest.mark.slow
def test_removing_a_device_from_another_folder_than_the_daemons_fails_and_names_the_path(broker, tmp_path):
    (tmp_path / "kalmq.yaml").write_text(json.dumps(rooms() | {"mqtt": {"url": broker.url}}))
    command = [sys.executable, "-m", "kalmq", "remove", "kalmq.yaml", "--device", "hall"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert result.returncode == 1
    assert f"{tmp_path}/kalmq.db: there is no store" in result.stderr
