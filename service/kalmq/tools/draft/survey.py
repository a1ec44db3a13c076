"""A bounded sample of what each topic of a file carries."""

import contextlib
from collections import Counter
from collections.abc import Iterator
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
from kalmq.payloads.paths import path_text
from kalmq.tools.draft.announced import Announced, Hint

LIMITS = LimitsConfig(payload_bytes=16 << 20)
"""Zigbee2MQTT's list of devices is one large message."""

_OWN_TOPICS = ("fused/", "smoothed/", "values/", "health/", "rejected/", "kalmq/", "homeassistant/", "$")
MAX_MESSAGES = 200_000
_MAX_PAYLOAD = 1 << 20
_MAX_VALUES = 2_000_000
_MAX_TOPICS = 5000
_MAX_SAMPLES = 20_000
_MAX_LEAVES = 200
_MAX_ITEMS = 8


class Sample(NamedTuple):
    values: dict[str, Any]
    """By path."""
    received: int
    position: int
    """Where the message would be in time if the file's messages were evenly spaced."""


@dataclass
class Topic:
    name: str
    example: bytes
    shapes: Counter[tuple[str, str | None]] = field(default_factory=Counter)
    """How often each format, and each path of a batch, was seen."""
    samples: list[Sample] = field(default_factory=list)
    hints: dict[str, Hint] = field(default_factory=dict)
    """What was announced, by path."""
    device_name: str | None = None

    @property
    def shape(self) -> tuple[str, str | None]:
        return self.shapes.most_common(1)[0][0] if self.shapes else ("json", None)


def survey(file: MessageFile, interval_ns: int) -> tuple[dict[str, Topic], Announced]:
    """A topic that was only announced has no samples."""
    topics: dict[str, Topic] = {}
    guesser, announced = _Guesser(), Announced()

    def sample(name: str, payload: bytes, received: int, position: int) -> int:
        if name.startswith(_OWN_TOPICS) or (name not in topics and len(topics) >= _MAX_TOPICS):
            return 0
        topic = topics.setdefault(name, Topic(name, payload))
        if len(topic.samples) >= _MAX_SAMPLES or len(payload) > _MAX_PAYLOAD:
            return 0
        kind, value = guesser.parse(name, payload)
        each, documents = _documents(value)
        topic.shapes[kind, each] += bool(documents)
        topic.samples += [Sample(document, received, position) for document in documents]
        return sum(map(len, documents))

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
    for name, hints in announced.fields.items():
        topics.setdefault(name, Topic(name, b"")).hints = hints
    for name, topic in topics.items():
        topic.device_name = announced.names.get(name)
        units = {path_text([key]): column.unit for key, column in file.units.items() if column.has_units}
        topic.hints |= {path: Hint(unit=unit) for path, unit in units.items()}
    return topics, announced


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
    return _is_batch(value) and any({"v", "2"} & set(r) and {"n", "bn", "0", "-2"} & set(r) for r in value)


def _is_batch(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, dict) for item in value)


def _documents(value: Any) -> tuple[str | None, list[dict[str, Any]]]:
    """The path of the batch in a payload, if it has one, and the values of each reading by path."""
    if value is None or isinstance(value, BadMessage):
        return None, []
    if isinstance(value, Records):
        return None, [_record(record) for record in value if isinstance(record, dict)]
    if _is_batch(value):
        return None, [_flat(item) for item in value]
    if isinstance(value, dict):
        batches = [key for key, item in value.items() if _is_batch(item)]
        rest = _flat({key: item for key, item in value.items() if key not in batches})
        # An array beside measured values, such as a list of gateways, only describes the message.
        if len(batches) == 1 and not any(type(item) is float and item < 1e9 for item in rest.values()):
            items = [_flat(item) for item in value[batches[0]]]
            if len(rest) <= 4 and any(type(item) in (int, float) for item in items[0].values()):
                return path_text(batches), [rest | item for item in items]
        return None, [rest]
    return None, [_flat(value)]


def _record(record: dict[str, Any]) -> dict[str, Any]:
    base = record.get("bn")
    kept = {
        key: value
        for key, value in record.items()
        # A SenML value is there under its full name too.
        if not key.startswith("\0") and not (base and key.startswith(base) and key != "bn")
    }
    return _flat(kept) | {key: record[key] for key in (STAMP, OFFSET) if key in record}


def _flat(value: Any) -> dict[str, Any]:
    flat = {}
    for steps, leaf in _leaves(value, ()):
        flat[path_text(steps)] = leaf
        if len(flat) >= _MAX_LEAVES:
            break
    return flat


def _leaves(value: Any, steps: tuple[str | int, ...]) -> Iterator[tuple[tuple[str | int, ...], Any]]:
    if isinstance(value, dict):
        for key, item in value.items():
            if key.isprintable():
                yield from _leaves(item, (*steps, key))
    elif isinstance(value, list):
        for index, item in enumerate(value[:_MAX_ITEMS]):
            yield from _leaves(item, (*steps, index))
    elif value is not None:
        yield steps, value
