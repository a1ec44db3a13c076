"""Through Mosquitto: draft, edit, add devices, update and reload; and a standby."""

import json
import subprocess
import sys

import pytest

from tests.support.carts import carts, difference, drive, newest, uninterrupted
from tests.support.clients import Listener, publish
from tests.support.needs import wait_until

pytestmark = pytest.mark.slow

NEW = [
    ("zigbee2mqtt/air", {"co2": 600}),
    ("tele/boiler/SENSOR", {"DS18B20": {"Temperature": 55.5}, "TempUnit": "C"}),
    ("shed/sensor/moisture/state", "31.5"),
]


def desk(value):
    return "zigbee2mqtt/desk", {"temperature": value, "humidity": 2 * value}


def kalmq(*arguments):
    command = [sys.executable, "-m", "kalmq", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def seqs(heard):
    estimates = (json.loads(payload) for _, payload in heard.messages)
    return {(one["device"], *one["state"]): one["seq"] for one in estimates}


def test_an_update_keeps_the_edits_and_the_old_devices_and_brings_the_new(mosquitto, run_daemon):
    broker = mosquitto()
    listening = ["init", "--from", broker.url, "--duration", "1s"]
    publish(broker, [desk(21.5)], retain=True)
    draft = kalmq(*listening)
    daemon = run_daemon(broker, draft, thread=True)
    edited = draft.replace("temperature: {", "temperature: {std: 0.25, ").replace(
        "filters:", "filters:  # mine"
    )
    edited = f"store: sqlite:///{daemon.store_path}\nhttp: {{listen: '127.0.0.1:{daemon.port}'}}\n{edited}"
    daemon.config_path.write_text(edited)
    with Listener(broker) as heard:
        publish(broker, [desk(21.6), NEW[0]])
        wait_until(lambda: len(seqs(heard)) == 2)
        before = seqs(heard)
        wait_until(
            lambda: json.loads(daemon.get("/api/status")[1])["unread"] == ['"co2" on "zigbee2mqtt/air"']
        )

        publish(broker, NEW, retain=True)
        updated = kalmq(*listening, "--update", daemon.config_path)
        assert set(edited.splitlines()) < set(updated.splitlines())
        daemon.config_path.write_text(updated)
        assert "zigbee.temperature: seq and state of 1 stored device are kept." in kalmq(
            "check", daemon.config_path
        )
        daemon.reload()
        wait_until(lambda: daemon.metric("kalmq_config_reloads_total", result="ok") and daemon.ready, 120)
        publish(broker, [desk(21.7), *NEW])
        wait_until(lambda: len(seqs(heard)) == 5)
    after = seqs(heard)
    assert {key: after[key] - 1 for key in before} == before
    assert after.keys() - before.keys() == {("air", "co2"), ("boiler", "temperature"), ("shed", "moisture")}
    assert kalmq(*listening, "--update", daemon.config_path) == updated


def test_a_standby_is_alive_but_not_ready_and_goes_on_where_the_first_was_killed(mosquitto, run_daemon):
    broker, messages = mosquitto(), drive(5, 100)
    first = run_daemon(broker, carts())
    second = run_daemon(broker, carts(store=f"sqlite:///{first.store_path}"), wait=False, flags=["--standby"])
    wait_until(lambda: b"On standby" in second.get("/readyz")[1], 60)
    assert [second.get(path)[0] for path in ("/healthz", "/readyz", "/metrics")] == [200, 503, 200]
    assert (first.metric("kalmq_standby"), second.metric("kalmq_standby")) == (0, 1)
    expected = uninterrupted(carts(), messages)
    with Listener(broker) as heard:
        publish(broker, messages[:250])
        first.kill()
        publish(broker, messages[250:])
        wait_until(lambda: len(found := newest(heard.json())) == 5 and difference(found, expected) < 1e-9, 60)
    assert second.ready
