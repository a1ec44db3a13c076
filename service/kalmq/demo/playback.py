"""Publishes simulated traffic to a broker as it falls due."""

import math
import secrets
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from kalmq.config.service import LimitsConfig, MqttConfig
from kalmq.tools.simulate.traffic import Sent, Traffic
from kalmq.transport.link import Link

_LOOKAHEAD_S = 1.0
_TURN_S = 0.1
_DRAIN_S = 5.0


@contextmanager
def connected(mqtt: MqttConfig, subscriptions: Sequence[str] = (), patience: float = 30.0) -> Iterator[Link]:
    """A link with the daemon's settings, but without its session. Raises `ConnectionError`."""
    client_id = f"{mqtt.client_id}-simulate-{secrets.token_hex(3)}"
    own = mqtt.model_copy(update={"client_id": client_id, "session_expiry": 0.0, "status_topic": None})
    link = Link(own, LimitsConfig(), subscriptions)
    try:
        deadline = time.monotonic() + patience
        while problems := link.problems():
            if time.monotonic() > deadline:
                raise ConnectionError(problems[0])
            link.turn(_TURN_S)
        yield link
    finally:
        link.close()


def play(traffic: Traffic, link: Link, duration: float = math.inf) -> Iterator[list[Sent]]:
    """Yields what each turn of the link published, at least ten times a second.

    What is still held up when the duration ends is published at once.
    """
    # Paced by the monotonic clock, so that a step of the wall clock causes neither a flood nor a pause.
    origin = time.monotonic() - (time.time_ns() - traffic.start_ns) / 1e9
    drawn = 0.0
    waiting: deque[Sent] = deque()
    while drawn < duration or waiting:
        elapsed = time.monotonic() - origin
        if drawn < min(duration, elapsed + _LOOKAHEAD_S) and len(waiting) < link.outbox.limits.queue_messages:
            drawn = min(duration, drawn + _LOOKAHEAD_S)
            waiting += traffic.advance(drawn)
        now_ns = traffic.start_ns + round(elapsed * 1e9)
        due = []
        while waiting and waiting[0].received <= now_ns and not link.outbox.full:
            due.append(waiting.popleft())
        _publish(link, due)
        soon = waiting and not link.outbox.full
        link.turn(min(_TURN_S, (waiting[0].received - now_ns) / 1e9) if soon else _TURN_S)
        yield due
    _publish(link, rest := traffic.finish())
    yield rest
    deadline, left = time.monotonic() + _DRAIN_S, len(link.outbox)
    while not link.delivered:
        if len(link.outbox) < left:
            deadline, left = time.monotonic() + _DRAIN_S, len(link.outbox)
        if time.monotonic() > deadline:
            raise ConnectionError(" ".join(["The broker did not take every message.", *link.problems()]))
        link.turn(_TURN_S)


def _publish(link: Link, messages: list[Sent]) -> None:
    link.outbox.extend([(message.topic, message.payload, 1, False) for message in messages])
    link.flush()
