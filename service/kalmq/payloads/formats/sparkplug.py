"""Sparkplug B: births teach the names, types and units behind aliases, and data uses them."""

import logging
from typing import Any

import msgspec
import numpy as np
from google.protobuf.message import DecodeError

from kalmq.config.service import LimitsConfig
from kalmq.engine.batch import NO_TIME
from kalmq.payloads.formats.records import STAMP, UNIT, Records, too_many
from kalmq.payloads.formats.sparkplug_schema import BOOLEAN, payload_class
from kalmq.payloads.messages import BadMessage, Publication, Reason
from kalmq.payloads.paths import Document
from kalmq.throttle import Throttle, quote

_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
_REBIRTH_PAUSE_NS = 30 * 10**9
_MAX_METRICS = 1_000_000
_MAX_NAME = 1024
_STALE_MS = 2000
"""A metric's stamp may be coarser than the payload's."""

log = logging.getLogger(__name__)


class _Metric(msgspec.Struct, array_like=True, frozen=True, gc=False):
    alias: int | None
    datatype: int
    unit: str | None


class _Node(msgspec.Struct):
    """What an edge node's births said."""

    session: int | None = None
    """Its `bdSeq`, which tells its own death from that of an earlier connection."""
    devices: dict[str, dict[str, _Metric]] = {}
    """By device id, "" for the node itself, and by the metric's name."""
    frozen: int | None = None
    """A stamp that it puts on its metrics whenever they were taken."""


