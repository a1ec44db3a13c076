"""Clearing what the broker retains of a device or a filter. The messages themselves say whose they are."""

import time
from collections.abc import Mapping
from contextlib import closing, suppress
from typing import Any

import msgspec

from kalmq.config.publish import VALUES_TOPIC
from kalmq.config.schema import Config
from kalmq.models.spec import FilterSpec
from kalmq.payloads.encode.discovery import announces
from kalmq.payloads.encode.encoder import Encoder
from kalmq.payloads.topics import TopicPattern, fill_topic
from kalmq.transport.recorder import cannot_listen, visiting

_QUIET_S = 1.5
"""A broker does not say when it has sent all that it retains."""
_LONGEST_S = 60.0


class Owner:
    """One device in some filters, or every device of a filter that is no longer configured."""

    def __init__(self, specs: Mapping[str, FilterSpec], filter_name: str | None, device: str | None) -> None:
        chosen = [spec for spec in specs.values() if filter_name in (None, spec.name, spec.group)]
        self._filters = [filter_name] if filter_name else list({spec.group for spec in chosen})
        self._device = device
        self._topics = {m[0] for spec in chosen if device for m in Encoder(spec).clearing([device])}
        group, _, quantity = (filter_name or "").partition(".")
        levels = (
            {"filter": group}
            | ({"name": quantity} if quantity else {})
            | ({"device": device} if device else {})
        )
        self._values = (
            TopicPattern(fill_topic(VALUES_TOPIC, **levels)) if filter_name and not chosen else None
        )

    def owns(self, topic: str, payload: bytes) -> bool:
        if topic in self._topics or (self._values and self._values.match(topic) is not None):
            return True
        with suppress(ValueError, RecursionError):
            document = msgspec.json.decode(payload)
            devices = (
                [_device_of(document, name) for name in self._filters] if isinstance(document, dict) else []
            )
            return any(device is not None and self._device in (None, device) for device in devices)
        return False


def _device_of(document: dict[str, Any], name: str) -> Any:
    """Of an estimate, a verdict or an entity, if it is that filter's."""
    if {"filter", "device", "time"} <= document.keys() and document.keys() & {"seq", "verdict"}:
        return (
            document["device"]
            if name in (document["filter"], str(document["filter"]).rpartition(".")[0])
            else None
        )
    return announces(document, name)


def clear_retained(config: Config, owner: Owner) -> int | None:
    """Returns how many messages were cleared, or None if the broker did not let it happen."""
    with closing(visiting(config.mqtt, config.limits, ["#"])) as link:
        topics, last, end = set(), time.monotonic(), time.monotonic() + _LONGEST_S
        while (now := time.monotonic()) < last + _QUIET_S:
            link.turn(0.05)
            batch = link.inbox.take(len(link.inbox), 1 << 62)
            link.complete(batch, [])
            messages = batch.messages
            rows = zip(messages.topics, messages.payloads, messages.retained, strict=True)
            topics |= {topic for topic, payload, retained in rows if retained and owner.owns(topic, payload)}
            if any(messages.retained) or not link.listening_since_ns:
                last = now
            if cannot_listen(link) or now > end:
                return None
        link.stop_intake()
        link.outbox.extend([(topic, b"", 1, True) for topic in sorted(topics)])
        while link.outbox and time.monotonic() < end + _LONGEST_S:
            link.turn(0.05)
        return len(topics) if link.delivered else None
