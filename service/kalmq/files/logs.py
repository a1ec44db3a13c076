"""Files with a message a line: recordings, the output of mosquitto_sub, and bare payloads."""

import base64
import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import msgspec

from kalmq.config.payload import TimeOptions
from kalmq.engine.batch import NO_TIME
from kalmq.files.options import Problems
from kalmq.files.source import Lines
from kalmq.files.template import TopicTemplate
from kalmq.payloads.formats.codecs import parse_json
from kalmq.payloads.messages import BadMessage, Messages
from kalmq.payloads.paths import as_document
from kalmq.payloads.times import Clock

_ABSENT = msgspec.Raw()
_ARRIVALS = Clock(TimeOptions())
_STRUCTURE = re.compile(rb" [{\[]")
_MAX_PRETTY_LINES = 100_000
_NESTING = 100


@dataclass(slots=True)
class Numbered:
    """Messages, and the line of each."""

    messages: Messages = field(default_factory=Messages)
    lines: list[int] = field(default_factory=list)

    def add(
        self, line: int, topic: str, payload: bytes, received: int = NO_TIME, retained: bool = False
    ) -> None:
        self.lines.append(line)
        self.messages.add(topic, payload, received, retained)


class _Entry(msgspec.Struct, gc=False):
    """A line of a recording. `tst` and `retain` are what mosquitto_sub calls the last two."""

    topic: str
    payload: msgspec.Raw = _ABSENT
    payload_base64: str | None = None
    received: Any = None
    retained: bool | float | None = None
    tst: Any = None
    retain: bool | float | None = None


_decode_entry = msgspec.json.Decoder(_Entry).decode
_decode_text = msgspec.json.Decoder(str).decode


def arrival(stamp: Any) -> int:
    """A time of arrival as a file gives it. Raises ValueError."""
    time = _ARRIVALS.read(stamp)
    return NO_TIME if time is None else time


def read_recording(batches: Iterable[Lines], problems: Problems) -> Iterator[Numbered]:
    pretty = _Pretty()
    for batch in batches:
        yield (None if pretty.open else _plain_recording(batch)) or _any_recording(
            pretty.join(batch), problems
        )
    yield _any_recording(pretty.rest(), problems)


def _plain_recording(batch: Lines) -> Numbered | None:
    """A whole batch at once, if every line is in order."""
    try:
        entries = list(map(_decode_entry, batch.lines))
        payloads = [bytes(entry.payload) for entry in entries]
        if min(payloads)[:1] <= b'"' or b"null" in payloads:
            payloads = list(map(_payload, entries))
        stamps = [entry.tst if entry.received is None else entry.received for entry in entries]
        if stamps.count(None) == len(stamps):
            received = [NO_TIME] * len(stamps)
        else:
            column = _ARRIVALS.read_numbers(stamps)
            received = list(map(arrival, stamps)) if column is None else column.tolist()
    except (ValueError, RecursionError):
        return None
    retained = [bool(entry.retained or entry.retain) for entry in entries]
    messages = Messages([entry.topic for entry in entries], payloads, received, retained)
    return Numbered(messages, list(range(batch.first, batch.first + len(entries))))


def _any_recording(lines: Iterable[tuple[int, bytes]], problems: Problems) -> Numbered:
    numbered = Numbered()
    for number, line in lines:
        try:
            entry = parse_entry(line)
            payload = _payload(entry)
        except (ValueError, RecursionError):
            problems.bad_line(number, 'the line is not a JSON object with "topic" and "payload"', line)
            continue
        try:
            received = arrival(entry.tst if entry.received is None else entry.received)
        except ValueError as error:
            problems.bad_line(number, f"the arrival time {error}", line)
            continue
        numbered.add(number, entry.topic, payload, received, bool(entry.retained or entry.retain))
    return numbered


