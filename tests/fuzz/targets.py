"""What must hold for any bytes given to each parser. A target raises if it does not."""

import functools
import math
import tempfile
from pathlib import Path as FilePath
from urllib.parse import unquote

import numpy as np
from paho.mqtt.client import topic_matches_sub

from kalmq.config.loader import validate_config
from kalmq.files import FileError, load_readings
from kalmq.models.resolve import resolve
from kalmq.payloads.formats.influx import format_line, parse_lines
from kalmq.payloads.formats.records import STAMP
from kalmq.payloads.messages import BadMessage
from kalmq.payloads.paths import Path, path_text
from kalmq.payloads.topics import TopicPattern, disjoint_subscriptions, escape_level
from tests.support.decoding import batch, decoder, settings

_FORMATS = ("json", "cbor", "msgpack", "senml", "influx", "sparkplug")
_DOCUMENT = {"a": {"b": [1, {"c": 2}], "b.c": 3}, "a.b": None, "0": "text", "": [[]]}


def _texts(data: bytes, count: int) -> list[str]:
    return [*data.decode(errors="replace").split("\n", count - 1), *[""] * count][:count]


def topics(data: bytes) -> None:
    """Two patterns and a topic, a line each. What a pattern matches, one subscription delivers."""
    *texts, topic = _texts(data, 3)
    level = escape_level(topic)
    assert unquote(level) == topic
    assert not set(level) & set("/+#\0")
    try:
        patterns = [TopicPattern(text) for text in texts]
    except ValueError:
        return
    subscriptions = disjoint_subscriptions(pattern.subscription for pattern in patterns)
    for candidate in (topic, *(pattern.fill({}) for pattern in patterns)):
        if not set(candidate) & set("+#"):
            copies = sum(topic_matches_sub(subscription, candidate) for subscription in subscriptions)
            assert copies == 1 if any(p.match(candidate) is not None for p in patterns) else copies <= 1


def paths(data: bytes) -> None:
    """A path is refused or finds what was put there, and any two keys can be written as a path."""
    keys = [key.replace("\0", "") for key in _texts(data, 2)]
    assert Path(path_text(keys)).steps == tuple(keys)
    try:
        path = Path(data.decode(errors="replace"))
    except ValueError:
        return
    assert path.column([_DOCUMENT]) == [path.get(_DOCUMENT)]
    document = {}
    path.put(document, 7)
    assert path.get(document) == 7


def lines(data: bytes) -> None:
    """Line protocol is refused, or gives fields that survive being written and read again."""
    try:
        records = parse_lines(data, 1000) or ()
    except BadMessage:
        return
    for record in records:
        if isinstance(record, dict):
            fields = {
                key: value
                for key, value in record.items()
                if min(key) >= " " and (not isinstance(value, float) or math.isfinite(value))
            }
            assert parse_lines(format_line("m", {}, fields, 5).encode(), 1) == [fields | {STAMP: 5}]


@functools.cache
def _decoder(kind: str):
    timed = {"time": {"field": "ts", "zone": "Europe/Oslo", "optional": True}} if kind == "json" else {}
    return decoder(settings("v", "a.b[0]", topic="spBv1.0/g/+/{device}", format=kind, **timed))


def payloads(data: bytes) -> None:
    """In every format, a payload gives finite readings or is accounted for."""
    for kind in _FORMATS:
        decoded = _decoder(kind).decode(batch(("spBv1.0/g/NBIRTH/n", data)))
        assert decoded.readings or decoded.rejections
        assert not any(np.isinf(readings.values).any() for readings in decoded.readings.values())


@functools.cache
def _filter():
    config = validate_config(settings(time="ts"))
    return config, resolve(config)


def files(data: bytes) -> None:
    """A file gives readings or an error for the user."""
    with tempfile.NamedTemporaryFile() as file:
        FilePath(file.name).write_bytes(data)
        try:
            readings = load_readings(file.name, *_filter())["f"]
        except FileError:
            return
    assert np.isfinite(readings.values).all()


TARGETS = {
    topics: [b"a/{device}/+\na/{rest#}/c\na/b/c", b"$SYS/#\n+/x{id}y\n$SYS/x1y", b"#\na/+/#\na"],
    paths: [b"a.b[1].c", b'a["b.c"]', b"a\\.b\n[0]", b"a.'b'[-1].\"c d\""],
    lines: [b'm\\ 1,k\\==v\\, a=1.5,b=3i,c="x\\"y",d=t,e=4u 1772615700000000000\n# note\nm a=1e3'],
    payloads: [
        b'{"v": 1.5, "a": {"b": ["2"]}, "ts": "2026-10-25 02:30:00.5"}',
        b'[{"v": nan, "ts": 1772615700}, {"v": 2, "ts": "4 Mar 2026 9:15 pm +01:00"}]',
        b'[{"bn": "k:", "bt": 1772615700, "bu": "Cel", "n": "v", "t": -10, "v": 612.5}]',
        b"m,k=v v=1 1772615700",
        bytes.fromhex("a16176c48221196ab3"),
        bytes.fromhex("81a176cb3ff8000000000000"),
        bytes.fromhex("08a09c84c1cb3312100a01761007200a690000000000803240"),
    ],
    files: [
        b'Title\r\n\r\nDevice;TS;v\r\na;2026-03-04 09:15;"1.234,5"\r\nb;1772615700;2,5\r\n',
        b'{"topic": "t/a", "payload": {"v": 1, "ts": 5}, "received": 1772615700.25}\n',
        b't/a {"v": 1, "ts": 5}\nt/b {\n "v": 2, "ts": 6\n}\n',
        b'[{"device": "a", "v": 1, "ts": 5}]\n',
    ],
}
"""Each target with inputs to start from."""
