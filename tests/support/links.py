"""Driving a `Link` by hand."""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence

from kalmq.config.service import LimitsConfig, MqttConfig
from kalmq.transport.link import Link


@contextlib.contextmanager
def open_link(
    url: str, subscriptions: Sequence[str] = ("in/#",), limits: dict | None = None, obsolete=(), **settings
) -> Iterator[Link]:
    link = Link(MqttConfig(url=url, **settings), LimitsConfig(**limits or {}), subscriptions, obsolete)
    try:
        yield link
    finally:
        link.close()


def pump(link: Link, until: Callable[[], object], timeout: float = 30.0, through=None) -> None:
    deadline = time.monotonic() + timeout
    while not until():
        assert time.monotonic() < deadline, link.problems()
        (through or link).turn(0.02)


def become_ready(link: Link) -> None:
    pump(link, lambda: not link.problems())


def receive(link: Link, count: int, *, acknowledge: bool = True) -> list[bytes]:
    """The next payloads, taken and acknowledged as they come."""
    payloads: list[bytes] = []
    while len(payloads) < count:
        pump(link, lambda: link.inbox)
        batch = link.inbox.take(count - len(payloads), 1 << 30)
        payloads += batch.messages.payloads
        if acknowledge:
            link.complete(batch, [])
    return payloads


def numbered(count: int, topic: str = "in/a", start: int = 0) -> list[tuple[str, bytes]]:
    return [(topic, b"%d" % number) for number in range(start, start + count)]


def payloads_of(messages: list[tuple[str, bytes]]) -> list[bytes]:
    return [payload for _, payload in messages]
