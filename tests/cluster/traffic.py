"""A stream of readings that goes on through a test's faults, and the check of what became of it."""

import json
import random
import threading
import time
from pathlib import Path
from typing import Any, Self

from tests.benchmarks.durability.common import TOLERANCE, Consumer, replayed
from tests.support.carts import Message, carts, drive
from tests.support.clients import new_client
from tests.support.needs import wait_until

DEVICES = 40
PER_SECOND = 400
"""Five times the pace of the stamps, so that an outage of 12 s outlasts `lateness`."""

CONFIG = carts()
# A filter soon forgets a lost reading. The estimate of a constant never does.
CONFIG["filters"]["carts"]["model"]["states"]["mass"] = {"initial": 100, "initial_std": 10}
for _sensor in CONFIG["filters"]["carts"]["sensors"].values():
    _sensor["fields"]["mass"] = {"measures": "mass", "std": 1}


def weighed(messages: list[Message]) -> list[Message]:
    rng = random.Random(0)
    return [(topic, payload[:-1] + b', "mass": %r}' % rng.gauss(100, 1)) for topic, payload in messages]


class Traffic:
    def __init__(self, broker: Any, directory: Path) -> None:
        self.consumer = Consumer(broker)
        self.sent = 0
        self._broker = broker
        self._messages = weighed(drive(DEVICES, 3000, outliers=0.005))
        self._config = directory / "replay.yaml"
        self._config.write_text(json.dumps(CONFIG))
        self._sensors = new_client(client_id="sensors")
        self._confirmed: list[None] = []
        self._sensors.on_publish = lambda *_: self._confirmed.append(None)
        self._flowing = threading.Event()
        self._thread: threading.Thread | None = None

    def __enter__(self) -> Self:
        self.consumer.__enter__()
        self._sensors.connect(self._broker.host, self._broker.port)
        self._sensors.loop_start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._halt()
        self._sensors.disconnect()
        self._sensors.loop_stop()
        self.consumer.__exit__()

    def send(self, count: int) -> None:
        """The next messages, at once."""
        for topic, payload in self._messages[self.sent : self.sent + count]:
            self._sensors.publish(topic, payload, 1)
            self.sent += 1

    def flow(self) -> None:
        def run() -> None:
            while self._flowing.is_set():
                self.send(PER_SECOND // 20)
                time.sleep(0.05)

        self._flowing.set()
        self._thread = threading.Thread(target=run)
        self._thread.start()

    def pause(self) -> None:
        """Returns once the broker has all that was sent."""
        self._halt()
        wait_until(lambda: len(self._confirmed) >= self.sent, 120, "the broker to take the stream")

    def wait_caught_up(self) -> None:
        """Until every device has an estimate as new as the stream is now."""
        recent = self._messages[max(self.sent - DEVICES, 0) : max(self.sent, DEVICES)]
        stamp = max(json.loads(payload)["ts"] for _, payload in recent)

        def caught_up() -> bool:
            newest = list(self.consumer.newest.values())
            return len(newest) == DEVICES and min(estimate["time"] for estimate in newest) >= stamp

        wait_until(caught_up, 180, "fresh estimates of every device")

    def expected(self, without: int | None = None) -> dict[str, dict[str, Any]]:
        messages = [message for index, message in enumerate(self._messages[: self.sent]) if index != without]
        return replayed(self._config, messages)

    def check(self) -> float:
        """End the stream, and compare the final estimates with `kalmq replay`. Returns the difference."""
        self.pause()
        assert self.sent < len(self._messages), "the stream ran out before the test's end"
        difference = self.consumer.settle(self.expected(), timeout=60)
        assert difference <= TOLERANCE
        assert self.consumer.contradictions == 0
        return difference

    def _halt(self) -> None:
        self._flowing.clear()
        if self._thread:
            self._thread.join()
