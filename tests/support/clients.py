"""Plain paho clients that stand in for sensors and for consumers of estimates."""

import json
import socket
import threading
from collections import deque
from collections.abc import Iterable
from typing import Any, Self

from paho.mqtt.client import CallbackAPIVersion, Client

from tests.support.needs import wait_until


def new_client(login: tuple[str, str] | None = None, client_id: str = "") -> Client:
    """With an id, the session is persistent."""
    client = Client(CallbackAPIVersion.VERSION2, client_id, clean_session=not client_id)
    client.on_socket_open = lambda _, __, sock: sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.reconnect_delay_set(0.1, 0.5)
    if login:
        client.username_pw_set(*login)
    return client


def publish(
    broker: Any,
    messages: Iterable[tuple[str, Any]],
    *,
    qos: int = 1,
    retain: bool = False,
    login: tuple[str, str] | None = None,
) -> None:
    """Return once the broker has them all. A payload that is not bytes or text is sent as JSON."""
    client = new_client(login)
    client.connect(broker.host, broker.port)
    client.loop_start()
    try:
        wait_until(client.is_connected, what="the publisher's connection")
        sent = deque()
        for topic, payload in messages:
            data = payload if isinstance(payload, bytes | str) else json.dumps(payload)
            sent.append(client.publish(topic, data, qos, retain))
            if len(sent) > 1000:
                _await(sent.popleft())
        for message in sent:
            _await(message)
    finally:
        client.disconnect()
        client.loop_stop()


def _await(message: Any) -> None:
    message.wait_for_publish(60)
    assert message.is_published(), "the broker did not acknowledge a message"


class Listener:
    """Collects what is published under a topic filter."""

    def __init__(
        self,
        broker: Any,
        topic: str = "fused/#",
        *,
        login: tuple[str, str] | None = None,
        client_id: str = "",
    ) -> None:
        self.messages: list[tuple[str, bytes]] = []
        self._address = broker.host, broker.port
        self._subscribed = threading.Event()
        self._client = new_client(login, client_id)
        self._client.on_connect = lambda client, *_: client.subscribe(topic, 1)
        self._client.on_subscribe = lambda *_: self._subscribed.set()
        self._client.on_message = lambda _, __, message: self.hear(message.topic, message.payload)

    def hear(self, topic: str, payload: bytes) -> None:
        self.messages.append((topic, payload))

    def wait(self, count: int, timeout: float = 30.0) -> list[tuple[str, bytes]]:
        """The messages so far, once there are at least `count`."""
        wait_until(lambda: len(self.messages) >= count, timeout, f"{count} messages")
        return list(self.messages)

    def json(self, count: int = 0) -> list[Any]:
        """Like `wait`, but the decoded payloads."""
        return [json.loads(payload) for _, payload in self.wait(count)]

    def __enter__(self) -> Self:
        self._client.connect(*self._address)
        self._client.loop_start()
        assert self._subscribed.wait(30), "the listener could not subscribe"
        return self

    def __exit__(self, *exception: object) -> None:
        self._client.disconnect()
        self._client.loop_stop()
