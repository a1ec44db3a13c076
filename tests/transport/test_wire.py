import ast
import hashlib
import inspect
import itertools
import random
import socket
import textwrap

import pytest
from paho.mqtt import client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from kalmq.config.service import LimitsConfig
from kalmq.transport.queues import Inbox
from kalmq.transport.wire import BufferedClient

RELIED_ON = (
    "_packet_queue _packet_read _packet_write _packet_handle _sock_recv _sock_send _sock_close "
    "_send_publish _send_puback _send_command_with_mid _mid_generate _check_keepalive _create_socket "
    "loop_misc reconnect ack"
)
REVIEWED = "dcb099e4240ffbbc"


def test_the_parts_of_paho_that_the_hook_relies_on_are_unchanged():
    """If this fails, read what changed in paho, adapt wire.py, and only then renew the digest."""
    parts = [getattr(paho.Client, name) for name in RELIED_ON.split()] + [paho._WebsocketWrapper]
    words = []
    for part in parts:
        tree = ast.parse(textwrap.dedent(inspect.getsource(part)))
        nodes = sorted(
            (n for n in ast.walk(tree) if isinstance(n, ast.Attribute)),
            key=lambda n: (n.lineno, n.end_col_offset),
        )
        words += [node.attr for node in nodes] + list(inspect.signature(part).parameters)
    assert hashlib.sha256(" ".join(words).encode()).hexdigest()[:16] == REVIEWED


def encoded_by_plain_paho(protocol, messages):
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=protocol)
    client.max_inflight_messages_set(0)
    client.on_socket_register_write = lambda *_: None
    client._sock = socket.socket()
    for message in messages:
        client.publish(*message)
    return b"".join(packet["packet"] for packet in client._out_packet)


def feed(protocol, data, cuts, **limits):
    client = BufferedClient(Inbox(LimitsConfig(**limits)), protocol=protocol)
    edges = [0, *sorted(cuts), len(data)]
    for start, end in itertools.pairwise(edges):
        client._feed(data[start:end])
    return client


@pytest.mark.parametrize("protocol", [paho.MQTTv311, paho.MQTTv5])
@pytest.mark.parametrize("seed", range(5))
def test_packets_that_paho_wrote_are_read_back_wherever_the_stream_is_cut(protocol, seed):
    rng = random.Random(seed)
    messages = []
    for _ in range(60):
        properties = None
        if protocol == paho.MQTTv5 and rng.random() < 0.5:
            properties = Properties(PacketTypes.PUBLISH)
            properties.UserProperty = ("key", "v" * rng.choice([1, 200]))
        payload = rng.randbytes(rng.choice([0, 1, 100, 120, 130, 16380, 20000]))
        topic = "é/" + "t" * rng.choice([1, 300])
        messages.append((topic, payload, rng.randrange(2), rng.random() < 0.3, properties))
    data = encoded_by_plain_paho(protocol, messages)
    cuts = range(1, 30_000) if seed == 0 else rng.sample(range(len(data)), 3000)

    inbox = feed(protocol, data, cuts).inbox

    assert list(zip(inbox.topics, inbox.payloads, inbox.retained, strict=True)) == [
        (m[0], m[1], m[3]) for m in messages
    ]
    assert inbox.packet_ids == [number if m[2] else 0 for number, m in enumerate(messages, 1)]


def test_a_huge_payload_is_skipped_without_being_held_and_is_still_acknowledged():
    data = encoded_by_plain_paho(paho.MQTTv5, [("big", b"x" * 3_000_000, 1), ("small", b"1", 1)])
    inbox = feed(paho.MQTTv5, data, range(65536, len(data), 65536), payload_bytes=1000).inbox
    assert inbox.topics == ["big", "small"]
    assert [len(payload) for payload in inbox.payloads] == [1001, 1]
    assert inbox.packet_ids == [1, 2]


def test_pubacks_give_their_id_and_reason():
    client = feed(
        paho.MQTTv5, b"\x40\x02\x01\x02" + b"\x40\x03\x00\x07\x87" + b"\x40\x04\x00\x08\x10\x00", [5]
    )
    assert client.confirmed == [(258, 0), (7, 0x87), (8, 0x10)]


@pytest.mark.parametrize(
    "data", [b"\x30\xff\xff\xff\xff\x01", b"\x32\x03\x00\x09a", b"HTTP/1.1 400 " + b"x" * 200]
)
def test_what_is_not_mqtt_ends_the_connection(data):
    with pytest.raises(ConnectionAbortedError):
        feed(paho.MQTTv311, data, [])


def test_many_packets_leave_in_one_write():
    client = BufferedClient(Inbox(LimitsConfig()), protocol=paho.MQTTv5)
    client._sock, peer = socket.socketpair(type=socket.SOCK_DGRAM)
    with peer:
        messages = [("a/b", b"%d" % number, 1, False) for number in range(100)]
        for topic, *rest in messages:
            client.write_publish(topic.encode(), *rest, client.next_packet_id())
        client.flush()
        assert peer.recv(65536) == encoded_by_plain_paho(paho.MQTTv5, messages)


@pytest.mark.parametrize("protocol", [paho.MQTTv311, paho.MQTTv5])
def test_what_is_written_in_blocks_is_byte_for_byte_what_paho_writes(protocol):
    client = BufferedClient(Inbox(LimitsConfig()), protocol=protocol)
    client._sock = socket.socket()
    sizes = [0, *range(115, 130), *range(16370, 16390)]
    messages = [("é/b", bytes(size), qos, size % 3 == 0) for size in sizes for qos in (0, 1)]
    for topic, *rest in messages:
        client.write_publish(topic.encode(), *rest, client.next_packet_id())
    assert client.unsent == encoded_by_plain_paho(protocol, messages)

    client.unsent.clear()
    client.write_acknowledgements([1, 0, 65535])
    in_one_block = bytes(client.unsent)
    client.ack(1, 1)
    client.ack(65535, 1)
    assert client.unsent == 2 * in_one_block


def test_packet_ids_skip_zero_and_are_shared_with_pahos_own_requests():
    client = BufferedClient(Inbox(LimitsConfig()))
    client._last_mid = 65533
    assert [client.next_packet_id(), client._mid_generate(), client.next_packet_id()] == [65534, 65535, 1]
