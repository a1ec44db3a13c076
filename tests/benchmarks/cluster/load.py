"""A fleet that reports once a second, published so cheaply that it leaves the cores to what is measured."""

import socket
import threading
import time

import numpy as np

_CONNECT = b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00"


class Fleet:
    """Carts that follow the model of `tests.support.carts`. Each message is a fix, at QoS 1."""

    def __init__(self, port: int, devices: int, start: float) -> None:
        self.devices = devices
        self.sent = 0
        self.time = start
        self._rng = np.random.default_rng(0)
        self._position = self._rng.normal(0, 50, (devices, 2))
        self._velocity = self._rng.normal(0, 1, (devices, 2))
        topics = (f"carts/cart-{number}/fix".encode() for number in range(devices))
        self._heads = [len(t).to_bytes(2) + t + (n % 65535 + 1).to_bytes(2) for n, t in enumerate(topics)]
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.sendall(_CONNECT)
        threading.Thread(target=self._discard_acknowledgements, daemon=True).start()

    def publish_second(self, steps: int = 1, start: float | None = None) -> None:
        """One message from each cart: at once, or in steps over the second from a monotonic time."""
        packets = self._next_second()
        for step in range(steps):
            if start is not None:
                time.sleep(max(start + (step + 1) / steps - time.monotonic(), 0))
            self._socket.sendall(
                b"".join(packets[step * self.devices // steps : (step + 1) * self.devices // steps])
            )
        self.sent += self.devices

    def close(self) -> None:
        self._socket.shutdown(socket.SHUT_RDWR)

    def _next_second(self) -> list[bytes]:
        kick, bend, error = self._rng.normal(0, 1, (3, self.devices, 2))
        self._position += self._velocity + 0.3 * (kick / 2 + bend / 12**0.5)
        self._velocity += 0.3 * kick
        packets = []
        for number, (x, y) in enumerate((self._position + 0.5 * error).tolist()):
            stamp = self.time + number / self.devices
            body = self._heads[number] + b'{"ts":%.3f,"x":%.2f,"y":%.2f}' % (stamp, x, y)
            packets.append(bytes((0x32, len(body))) + body)
        self.time += 1
        return packets

    def _discard_acknowledgements(self) -> None:
        with self._socket:
            while self._socket.recv(1 << 16):
                pass
