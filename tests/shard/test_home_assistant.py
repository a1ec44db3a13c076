"""What Home Assistant is sent, and when. tests/home_assistant has the same against its core."""

import json
import time

import pytest

from tests.support.carts import carts, fix
from tests.support.clients import Listener, publish
from tests.support.needs import wait_until


@pytest.fixture(autouse=True)
def soon(monkeypatch):
    monkeypatch.setattr("kalmq.shard.home_assistant.REPEAT_AFTER_S", (0.1,))


def announced(**options):
    publish = {"every": options.pop("every", None), "home_assistant": {"entities": ["x"], **options}}
    return carts({"publish": publish}, metrics={"interval": 0.1})


@pytest.mark.slow
@pytest.mark.parametrize("every", [None, "1h"])
def test_a_birth_message_brings_discovery_and_the_newest_estimate_again(broker, run_daemon, every):
    daemon = run_daemon(broker, announced(every=every), thread=True)
    with Listener(broker) as estimates, Listener(broker, "homeassistant/sensor/#") as discovery:
        publish(broker, [fix("a", time.time(), x=3)])
        if not every:
            estimates.wait(2)
        wait_until(lambda: daemon.metric("kalmq_messages_total", outcome="fused"))
        heard, told = len(estimates.messages), len(discovery.messages)
        publish(broker, [("homeassistant/status", "online")])
        discovery.wait(told + 1)
        assert [one["state"]["x"] for one in estimates.json(heard + 2)] == [3] * (heard + 2)
    assert daemon.metric("kalmq_mqtt_unmatched_total") == 0


def test_a_silent_device_is_said_to_be_offline_once_and_gets_no_timed_estimates(broker, run_daemon):
    run_daemon(broker, announced(every=0.1, expire_after=1), thread=True)
    with Listener(broker) as estimates, Listener(broker, "homeassistant/sensor/#") as heard:
        publish(broker, [fix("a", time.time())])
        (_, config), _, (topic, payload) = heard.wait(3)
        time.sleep(0.5)
    assert ({"topic": topic} in json.loads(config)["availability"], payload) == (True, b"offline")
    assert len(heard.messages) == 3
    assert max(estimate["age"] for estimate in estimates.json()) <= 1
