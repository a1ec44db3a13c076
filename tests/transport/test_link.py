"""The link against real brokers."""

import json
import signal
import socket
import threading
from pathlib import Path

import pytest

from kalmq.transport.embedded import EmbeddedBroker
from tests.support.brokers import Mosquitto
from tests.support.clients import Listener, new_client, publish
from tests.support.links import become_ready, numbered, open_link, payloads_of, pump, receive
from tests.support.needs import require, require_program


def outgoing(count, topic="out/a", size=0):
    return [(topic, (b"%d" % number).ljust(size), 1, False) for number in range(count)]


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_unacknowledged_and_queued_messages_wait_for_the_next_process(mosquitto, protocol):
    broker = mosquitto()
    with open_link(broker.url, protocol=protocol) as link:
        become_ready(link)
        publish(broker, numbered(10))
        receive(link, 4)
        receive(link, 6, acknowledge=False)
    publish(broker, numbered(5, start=10))
    with open_link(broker.url, protocol=protocol) as link:
        assert receive(link, 11) == payloads_of(numbered(11, start=4))


def test_arrival_times_are_distinct_whole_microseconds(broker):
    with open_link(broker.url) as link:
        become_ready(link)
        publish(broker, numbered(15), qos=0)
        pump(link, lambda: len(link.inbox) == 15)
        received = link.inbox.take(15, 1 << 20).messages.received
    assert received == sorted(set(received))
    assert all(time % 1000 == 0 for time in received)


def test_a_broker_without_mqtt5_is_spoken_to_in_311(caplog):
    caplog.set_level("INFO", "kalmq")
    with EmbeddedBroker() as broker, open_link(broker.url) as link:
        become_ready(link)
        publish(broker, numbered(3))
        assert receive(link, 3) == [b"0", b"1", b"2"]
        assert not link.traffic.faults
    assert "with MQTT 3.1.1" in caplog.text


def test_a_broker_that_hangs_up_on_mqtt5_is_asked_in_311():
    versions = []

    def serve():
        while 4 not in versions:
            with server.accept()[0] as peer:
                versions.append(peer.recv(1000)[8])

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        with open_link(f"mqtt://127.0.0.1:{server.getsockname()[1]}") as link:
            pump(link, lambda: 4 in versions)
    assert versions == [5, 5, 4]


def test_the_embedded_broker_says_when_its_port_is_taken():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(OSError, match="choose a port"):
        EmbeddedBroker(taken.getsockname()[1]).start()


def test_a_broker_that_is_down_at_start_is_reported_and_waited_for(tmp_path, caplog):
    require_program("mosquitto")
    broker = Mosquitto(tmp_path)
    with open_link(broker.url) as link:
        pump(link, lambda: link.traffic.faults["unreachable"] >= 3)
        assert "Connection refused" in link.problems()[0]
        assert caplog.text.count("Cannot connect") == 1
        with broker:
            become_ready(link)


def test_after_a_restart_it_subscribes_again_and_sends_what_was_unconfirmed(mosquitto, caplog):
    broker = mosquitto()
    with open_link(broker.url) as link:
        become_ready(link)
        broker.stop()
        link.outbox.extend([("out/a", b"kept", 1, True)])
        pump(link, link.problems)
        broker.start()
        pump(link, lambda: link.delivered and not link.problems())
        publish(broker, numbered(1))
        assert receive(link, 1) == [b"0"]
        assert link.traffic.faults["session_lost"] == 1
    with Listener(broker, "out/#") as heard:
        assert heard.wait(1) == [("out/a", b"kept")]
    assert "Turn on its persistence" in caplog.text


def test_an_acknowledgement_from_an_earlier_connection_is_not_sent(mosquitto):
    broker = mosquitto(persistent=True)
    with open_link(broker.url) as link:
        become_ready(link)
        publish(broker, numbered(1))
        pump(link, lambda: link.inbox)
        stale = link.inbox.take(1, 100)
        broker.restart()
        pump(link, lambda: link.inbox)
        link.complete(stale, [])
    with open_link(broker.url) as link:
        assert receive(link, 1) == [b"0"]


