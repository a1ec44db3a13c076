"""Brokers that grant less than kalmq would use."""

import itertools
import json
import time

import pytest

from tests.support.clients import Listener, publish
from tests.support.links import become_ready, numbered, open_link, payloads_of, pump, receive
from tests.support.needs import wait_until
from tests.support.proxy import DISCONNECT, PUBACK, Proxy

QUOTA, TOO_FAST = 0x97, 0x96
TANKS = """
filters:
  tanks:
    publish: {topic: "%s"}
    health: {topic: false}
    model: {use: random_walk, axes: level, noise: 1}
    sensors:
      gauge: {topic: "in/{device}", time: ts, use: direct, std: 1}
"""


@pytest.mark.slow
@pytest.mark.parametrize("topic", ["fused/{device}", "fused/all"])
def test_each_newest_estimate_arrives_though_four_of_five_are_refused(mosquitto, run_daemon, topic):
    broker, turns = mosquitto(), itertools.cycle([None, *[(PUBACK, QUOTA)] * 4])
    start = time.time() - 30
    readings = [(f"in/t{tank}", {"ts": start + i, "level": 5}) for i in range(20) for tank in range(25)]
    with Proxy(broker, lambda _: next(turns)) as proxy, Listener(broker) as heard:
        daemon = run_daemon(proxy, TANKS % topic, thread=True)
        publish(broker, readings)

        def newest():
            return {one["device"]: one["seq"] for one in map(json.loads, payloads_of(heard.messages))}

        wait_until(lambda: list(newest().values()) == [20] * 25, what="the last estimates")
        daemon.wait_ready()
        wait_until(lambda: not daemon.metric("kalmq_queue_messages", queue="outbox"))
        assert list(newest().values()) == [20] * 25
        assert daemon.metric("kalmq_mqtt_faults_total", reason="publish_refused") == proxy.refused > 50


def test_a_refusal_that_overtakes_an_older_confirmation_is_not_forgotten(mosquitto):
    broker, turns = mosquitto(), iter([None] * 9 + [(PUBACK, QUOTA)])
    with (
        Proxy(broker, lambda _: next(turns, None)) as proxy,
        open_link(proxy.url, status_topic=False) as link,
        Listener(broker, "out/#") as heard,
    ):
        become_ready(link)
        with broker.paused():
            link.outbox.extend([("out/a", b"%d" % number, 1, False) for number in range(10)])
            pump(link, lambda: proxy.refused)
        pump(link, lambda: link.delivered)
        assert payloads_of(heard.wait(10, timeout=5))[-1] == b"9"


@pytest.mark.slow
def test_a_broker_that_takes_nothing_is_offered_little_and_then_gets_the_newest(mosquitto):
    broker, answer, count = mosquitto(), [(PUBACK, QUOTA)], itertools.count()
    with (
        Proxy(broker, lambda _: answer[0]) as proxy,
        open_link(proxy.url, status_topic=False) as link,
        Listener(broker, "out/#") as heard,
    ):
        become_ready(link)

        def produce():
            last = next(count)
            link.outbox.extend([(f"out/{device}", b"%d" % last, 1, False) for device in range(50)])
            return last == 99

        # Until the first refusal is back, the link has no reason to hold anything.
        produce()
        pump(link, lambda: link.traffic.faults["publish_refused"])
        pump(link, produce)
        answer[0] = None
        pump(link, lambda: link.delivered)
        wait_until(lambda: list(dict(heard.messages).values()) == [b"99"] * 50)
        assert proxy.offered < 1000
        assert link.traffic.dropped["superseded"] > 4000


def test_a_disconnect_for_the_rate_is_named_and_slows_publishing(mosquitto, caplog):
    broker, times = mosquitto(), []

    def eight_at_once(_):
        times.append(time.monotonic())
        return (DISCONNECT, TOO_FAST) if len(times) > 8 and times[-1] - times[-9] < 0.1 else None

    with (
        Proxy(broker, eight_at_once) as proxy,
        open_link(proxy.url, status_topic=False) as link,
        Listener(broker, "out/#") as heard,
    ):
        link.outbox.extend([(f"out/{device}", b"1", 1, False) for device in range(40)])
        pump(link, lambda: link.delivered)
        wait_until(lambda: len(dict(heard.messages)) == 40)
        assert link.traffic.faults.keys() == {"rate_limited"}
        assert link.traffic.faults["rate_limited"] > 1
    assert "Message rate too high" in caplog.text


@pytest.mark.parametrize(
    "settings", ["retain_available false", "max_qos 0", "retain_available false\nmax_qos 0"]
)
def test_the_will_is_made_to_fit_the_broker(mosquitto, settings):
    broker = mosquitto(settings)
    with Listener(broker, "kalmq/#") as heard, open_link(broker.url) as link:
        pump(link, lambda: heard.messages and not link.problems(), 10)
        publish(broker, numbered(1), qos=0)
        assert receive(link, 1) == [b"0"]
        assert not link.traffic.faults
        link._connection.client.abort()
        assert payloads_of(heard.wait(2)) == [b"online", b"offline"]


@pytest.mark.parametrize(
    ("grants", "subscription", "lack"),
    [(b"\x28\0", "in/+", "no wildcard subscriptions"), (b"\x2a\0", "$share/g/in", "no shared subscriptions")],
)
def test_a_subscription_of_a_kind_that_the_broker_lacks_is_not_sent(mosquitto, grants, subscription, lack):
    with Proxy(mosquitto(), grants=grants) as proxy, open_link(proxy.url, [subscription, "plain"]) as link:
        pump(link, lambda: link.connected and "plain" in link._connection.granted)
        assert link.problems() == [f'Subscription "{subscription}": it has {lack}.']
        assert proxy.subscriptions == 1


def test_an_optional_subscription_that_is_refused_stops_nothing(mosquitto):
    with Proxy(mosquitto(), grants=b"\x28\0") as proxy, open_link(proxy.url, ["in"]) as link:
        link.reconfigure(link.config, link.inbox.limits, ["in"], ["birth/+"])
        pump(link, lambda: link.listening_since_ns)
        assert link.traffic.faults["subscription_refused"]
        assert not link.problems()


@pytest.mark.parametrize(("granted_s", "warns"), [(7200, True), (7 * 86_400, False)])
def test_a_session_that_is_shorter_than_was_asked_for_draws_a_warning(mosquitto, caplog, granted_s, warns):
    with Proxy(mosquitto(), grants=b"\x11" + granted_s.to_bytes(4)) as proxy, open_link(proxy.url) as link:
        become_ready(link)
    assert (f"keeps kalmq's session for {granted_s} s, not the 604800 s" in caplog.text) == warns
