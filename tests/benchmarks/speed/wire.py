"""The sensors and the consumer: a bare MQTT 5 socket, which leaves the cores to contestant and broker."""

import select
import socket
import struct


def _packet(kind, body):
    size, length = len(body), b""
    while size > 127:
        length, size = length + bytes([size & 127 | 128]), size >> 7
    return bytes([kind]) + length + bytes([size]) + body


def _text(text):
    return struct.pack("!H", len(text)) + text.encode()


def publications(messages):
    """(topic, payload) as packets at QoS 1."""
    return [
        _packet(0x32, _text(topic) + struct.pack("!HB", index % 65535 + 1, 0) + payload)
        for index, (topic, payload) in enumerate(messages)
    ]


class Peer:
    def __init__(self, broker, name, subscription=None):
        self.socket = socket.create_connection((broker.host, broker.port), timeout=120)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._rest = b""
        self._ask(_packet(0x10, _text("MQTT") + b"\x05\x02\x00\x00" + b"\x03\x21\xff\xff" + _text(name)))
        if subscription:
            self._ask(_packet(0x82, b"\x00\x01\x00" + _text(subscription) + b"\x00"))

    def _ask(self, packet):
        self.socket.sendall(packet)
        while not self._read():
            pass

    def _read(self):
        """The bodies of the packets that have come, after waiting for some bytes."""
        chunk = self.socket.recv(1 << 20)
        assert chunk, "the broker closed the connection"
        data, at, bodies = self._rest + chunk, 0, []
        while at + 2 <= len(data):
            size, start = data[at + 1], at + 2
            if size > 127:
                if start == len(data):
                    break
                size, start = size & 127 | data[start] << 7, start + 1
            if start + size > len(data):
                break
            bodies.append(data[start : start + size])
            at = start + size
        self._rest = data[at:]
        return bodies

    def receive(self):
        """(topic, payload) of the messages that have come. They are at QoS 0, with no properties."""
        ends = ((body, 2 + (body[0] << 8 | body[1])) for body in self._read())
        return [(body[2:end], body[end + 1 :]) for body, end in ends]

    def hears_within(self, seconds):
        return bool(select.select([self.socket], [], [], seconds)[0])

    def send_all(self, packets, window=500):
        """Returns once the broker has acknowledged every one."""
        for start in range(0, len(packets), window):
            waiting = len(chunk := packets[start : start + window])
            self.socket.sendall(b"".join(chunk))
            while waiting:
                waiting -= len(self._read())

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.socket.close()