def test_a_silent_broker_is_given_up_and_found_again(mosquitto):
    broker = mosquitto()
    with open_link(broker.url, keepalive=1) as link:
        become_ready(link)
        pump(link, lambda: link.delivered)
        broker.process.send_signal(signal.SIGSTOP)
        pump(link, link.problems)
        assert link.traffic.faults["timeout"] == 1
        broker.process.send_signal(signal.SIGCONT)
        become_ready(link)


def test_a_clashing_client_id_is_named_and_keeps_the_link_unready_until_it_ends(mosquitto, caplog):
    broker = mosquitto()
    rival = new_client(client_id="kalmq")
    with open_link(broker.url) as link:
        become_ready(link)
        rival.connect(broker.host, broker.port)
        rival.loop_start()
        pump(link, lambda: link.traffic.faults["client_id_clash"])
        pump(link, lambda: link.connected)
        assert "mqtt.client_id" in link.problems()[-1]
        rival.disconnect()
        rival.loop_stop()
        become_ready(link)
    assert "mqtt.client_id" in caplog.text


def test_subscriptions_that_are_no_longer_wanted_are_ended(mosquitto):
    broker = mosquitto()
    with open_link(broker.url, ["in/old", "in/kept"]) as link:
        become_ready(link)
    with open_link(broker.url, ["in/kept"], obsolete=["in/old", "in/kept"]) as link:
        pump(link, lambda: not link.obsolete)
        publish(broker, [("in/old", "old"), ("in/kept", "kept")])
        assert receive(link, 1) == [b"kept"]


@pytest.mark.slow
def test_a_refused_subscription_shows_and_heals(mosquitto, tmp_path, caplog):
    plugin = next(Path("/usr/lib").glob("*/mosquitto_dynamic_security.so"), None)
    require(plugin, "Mosquitto's dynamic security plugin")
    control = {"acltype": "publishClientSend", "topic": "$CONTROL/#", "allow": True}
    rules = {
        "defaultACLAccess": {"publishClientSend": True, "publishClientReceive": True, "subscribe": False},
        "roles": [{"rolename": "all", "acls": [control]}],
        "groups": [{"groupname": "all", "roles": [{"rolename": "all"}]}],
        "anonymousGroup": "all",
    }
    (tmp_path / "rules.json").write_text(json.dumps(rules))
    broker = mosquitto(f"plugin {plugin}\nplugin_opt_config_file {tmp_path}/rules.json")
    with open_link(broker.url) as link:
        pump(link, lambda: link.traffic.faults["subscription_refused"])
        assert link.problems() == ['Subscription "in/#": Not authorized.']
        allow = {"command": "setDefaultACLAccess", "acls": [{"acltype": "subscribe", "allow": True}]}
        publish(broker, [("$CONTROL/dynamic-security/v1", {"commands": [allow]})])
        become_ready(link)
        assert link.traffic.connections == 1
    assert "refused the subscription" in caplog.text


def test_a_refused_publish_shows_and_the_newest_arrives_once_allowed(mosquitto, tmp_path, caplog):
    rules = tmp_path / "acl"
    rules.write_text("topic readwrite in/#\ntopic readwrite kalmq/#\ntopic read out/#\n")
    broker = mosquitto(f"acl_file {rules}")
    with open_link(broker.url) as link, Listener(broker, "out/#") as heard:
        become_ready(link)
        link.outbox.extend(outgoing(50))
        pump(link, lambda: not link.outbox)
        assert "refuses to publish on 1 topics" in link.problems()[0]
        assert not link.delivered
        rules.write_text("topic readwrite #\n")
        broker.process.send_signal(signal.SIGHUP)
        become_ready(link)
        assert heard.wait(1) == [("out/a", b"49")]
    assert caplog.text.count('refused to publish on "out/a": Not authorized') == 1


