"""A stricter MQTT 5 broker than Mosquitto can be made into: a proxy in front of one."""

import contextlib
import socket
import threading
from collections.abc import Callable, Iterator
from typing import Self

CONNACK, PUBLISH, PUBACK, SUBSCRIBE, DISCONNECT = 0x20, 0x30, 0x40, 0x80, 0xE0


class Proxy:
    """`judge` is given the topic of each QoS 1 publish. It returns None, or a packet type and a reason code.

    `grants` are further properties for CONNACK, as bytes.
    """

    def __init__(self, broker, judge: Callable[[str], tuple[int, int] | None] = lambda _: None, grants=b""):
        self._broker, self._judge, self._grants = broker, judge, grants
        self._server = socket.create_server(("127.0.0.1", 0))
        self.url = f"mqtt://127.0.0.1:{self._server.getsockname()[1]}"
        self.offered = self.refused = self.subscriptions = 0

    def __enter__(self) -> Self:
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                client = self._server.accept()[0]
                broker = socket.create_connection((self._broker.host, self._broker.port))
                lock = threading.Lock()
                for relay in (self._up, self._down):
                    threading.Thread(target=relay, args=(client, broker, lock), daemon=True).start()

    def _up(self, client, broker, lock) -> None:
        with client, broker, contextlib.suppress(OSError):
            for head, body in _packets(client):
                self.subscriptions += head & 0xF0 == SUBSCRIBE
                answer, end = None, 2 + int.from_bytes(body[:2])
                if head & 0xF6 == PUBLISH | 2:
                    self.offered += 1
                    answer = self._judge(body[2:end].decode())
                if answer is None:
                    broker.sendall(_packet(head, body))
                    continue
                self.refused += 1
                kind, code = answer
                with lock:
                    client.sendall(_packet(kind, body[end : end + 2] * (kind == PUBACK) + bytes([code])))
            broker.shutdown(socket.SHUT_RDWR)

    def _down(self, client, broker, lock) -> None:
        with contextlib.suppress(OSError):
            for head, body in _packets(broker):
                if head == CONNACK:
                    body = body[:2] + bytes([body[2] + len(self._grants)]) + body[3:] + self._grants
                with lock:
                    client.sendall(_packet(head, body))
            client.shutdown(socket.SHUT_RDWR)


def _packets(peer: socket.socket) -> Iterator[tuple[int, bytes]]:
    peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with peer.makefile("rb") as stream:
        while head := stream.read(1):
            length = shift = 0
            while (byte := int.from_bytes(stream.read(1))) > 127:
                length, shift = length | (byte & 127) << shift, shift + 7
            yield head[0], stream.read(length | byte << shift)


def _packet(head: int, body: bytes) -> bytes:
    prefix, length = [head], len(body)
    while length > 127:
        prefix.append(length & 127 | 128)
        length >>= 7
    return bytes([*prefix, length]) + body