def parse_entry(line: bytes) -> _Entry:
    """Raises ValueError or RecursionError."""
    try:
        return _decode_entry(line)
    except msgspec.ValidationError:
        raise
    except msgspec.DecodeError:
        # Python's own json module writes NaN, and a line of a JSON array ends in a comma.
        loose = json.loads(line.rstrip(b", \t"))
    if not isinstance(loose, dict):
        raise ValueError("not an object")
    entry = msgspec.convert({key: value for key, value in loose.items() if key != "payload"}, _Entry)
    if "payload" in loose:
        entry.payload = msgspec.Raw(json.dumps(loose["payload"]).encode())
    return entry


def _payload(entry: _Entry) -> bytes:
    raw = bytes(entry.payload)
    if entry.payload_base64 is not None:
        return base64.b64decode(entry.payload_base64, validate=True)
    if not raw:
        raise ValueError("no payload")
    if raw == b"null":
        return b""
    return _decode_text(raw).encode() if raw[:1] == b'"' else raw


def read_mosquitto(batches: Iterable[Lines], problems: Problems) -> Iterator[Numbered]:
    for lines in _Pretty().batches(batches):
        numbered = Numbered()
        for number, line in lines:
            topic, payload = split_verbose(line)
            if topic:
                numbered.add(number, topic.decode(), b"" if payload == b"(null)" else payload)
            else:
                problems.bad_line(number, "the line is not a topic, a space and a payload", line)
        yield numbered


def split_verbose(line: bytes) -> tuple[bytes, bytes]:
    """Topic and payload of a line of `mosquitto_sub -v`. Both may hold spaces."""
    if line.startswith((b"{", b"[")):
        return b"", line
    found = _STRUCTURE.search(line)
    if found and b"=" not in line[: found.start()]:
        return line[: found.start()].rstrip(), line[found.start() + 1 :]
    topic, space, payload = line.partition(b" ") if b"=" in line else line.rpartition(b" ")
    return topic.rstrip() if space else b"", payload


def read_payloads(
    batches: Iterable[Lines], template: TopicTemplate, problems: Problems
) -> Iterator[Numbered]:
    for lines in _Pretty().batches(batches):
        numbered = Numbered()
        for number, line in lines:
            for payload in _items(line, template) if template.paths and line[:1] == b"[" else (line,):
                try:
                    document = as_document(parse_json(payload, _NESTING)) if template.paths else {}
                    numbered.add(number, template.fill(document), payload)
                except BadMessage as error:
                    problems.bad_line(number, error.detail, payload)
        yield numbered


def _items(array: bytes, template: TopicTemplate) -> list[bytes]:
    """An array whose items each name their own topic is that many payloads."""
    if any(path.indexes for path in template.paths.values()):
        return [array]
    try:
        return [json.dumps(item).encode() for item in parse_json(array, _NESTING)]
    except BadMessage:
        return [array]


class _Pretty:
    """Skips blank lines and comments, and puts together JSON that was printed over several lines."""

    def __init__(self) -> None:
        self.open: list[bytes] = []
        self._first = 0

    def batches(self, batches: Iterable[Lines]) -> Iterator[list[tuple[int, bytes]]]:
        yield from map(self.join, batches)
        yield self.rest()

    def join(self, batch: Lines) -> list[tuple[int, bytes]]:
        joined = []
        for number, line in enumerate(batch.lines, batch.first):
            text = line.strip()
            if self.open:
                closes = line[:1] in (b"}", b"]")
                if closes or (line[:1] in b' \t"' and len(self.open) < _MAX_PRETTY_LINES):
                    self.open.append(text)
                    joined += self.rest() if closes else []
                    continue
                joined += self.rest()
            if text in (b"{", b"[") or (text.endswith((b" {", b" [")) and text[:1] not in b"{["):
                self.open, self._first = [text], number
            elif text and not text.startswith(b"#"):
                joined.append((number, text))
        return joined

    def rest(self) -> list[tuple[int, bytes]]:
        lines, self.open = self.open, []
        return [(self._first, b"".join(lines))] if lines else []