def test_a_message_above_the_brokers_size_limit_is_dropped_and_counted(mosquitto):
    broker = mosquitto("max_packet_size 500")
    with open_link(broker.url) as link, Listener(broker, "out/#") as heard:
        link.outbox.extend(outgoing(1, size=1000) + outgoing(1, "out/b"))
        pump(link, lambda: link.delivered)
        assert heard.wait(1) == [("out/b", b"0")]
        assert (link.traffic.dropped, link.traffic.connections) == ({"too_large": 1}, 1)


def test_a_message_that_makes_a_311_broker_hang_up_does_not_block_the_rest(mosquitto, caplog):
    broker = mosquitto("max_packet_size 500")
    with open_link(broker.url, protocol="3.1.1") as link, Listener(broker, "out/#") as heard:
        link.outbox.extend(outgoing(1, size=1000) + outgoing(1, "out/b"))
        pump(link, lambda: heard.messages)
        assert heard.messages[0] == ("out/b", b"0")
        assert link.problems()
    assert 'hangs up on a message for "out/a"' in caplog.text


def test_the_brokers_window_qos_and_retain_limits_are_kept(mosquitto):
    with open_link(mosquitto("max_inflight_messages 5").url) as link:
        become_ready(link)
        link.outbox.extend(outgoing(100))
        link.flush()
        assert len(link.outbox.in_flight) == 5
    broker = mosquitto("max_qos 0\nretain_available false")
    with open_link(broker.url, status_topic=False) as link:
        link.outbox.extend([("out/a", b"1", 1, True)])
        pump(link, lambda: link.delivered and not link.problems())
        assert link.traffic.connections == 1


@pytest.mark.slow
def test_a_flood_beyond_both_queues_stays_bounded_and_loses_nothing(mosquitto):
    """An echo that can only publish slowly. Mosquitto before 2.0.13 sends far more than it was allowed to."""
    broker, count, limit = mosquitto("max_inflight_messages 2"), 6000, 200
    sent = [(topic, payload.ljust(400)) for topic, payload in numbered(count)]
    with open_link(broker.url) as link:
        become_ready(link)
    publish(broker, sent)
    with open_link(broker.url, limits={"queue_messages": limit}) as link, Listener(broker, "out/#") as heard:
        longest = 0

        def echo():
            nonlocal longest
            longest = max(longest, len(link.inbox), len(link.outbox))
            if link.inbox and not link.outbox.full:
                batch = link.inbox.take(100, 1 << 20)
                link.complete(batch, [("out/a", payload, 1, False) for payload in batch.messages.payloads])
            return len(heard.messages) >= count

        pump(link, echo, 60)
    assert payloads_of(heard.messages) == payloads_of(sent)
    assert longest < limit + 700


def test_the_status_topic_tells_of_a_crash(mosquitto):
    broker = mosquitto()
    with Listener(broker, "kalmq/kalmq/status") as heard, open_link(broker.url) as link:
        pump(link, lambda: heard.messages)
        link._connection.client.abort()
        assert payloads_of(heard.wait(2)) == [b"online", b"offline"]


@pytest.mark.parametrize(("keepalive", "rest_s"), [(15, 1.0), (2, 0.2)])
def test_a_calm_link_rests_long_but_never_on_what_it_could_send(broker, keepalive, rest_s):
    with open_link(broker.url, keepalive=keepalive) as link:
        pump(link, lambda: link.listening_since_ns is not None and not link.outbox)
        timeouts = []
        link.waiter.wait = lambda readable, writable, timeout, nap: timeouts.append(timeout)
        link.turn(60)
        link.outbox.extend(outgoing(3))
        link.turn(60)
        assert (timeouts, len(link.outbox.waiting)) == ([rest_s, 0], 0)
