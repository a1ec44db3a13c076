"""paho with its socket buffered. This is the only file that touches paho's private names.

Left alone, paho makes three system calls to read a packet and one to write it, and for every PUBLISH and
PUBACK builds a condition variable and, under MQTT 5, tables of all properties. Here the socket is read and
written in blocks, and those two packets are sliced out of a block and joined into one. paho still opens the
connection, with TLS and WebSockets, reads and writes every other packet, and keeps the link alive.

pyproject.toml bounds paho's version, and tests/transport/test_wire.py fails if the code relied on changes.
"""

import contextlib
import socket
import struct
import time
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from kalmq.transport.queues import Inbox

_BLOCK = 1 << 16
_HEADER_ROOM = 1 << 17
"""For the topic and the properties, beside the largest payload."""
_QUICKACK = getattr(socket, "TCP_QUICKACK", None)
_SUCCESS = MQTTErrorCode.MQTT_ERR_SUCCESS
_PUBLISH, _PUBACK = 0x30, 0x40
_short_head = struct.Struct("!BBH").pack
_long_head = struct.Struct("!BBBH").pack


class BufferedClient(paho.Client):
    """Serves one connection, from one thread at a time. A broken one raises `OSError`."""

    def __init__(self, inbox: Inbox, **options: Any) -> None:
        super().__init__(CallbackAPIVersion.VERSION2, manual_ack=True, reconnect_on_failure=False, **options)
        self.inbox = inbox
        self.confirmed: list[tuple[int, int]] = []
        """The packet id and reason code of each PUBACK read, for the owner to clear."""
        self.unsent = bytearray()
        self._offered = 0
        self._parts: list[bytes] = []
        self._missing = 0
        self._skipping = 0
        self._no_properties = b"\0" if self._protocol == paho.MQTTv5 else b""

    @property
    def encrypted(self) -> bool:
        return self._ssl

    @property
    def holds_input(self) -> bool:
        """TLS has decrypted bytes that `select` cannot see."""
        return self._sock is not None and self._sock.pending() > 0  # type: ignore[attr-defined]

    def write_publish(self, topic: bytes, payload: bytes, qos: int, retain: bool, packet_id: int) -> None:
        """Buffer a PUBLISH. paho keeps no copy, so sending it again is up to the caller."""
        middle = packet_id.to_bytes(2) + self._no_properties if qos else self._no_properties
        length = 2 + len(topic) + len(middle) + len(payload)
        if length < 1 << 7:
            head = _short_head(_PUBLISH | qos << 1 | retain, length, len(topic))
        elif length < 1 << 14:
            head = _long_head(_PUBLISH | qos << 1 | retain, length & 127 | 128, length >> 7, len(topic))
        else:
            self._send_publish(packet_id, topic, payload, qos, retain)
            return
        self.unsent += b"".join((head, topic, middle, payload))

    def write_acknowledgements(self, packet_ids: list[int]) -> None:
        """Buffer a PUBACK for each id but 0."""
        for number in filter(None, packet_ids):
            self.unsent += _short_head(_PUBACK, 2, number)

    def next_packet_id(self) -> int:
        """From paho's own counter, without its lock."""
        number = self._last_mid = self._last_mid % 0xFFFF + 1
        return number

    def flush(self) -> None:
        """Write as much as the socket takes."""
        unsent = self.unsent
        while unsent:
            # After a partial write, TLS and WebSockets must be offered the same bytes again.
            self._offered = self._offered or min(len(unsent), _BLOCK)
            try:
                written = self._sock_send(unsent[: self._offered])
            except BlockingIOError:
                return
            if not written:
                return
            del unsent[:written]
            self._offered -= written
            self._last_msg_out = time.monotonic()

    def receive(self) -> bool:
        """Read one block, which counts as alive. Returns whether the socket may hold more."""
        try:
            block = self._sock_recv(_BLOCK)
        except BlockingIOError:
            return False
        if not block:
            raise ConnectionResetError("the broker closed the connection")
        self._last_bytes_received, self._ping_t = time.monotonic(), 0.0
        try:
            self._feed(block)
        finally:
            self.inbox.stamp()
        return self._sock is not None and (len(block) == _BLOCK or self._ssl or self._transport != "tcp")

    def count_as_alive(self) -> None:
        """Any input answers a ping, since the PINGRESP may be far back in a backlog."""
        self._last_bytes_received = time.monotonic()
        self._ping_t = 0.0

    def hurry_peer(self) -> None:
        """Acknowledge at TCP level now. A broker without TCP_NODELAY would hold its next packet for 40 ms."""
        if _QUICKACK is not None and self._sock is not None:
            try:  # noqa: SIM105
                self.tcp_socket().setsockopt(socket.IPPROTO_TCP, _QUICKACK, 1)
            except OSError:
                pass

    def tcp_socket(self) -> Any:
        return getattr(self._sock, "_socket", self._sock)

    def abort(self) -> None:
        """Close the socket without a DISCONNECT."""
        with contextlib.suppress(OSError):
            self._sock_close()

    def _packet_queue(
        self, command: int, packet: bytes | bytearray, mid: int, qos: int, info: Any = None
    ) -> MQTTErrorCode:
        self.unsent += packet
        return _SUCCESS

    def _feed(self, block: bytes) -> None:
        if self._skipping:
            skipped = min(self._skipping, len(block))
            self._skipping -= skipped
            block = block[skipped:]
        if self._parts:
            self._parts.append(block)
            self._missing -= len(block)
            if self._missing > 0:
                return
            block = b"".join(self._parts)
            self._parts = []
        try:
            rest = block[self._split(block) :]
        except IndexError:
            raise ConnectionAbortedError("the broker sent a malformed packet") from None
        if rest:
            self._parts = [rest]

    def _split(self, data: bytes) -> int:
        """Handle the whole packets in `data`, and return where the first partial one starts."""
        inbox = self.inbox
        has_properties = self._no_properties
        longest = inbox.limits.payload_bytes + _HEADER_ROOM
        size = len(data)
        at = 0
        self._missing = 0
        while at + 1 < size:
            command, length, start = data[at], data[at + 1], at + 2
            if length > 127:
                length, start = _varint(data, at + 1)
            end = start + length
            if end > size:
                is_message = command & 0xF4 == _PUBLISH
                if length > longest and not is_message:
                    raise IndexError
                if start + longest > size or not is_message:
                    self._missing = min(end, start + longest) - size
                    break
                self._skipping = end - size
            if command & 0xF4 == _PUBLISH:  # At QoS 0 or 1.
                body = start + 2 + (data[start] << 8 | data[start + 1])
                topic = data[start + 2 : body].decode("utf-8", "replace")
                packet_id = 0
                if command & 2:
                    packet_id = data[body] << 8 | data[body + 1]
                    body += 2
                if has_properties:
                    body = sum(_varint(data, body)) if data[body] else body + 1
                if body > end:
                    raise IndexError
                # Of a payload too large to keep, only that fact is needed.
                inbox.payloads.append(
                    data[body:end] if end <= size else bytes(inbox.limits.payload_bytes + 1)
                )
                inbox.topics.append(topic)
                inbox.retained.append(command & 1 == 1)
                inbox.packet_ids.append(packet_id)
            elif command == _PUBACK:
                self.confirmed.append(
                    (data[start] << 8 | data[start + 1], data[start + 2] if length > 2 else 0)
                )
            elif not self._hand_to_paho(command, data[start:end]):
                return size
            at = end
        return at

    def _hand_to_paho(self, command: int, body: bytes) -> bool:
        """Returns whether the connection is still open."""
        self._in_packet["command"] = command
        self._in_packet["packet"] = bytearray(body)
        try:
            code = self._packet_handle()
        except Exception as error:
            raise ConnectionAbortedError(
                f"a packet from the broker could not be handled: {error!r}"
            ) from error
        if code != _SUCCESS:
            raise ConnectionAbortedError("the answer is not valid MQTT")
        return self._sock is not None


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """A variable byte integer, and the index after it. One that is cut short ends past the data."""
    value = 0
    for place, byte in enumerate(data[at : at + 4]):
        value |= (byte & 127) << 7 * place
        if byte < 128:
            return value, at + place + 1
    if at + 4 <= len(data):
        raise IndexError
    return 0, len(data) + 1
