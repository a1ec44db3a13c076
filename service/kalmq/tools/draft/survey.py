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

BARE = "."

_LIMITS = LimitsConfig()
_OWN_TOPICS = ("fused/", "smoothed/", "health/", "rejected/", "kalmq/", "homeassistant/", "$")
_MAX_MESSAGES = 200_000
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

    @property
    def shape(self) -> tuple[str, str | None]:
        return self.shapes.most_common(1)[0][0]


def survey(file: MessageFile, interval_ns: int) -> dict[str, Topic]:
    topics: dict[str, Topic] = {}
    guesser = _Guesser()
    count = values = 0
    for batch in file:
        messages = batch.messages
        for name, payload, received in zip(
            messages.topics, messages.payloads, messages.received, strict=True
        ):
            count += 1
            if name.startswith(_OWN_TOPICS) or (name not in topics and len(topics) >= _MAX_TOPICS):
                continue
            topic = topics.setdefault(name, Topic(name, payload))
            if len(topic.samples) < _MAX_SAMPLES and len(payload) <= _LIMITS.payload_bytes:
                kind, value = guesser.parse(name, payload)
                each, documents = _documents(value)
                topic.shapes[kind, each] += bool(documents)
                position = count * interval_ns if received == NO_TIME else received
                topic.samples += [Sample(document, received, position) for document in documents]
                values += sum(map(len, documents))
            if count >= _MAX_MESSAGES or values >= _MAX_VALUES:
                return topics
    return topics


class _Guesser:
    def __init__(self) -> None:
        self._sparkplug: Any = None

    def parse(self, topic: str, payload: bytes) -> tuple[str, Any]:
        """The format that makes sense of a payload, and its content."""
        if topic.startswith("spBv1.0/"):
            from kalmq.payloads.formats.sparkplug import Sparkplug

            self._sparkplug = self._sparkplug or Sparkplug(_LIMITS)
            return "sparkplug", self._sparkplug.parse(topic, payload, False)
        if b"=" in payload and not payload.lstrip().startswith((b"{", b"[")):
            with contextlib.suppress(BadMessage):
                records = parse_lines(payload, _LIMITS.readings_per_message) or ()
                if any(isinstance(record, dict) for record in records):
                    return "influx", records
        for kind, parse in (("json", parse_json), ("cbor", parse_cbor), ("msgpack", parse_msgpack)):
            with contextlib.suppress(BadMessage):
                value = parse(payload, _LIMITS.nesting)
                if kind != "msgpack" and _is_senml(value):
                    return "senml", parse_senml(payload, _LIMITS.nesting)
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