class Sparkplug:
    def __init__(self, limits: LimitsConfig) -> None:
        self._limits = limits
        self._payload = payload_class()
        self._nodes: dict[str, _Node] = {}
        self._aliases: dict[tuple[str, str], dict[int, str]] = {}
        self._metrics = 0
        self._asked: dict[str, int] = {}
        self._previous: dict[tuple[str, str, str], tuple[int, int]] = {}
        self._throttle = Throttle(log)
        self.changed = False

    def export(self) -> Any:
        return msgspec.to_builtins(self._nodes)

    def restore(self, state: Any) -> None:
        """Raises ValueError if the state is damaged."""
        nodes = msgspec.convert(state, dict[str, _Node])
        self._nodes, self._aliases, self._metrics = {}, {}, 0
        for name, node in nodes.items():
            self._nodes[name] = _Node(node.session, frozen=node.frozen)
            for device, metrics in node.devices.items():
                self._learn(name, device, metrics)

    def parse(self, topic: str, payload: bytes, retained: bool) -> Records | BadMessage:
        """One document for each time at which the message has values, keyed by the metrics' names."""
        levels = topic.split("/", 4)
        if len(levels) < 4 or levels[2] not in ("NBIRTH", "DBIRTH", "NDATA", "DDATA", "NDEATH"):
            return Records()
        kind, node, device = levels[2], f"{levels[1]}/{levels[3]}", "".join(levels[4:])
        try:
            message = self._payload.FromString(payload)
            if kind == "NDEATH":
                if node in self._nodes and not retained and _session(message) == self._nodes[node].session:
                    self._forget(node)
                return Records()
            if kind.endswith("BIRTH"):
                self._birth(node, device, message)
            return self._documents(node, device, message)
        except (DecodeError, UnicodeDecodeError):
            return BadMessage(Reason.MALFORMED, "the payload is not Sparkplug B")
        except BadMessage as error:
            return error

    def rebirth(self, topic: str, now_ns: int) -> list[Publication]:
        """The command for the node behind a topic, unless it was sent a moment ago."""
        _, group, _, node, *_ = topic.split("/")
        command = f"spBv1.0/{group}/NCMD/{node}"
        if now_ns == NO_TIME or 0 <= now_ns - self._asked.get(command, NO_TIME) < _REBIRTH_PAUSE_NS:
            return []
        if len(self._asked) >= self._limits.devices:
            self._asked.clear()
        self._asked[command] = now_ns
        message = self._payload(timestamp=now_ns // 10**6)
        message.metrics.add(
            name="Node Control/Rebirth", timestamp=message.timestamp, datatype=BOOLEAN, boolean_value=True
        )
        return [(command, message.SerializeToString(), 0, False)]

    def _birth(self, node: str, device: str, message: Any) -> None:
        if not device:
            self._forget(node)
        metrics = {
            name: _Metric(metric.alias if metric.HasField("alias") else None, metric.datatype, _unit(metric))
            for metric in message.metrics
            if (name := _text(metric.name))
        }
        known = self._nodes.get(node)
        replaced = len(known.devices.get(device, ())) if known else 0
        if (
            self._metrics + len(metrics) - replaced > _MAX_METRICS
            or (len(self._aliases) >= self._limits.devices and (node, device) not in self._aliases)
            or len(node) + len(device) > _MAX_NAME
        ):
            raise BadMessage(Reason.TOO_LARGE, "no room is left to remember this Sparkplug birth")
        self._nodes.setdefault(node, _Node(None if device else _session(message)))
        self._metrics -= replaced
        self._learn(node, device, metrics)
        self.changed = True

    def _learn(self, node: str, device: str, metrics: dict[str, _Metric]) -> None:
        self._nodes[node].devices[device] = metrics
        self._aliases[node, device] = {m.alias: name for name, m in metrics.items() if m.alias is not None}
        self._metrics += len(metrics)

    def _forget(self, node: str) -> None:
        for device, metrics in self._nodes.pop(node, _Node()).devices.items():
            del self._aliases[node, device]
            self._metrics -= len(metrics)
            self.changed = True

    def _is_frozen(self, key: tuple[str, str, str], metric: Any, value: Any, message: Any) -> bool:
        """Eclipse Tahu's Python library stamps every metric with the moment at which it was imported."""
        node, stamp = self._nodes.get(key[0]), metric.timestamp
        if not stamp or not message.timestamp:
            return False
        if node and node.frozen == stamp:
            return True
        if len(self._previous) >= self._limits.devices:
            self._previous.clear()
        now = stamp, hash(str(value))
        before, self._previous[key] = self._previous.get(key, now), now
        if before[0] != stamp or before == now or message.timestamp - stamp < _STALE_MS:
            return False
        if not node or node.frozen is None:
            text = (
                f"The metrics of {quote(key[0])} change while their stamps stand still. Taking the payload's."
            )
            self._throttle.log("frozen", lambda: text)
        if node or len(self._nodes) < self._limits.devices:
            self._nodes.setdefault(key[0], _Node()).frozen, self.changed = stamp, True
        return True

    def _documents(self, node: str, device: str, message: Any) -> Records:
        aliases = self._aliases.get((node, device), {})
        born = self._nodes[node].devices.get(device, {}) if node in self._nodes else {}
        records = Records()
        by_time: dict[int | None, Document] = {}
        faults: dict[Reason, str] = {}
        for metric in message.metrics:
            name = _text(metric.name) or (aliases.get(metric.alias) if metric.HasField("alias") else None)
            known = born.get(name) if name else None
            datatype = metric.datatype or (known.datatype if known else 0)
            field = metric.WhichOneof("value")
            value = None if metric.is_null or field is None else getattr(metric, field)
            # Without its type, a large integer cannot be told from a negative one.
            if name is None or (not datatype and type(value) is int and value > 127):
                faults[Reason.UNKNOWN_ALIAS] = "no birth has been seen for a metric. Consider rebirth: true"
                continue
            if metric.is_historical and not metric.timestamp:
                faults[Reason.BAD_TIME] = "a historical metric has no timestamp of its own"
                continue
            frozen = not metric.is_historical and self._is_frozen(
                (node, device, name), metric, value, message
            )
            time = (0 if frozen else metric.timestamp) or message.timestamp or None
            if time not in by_time or name in by_time[time]:
                if len(records) >= self._limits.readings_per_message:
                    raise too_many(self._limits.readings_per_message)
                by_time[time] = {STAMP: time}
                records.append(by_time[time])
            by_time[time][name] = _typed(value, field, datatype)
            by_time[time][UNIT + name] = _unit(metric) or (known.unit if known else None)
        records.extend(BadMessage(*fault) for fault in faults.items())
        return records


def _typed(value: Any, field: str | None, datatype: int) -> Any:
    if type(value) is int and datatype in _SIGNED_BITS:
        half = 1 << (_SIGNED_BITS[datatype] - 1)
        return (value + half) % (2 * half) - half
    if type(value) is float and field == "float_value":
        # The shortest decimal of a 32-bit float is what the device meant: 18.3, not 18.299999237.
        return float(str(np.float32(value)))
    return value


def _text(value: str | bytes) -> str:
    """Protobuf hands over bytes for a string that is not UTF-8."""
    return (value.decode() if isinstance(value, bytes) else value)[:_MAX_NAME]


def _unit(metric: Any) -> str | None:
    if not metric.HasField("properties"):
        return None
    pairs = zip(metric.properties.keys, metric.properties.values, strict=False)
    return next((_text(value.string_value) or None for key, value in pairs if key == "engUnit"), None)


def _session(message: Any) -> int | None:
    return next((int(m.long_value or m.int_value) for m in message.metrics if m.name == "bdSeq"), None)
