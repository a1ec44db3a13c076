"""Decoding a few messages with a small configuration."""

import json
import math
from typing import Any, NamedTuple

from kalmq.config.loader import validate_config
from kalmq.engine.batch import NO_TIME
from kalmq.models.resolve import resolve
from kalmq.payloads.decode.decoder import Decoded, Decoder
from kalmq.payloads.messages import Messages

T = 1772615700
"""2026-03-04 09:15:00 UTC."""
S = 10**9
NOW = (T + 1) * S


class Row(NamedTuple):
    device: str
    time: int
    values: list[float | None]
    sensor: int = 0


def settings(*paths: str, filter: dict | None = None, top: dict | None = None, **sensor: Any) -> dict:
    """A filter `f` with one state, which each of the paths measures. Options may name `fields` instead."""
    fields = sensor.pop("fields", None) or {path: {} for path in paths or ["v"]}
    fields = {
        key: field if "sets" in field else {"measures": "x", "std": 1} | field
        for key, field in fields.items()
    }
    rate = next((field["sets"] for field in fields.values() if "sets" in field), 0)
    block = {
        "model": {"states": {"x": {"noise": 0.1, "rate": rate}}},
        "sensors": {"s": {"topic": "t/{device}", "fields": fields} | sensor},
    }
    return {"filters": {"f": block | (filter or {})}} | (top or {})


def decoder(data: dict) -> Decoder:
    config = validate_config(data)
    return Decoder(config, resolve(config))


def batch(*items: Any, received: int = NOW, retained: bool = False) -> Messages:
    """Each item is a payload for the topic t/a, or a tuple of topic and payload."""
    messages = Messages()
    for item in items:
        topic, payload = item if isinstance(item, tuple) else ("t/a", item)
        if not isinstance(payload, bytes):
            payload = (payload if isinstance(payload, str) else json.dumps(payload)).encode()
        messages.add(topic, payload, received, retained)
    return messages


def rows(decoded: Decoded, name: str | None = None) -> list[Row]:
    if not decoded.readings:
        return []
    readings = decoded.readings[name or next(iter(decoded.readings))]
    values = [[None if math.isnan(value) else value for value in row] for row in readings.values.tolist()]
    return list(map(Row, readings.devices, readings.time.tolist(), values, readings.sensor.tolist()))


def reasons(decoded: Decoded) -> list[str]:
    return [f"{one.outcome.name.lower()}:{one.reason}" for one in decoded.rejections]


def read(data: dict, *items: Any, received: int = NOW) -> list[Any]:
    """For each message its rows, then its rejections. Alone or in a batch, they must be the same."""
    together = decoder(data).decode(batch(*items, received=received))
    one_by_one = decoder(data)
    apart = [one_by_one.decode(batch(item, received=received)) for item in items]
    assert rows(together) == [row for one in apart for row in rows(one)]
    assert reasons(together) == [reason for one in apart for reason in reasons(one)]
    return [found for one in apart for found in (*rows(one), *reasons(one))]


def values(data: dict, *items: Any) -> list[Any]:
    return [found.values if isinstance(found, Row) else found for found in read(data, *items)]


def times(data: dict, *items: Any, received: int = NO_TIME) -> list[Any]:
    return [
        found.time if isinstance(found, Row) else found for found in read(data, *items, received=received)
    ]
