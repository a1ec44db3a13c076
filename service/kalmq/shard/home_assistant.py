"""What Home Assistant needs beside discovery: a value once it listens, and word of a silent device."""

import time
from collections import deque
from collections.abc import Iterable

from kalmq.config.schema import Config
from kalmq.engine.engine import Engine
from kalmq.payloads.encode.encoder import Encoder
from kalmq.payloads.messages import Messages, Publication

REPEAT_AFTER_S = (2.0, 10.0)
"""It subscribes to a topic only once it has set the entity up, which takes longer on a small computer."""


def birth_topics(config: Config) -> set[str]:
    """Where Home Assistant says that it has started."""
    options = (settings.publish.home_assistant for settings in config.filters.values())
    return {f"{each.prefix}/status" for each in options if each}


def births(messages: Messages, topics: set[str]) -> set[str]:
    if not topics or topics.isdisjoint(messages.topics):
        return set()
    pairs = zip(messages.topics, messages.payloads, strict=True)
    return {topic for topic, payload in pairs if topic in topics and payload == b"online"}


class Presence:
    """For one filter. Without discovery, it never has anything to do."""

    def __init__(self, engine: Engine, encoder: Encoder) -> None:
        self._engine, self._encoder = engine, encoder
        self._options = engine.spec.config.publish.home_assistant
        self._expire_after = self._options and self._options.expire_after
        self._repeats: list[deque[tuple[float, list[str]]]] = [deque() for _ in REPEAT_AFTER_S]
        self._offline: set[str] = set()
        self._reborn = False

    def hear(self, births: set[str]) -> None:
        self._reborn |= self._options is not None and f"{self._options.prefix}/status" in births

    def due(self, now: float) -> list[str]:
        """The devices to announce if they are not, and to publish the newest estimate of."""
        if announced := self._encoder.newly_announced():
            for repeats, delay in zip(self._repeats, REPEAT_AFTER_S, strict=True):
                repeats.append((now + delay, announced))
        devices = []
        for repeats in self._repeats:
            while repeats and repeats[0][0] <= now:
                devices += repeats.popleft()[1]
        if self._reborn:
            self._reborn, devices = False, self._engine.devices
            self._encoder.forget(devices)
        return list(dict.fromkeys(devices))

    def announce(self, devices: list[str]) -> list[Publication]:
        return self._encoder.announce(self._engine.latest(devices).devices)

    def alive(self, devices: list[str]) -> list[str]:
        """An estimate of any other would bring an old value back."""
        if not self._expire_after:
            return devices
        quiet = (time.time_ns() - self._engine.activity(devices)[1]) / 1e9
        return [device for device, age in zip(devices, quiet, strict=True) if age <= self._expire_after]

    def expire(self, devices: list[str]) -> list[Publication]:
        """Home Assistant's own timer starts again with each message, even with one that holds no news."""
        if not self._expire_after:
            return []
        alive = set(self.alive(devices))
        gone = [device for device in devices if device not in alive and device not in self._offline]
        self._offline -= alive
        self._offline.update(gone)
        return self._encoder.offline(gone)

    def forget(self, devices: Iterable[str]) -> None:
        self._offline.difference_update(devices)
        self._encoder.forget(devices)
