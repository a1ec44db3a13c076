"""A bounded sample of what each topic of a file carries."""

import contextlib
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from kalmq.config.service import LimitsConfig
from kalmq.engine.batch import NO_TIME
from kalmq.files import MessageFile
from kalmq.payloads.formats.codecs import parse_cbor, parse_json, parse_msgpack
from kalmq.payloads.formats.influx import parse_lines
from kalmq.payloads.formats.records import OFFSET, STAMP, Records
from kalmq.payloads.formats.senml import parse_senml
from kalmq.payloads.messages import BadMessage
from kalmq.payloads.paths import flat, path_text
from kalmq.payloads.topics import TopicPattern
from kalmq.tools.draft.announced import Announced, Hint

LIMITS = LimitsConfig(payload_bytes=16 << 20)
"""Zigbee2MQTT's list of devices is one large message."""

_OWN_TOPICS = ("fused/", "smoothed/", "values/", "health/", "rejected/", "kalmq/", "homeassistant/", "$")
MAX_MESSAGES = 200_000
_MAX_PAYLOAD = 1 << 20
_MAX_VALUES = 2_000_000
_BYTES_FOR_A_VALUE = 32
_MAX_TOPICS = 5000
MAX_SAMPLES = 20_000


class Sample(NamedTuple):
    values: dict[str, Any]
    """By path."""
    received: int
    position: int
    """Where the message would be in time if the file's messages were evenly spaced."""


class Message(NamedTuple):
    payload: bytes
    content: Any
    received: int
    position: int


@dataclass
class Topic:
    name: str
    example: bytes
    formats: Counter[str] = field(default_factory=Counter)
    messages: list[Message] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    hints: dict[str, Hint] = field(default_factory=dict)
    """What was announced, by path."""
    device_name: str | None = None
    open_levels: frozenset[int] = frozenset()
    """Those that an announcement leaves open, such as a gateway's. They do not tell the device."""
    each: str | None = None
    """Where its messages hold several readings, once `unfold` has looked."""

    @property
    def paths(self) -> dict[str, None]:
        """Those that were heard or announced, in that order."""
        return dict.fromkeys([*(path for sample in self.samples for path in sample.values), *self.hints])

    @property
    def shape(self) -> tuple[str, str | None]:
        return self.formats.most_common(1)[0][0] if self.formats else "json", self.each


def survey(file: MessageFile, interval_ns: int) -> tuple[dict[str, Topic], Announced]:
    """A topic that was only announced has no samples."""
    topics: dict[str, Topic] = {}
    guesser, announced = _Guesser(), Announced()

    def sample(name: str, payload: bytes, received: int, position: int) -> int:
        if name.startswith(_OWN_TOPICS) or (name not in topics and len(topics) >= _MAX_TOPICS):
            return 0
        topic = topics.setdefault(name, Topic(name, payload))
        if max(len(topic.samples), len(topic.messages)) >= MAX_SAMPLES or len(payload) > _MAX_PAYLOAD:
            return 0
        kind, value = guesser.parse(name, payload)
        documents = _documents(value)
        topic.formats[kind] += bool(documents)
        topic.messages.append(Message(payload, value, received, position))
        topic.samples += [Sample(document, received, position) for document in documents]
        return max(sum(map(len, documents)), len(payload) // _BYTES_FOR_A_VALUE)

    values = 0
    batches = (batch.messages for batch in file)
    messages = (
        row for m in batches for row in zip(m.topics, m.payloads, m.received, m.retained, strict=True)
    )
    for count, (name, payload, received, retained) in enumerate(messages, 1):
        if not announced.hear(name, payload):
            position = count * interval_ns if received == NO_TIME else received
            values += sample(name, payload, NO_TIME if retained else received, position)
        if count >= MAX_MESSAGES or values >= _MAX_VALUES:
            break
    for name, payload in announced.tasmota_messages():
        sample(name, payload, NO_TIME, 0)
    _apply(announced, topics)
    for topic in topics.values():
        units = {path_text([key]): column.unit for key, column in file.units.items() if column.has_units}
        topic.hints |= {path: Hint(unit=unit) for path, unit in units.items()}
    return topics, announced


def _apply(announced: Announced, topics: dict[str, Topic]) -> None:
    heard = list(topics)
    for name in {**announced.fields, **announced.names}:
        levels, matching = name.split("/"), [name] * (name in topics)
        if "+" in levels or "#" in levels:
            try:
                matches = TopicPattern(name).match
            except ValueError:
                continue
            matching = [one for one in heard if matches(one) is not None]
        if not matching and name in announced.fields and "#" not in levels:
            topics[name], matching = Topic(name, b""), [name]
        for topic in map(topics.__getitem__, matching):
            topic.hints |= announced.fields.get(name, {})
            topic.device_name = announced.names.get(name, topic.device_name)
            topic.open_levels |= {index for index, level in enumerate(levels) if level == "+"}


class _Guesser:
    def __init__(self) -> None:
        self._sparkplug: Any = None

    def parse(self, topic: str, payload: bytes) -> tuple[str, Any]:
        """The format that makes sense of a payload, and its content."""
        if topic.startswith("spBv1.0/"):
            from kalmq.payloads.formats.sparkplug import Sparkplug

            self._sparkplug = self._sparkplug or Sparkplug(LIMITS)
            return "sparkplug", self._sparkplug.parse(topic, payload, False)
        if b"=" in payload and not payload.lstrip().startswith((b"{", b"[")):
            with contextlib.suppress(BadMessage):
                records = parse_lines(payload, LIMITS.readings_per_message) or ()
                if any(isinstance(record, dict) for record in records):
                    return "influx", records
        for kind, parse in (("json", parse_json), ("cbor", parse_cbor), ("msgpack", parse_msgpack)):
            with contextlib.suppress(BadMessage):
                value = parse(payload, LIMITS.nesting)
                if kind != "msgpack" and _is_senml(value):
                    return "senml", parse_senml(payload, LIMITS.nesting)
                if kind == "json" or isinstance(value, dict | list | float):
                    return kind, value
        return "json", None


def _is_senml(value: Any) -> bool:
    return is_batch(value) and any({"v", "2"} & set(r) and {"n", "bn", "0", "-2"} & set(r) for r in value)


def is_batch(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, dict) for item in value)


def _documents(value: Any) -> list[dict[str, Any]]:
    """The values of each reading, by path."""
    if value is None or isinstance(value, BadMessage):
        return []
    if isinstance(value, Records):
        return [_record(record) for record in value if isinstance(record, dict)]
    return [flat(item) for item in (value if is_batch(value) else [value])]


def _record(record: dict[str, Any]) -> dict[str, Any]:
    base = record.get("bn")
    kept = {
        key: value
        for key, value in record.items()
        # A SenML value is there under its full name too.
        if not key.startswith("\0") and not (base and key.startswith(base) and key != "bn")
    }
    return flat(kept) | {key: record[key] for key in (STAMP, OFFSET) if key in record}
