"""A batch of messages to readings, for every filter of a configuration."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from kalmq.config.errors import SettingError
from kalmq.config.schema import Config
from kalmq.engine.batch import NO_TIME, RETAINED, Reading, Readings
from kalmq.models.spec import FilterSpec
from kalmq.payloads.decode.doubts import doubts_about
from kalmq.payloads.decode.lone import read_lone
from kalmq.payloads.decode.outputs import check_outputs
from kalmq.payloads.decode.routing import Audience, Route, Router
from kalmq.payloads.decode.sensor import Part, Refusal, Rows, SensorReader
from kalmq.payloads.formats.codecs import decode_json, parse_cbor, parse_json, parse_json_batch, parse_msgpack
from kalmq.payloads.formats.influx import parse_lines
from kalmq.payloads.formats.senml import parse_senml
from kalmq.payloads.messages import BadMessage, Messages, Publication, Reason, Rejection

if TYPE_CHECKING:
    from kalmq.payloads.formats.sparkplug import Sparkplug

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Decoded:
    readings: dict[str, Readings] = field(default_factory=dict)
    """By filter, for those that have any. One message's readings are in time order."""
    origins: dict[str, NDArray[np.intp]] = field(default_factory=dict)
    """By filter, the index of each reading's message."""
    rejections: list[Rejection] = field(default_factory=list)
    unmatched: list[int] = field(default_factory=list)
    """The messages on topics that no sensor listens to."""
    requests: list[Publication] = field(default_factory=list)
    state_changed: bool = False
    """Whether `Decoder.export_state` now gives something new."""

    def extend(self, later: "Decoded", first: int) -> None:
        """Add the messages from this index on."""
        for name, readings in later.readings.items():
            origins = later.origins[name] + first
            if name in self.readings:
                readings = Readings.join([self.readings[name], readings])
                origins = np.concatenate([self.origins[name], origins])
            self.readings[name], self.origins[name] = readings, origins
        self.rejections += [one._replace(message=one.message + first) for one in later.rejections]
        self.unmatched += [origin + first for origin in later.unmatched]
        self.requests += later.requests


class Decoder:
    """Not thread-safe. No message makes it raise."""

    def __init__(self, config: Config, specs: Mapping[str, FilterSpec]) -> None:
        """Raises `ConfigError`, also for a configuration in which a filter would hear itself."""
        self._limits = config.limits
        try:
            self.readers = [
                SensorReader(spec, index, config.limits)
                for spec in specs.values()
                for index in range(len(spec.sensors))
            ]
            self._router = Router(self.readers)
            self.chained = check_outputs(config, specs, self.readers)
            """The filters whose estimates another one reads."""
        except SettingError as error:
            raise config.source.error(error.location, error.message) from None
        self.subscriptions = self._router.subscriptions
        self.warnings = [
            config.source.describe((*reader.location, "topic"), f"warning: {text}")
            for reader in self.readers
            for text in doubts_about(reader, self.readers)
        ]
        self._too_large = BadMessage(
            Reason.TOO_LARGE,
            f"the payload is larger than limits.payload_bytes ({config.limits.payload_bytes})",
        )
        self._sparkplug: Sparkplug | None = None
        if any(reader.config.format == "sparkplug" for reader in self.readers):
            from kalmq.payloads.formats import sparkplug

            self._sparkplug = sparkplug.Sparkplug(config.limits)

    def export_state(self) -> dict[str, Any]:
        """What has to survive a restart, as plain JSON values."""
        return {"sparkplug": self._sparkplug.export()} if self._sparkplug else {}

    def restore_state(self, state: Mapping[str, Any]) -> None:
        """Raises ValueError if the state is damaged."""
        if self._sparkplug:
            self._sparkplug.restore(state.get("sparkplug", {}))

    def forget_unused_topics(self) -> None:
        """For a process that runs long: topics that come and go should leave nothing behind."""
        self._router.forget_unused()

    def decode(self, messages: Messages) -> Decoded:
        """An unexpected exception rejects its message alone, or it would come back with each delivery."""
        try:
            return self._decode(messages)
        except Exception as error:
            if len(messages) <= 1:
                return self._refuse(messages.topics[0], error)
        half = len(messages) // 2
        first, second = self.decode(messages.take(slice(half))), self.decode(messages.take(slice(half, None)))
        first.extend(second, half)
        first.state_changed |= self._sparkplug is not None
        return first

    def decode_lone(self, messages: Messages) -> list[tuple[str, Reading]] | None:
        """A few messages one by one, as filters and readings. None if any of them needs `decode`."""
        found, limits = [], self._limits
        for index, topic in enumerate(messages.topics):
            route, payload, received = (
                self._router.route(topic),
                messages.payloads[index],
                messages.received[index],
            )
            if not route.audience.suits_lone or messages.retained[index] or received == NO_TIME:
                return None
            if (
                len(payload) > limits.payload_bytes
                or payload.count(b"{") + payload.count(b"[") > limits.nesting
            ):
                return None
            try:
                document = decode_json(payload)
                for position, (reader, _) in enumerate(route.audience.members):
                    place = route.places[position]
                    if (reading := read_lone(reader, place, route.source, document, received)) is None:
                        return None
                    found.append((reader.filter, reading))
            except Exception:  # `decode` knows what to make of it.
                return None
        return found

    def _refuse(self, topic: str, error: Exception) -> Decoded:
        log.debug("A message could not be decoded.", exc_info=error)
        detail = f"decoding it raised {type(error).__name__}. Please report this, with the log at level debug"
        reason = Reason.MALFORMED
        return Decoded(
            rejections=[
                Rejection(reader.filter, reader.name, reason.outcome, reason.value, detail, 0)
                for reader in self.readers
                if reader.pattern.match(topic) is not None
            ]
        )

    def _decode(self, messages: Messages) -> Decoded:
        routes = self._router.routes(messages.topics)
        decoded = Decoded()
        received = np.array(messages.received, np.int64)
        in_order = self._parse_sparkplug(messages, routes, decoded)
        parts: dict[str, list[Part]] = {}
        refused: list[tuple[SensorReader, Refusal]] = []
        for audience, origins in _by_audience(routes).items():
            if not audience.members and not audience.sparkplug:
                decoded.unmatched += origins
            parsed = {"sparkplug": [in_order[origin] for origin in origins]} if audience.sparkplug else {}
            for position, (reader, fault) in enumerate(audience.members):
                if fault is not None:
                    refused += [(reader, Refusal(origin, fault, "")) for origin in origins]
                    continue
                kind = reader.config.format
                if kind not in parsed:
                    parsed[kind] = self._parse(kind, [messages.payloads[origin] for origin in origins])
                places = [routes[origin].places[position] for origin in origins]
                refusals: list[Refusal] = []
                if part := reader.read(Rows(parsed[kind], origins, places), received, refusals):
                    parts.setdefault(reader.filter, []).append(part)
                refused += [(reader, refusal) for refusal in refusals]
        sources = np.array([route.source for route in routes], np.uint32)
        for name, found in parts.items():
            part = _merge(found)
            flags = part.flags
            if True in messages.retained:
                flags = flags | np.array(messages.retained, np.uint8)[part.origins] * np.uint8(RETAINED)
            decoded.origins[name] = part.origins
            decoded.readings[name] = Readings(
                part.devices,
                part.sensor,
                part.time,
                received[part.origins],
                sources[part.origins],
                flags,
                part.values,
            )
        if refused:
            self._account(refused, messages, decoded)
        return decoded

    def _parse(self, kind: str, payloads: list[bytes]) -> list[Any]:
        """A value or a `BadMessage` for each payload."""
        limits = self._limits
        if kind == "json" and max(map(len, payloads)) <= limits.payload_bytes:
            return parse_json_batch(payloads, limits.nesting)
        parse = _PARSERS[kind]
        bound = limits.readings_per_message if kind == "influx" else limits.nesting
        values: list[Any] = []
        for payload in payloads:
            try:
                values.append(
                    parse(payload, bound) if len(payload) <= limits.payload_bytes else self._too_large
                )
            except BadMessage as error:
                values.append(error.with_traceback(None))
        return values

    def _parse_sparkplug(self, messages: Messages, routes: list[Route], decoded: Decoded) -> dict[int, Any]:
        """These are parsed apart and in order, because a birth changes the meaning of what follows."""
        sparkplug = self._sparkplug
        if sparkplug is None:
            return {}
        parsed = {
            origin: self._too_large
            if len(messages.payloads[origin]) > self._limits.payload_bytes
            else sparkplug.parse(
                messages.topics[origin], messages.payloads[origin], messages.retained[origin]
            )
            for origin, route in enumerate(routes)
            if route.audience.sparkplug
        }
        decoded.state_changed, sparkplug.changed = sparkplug.changed, False
        return parsed

    def _account(
        self, refused: list[tuple[SensorReader, Refusal]], messages: Messages, decoded: Decoded
    ) -> None:
        """A message that a sensor passes over counts as ignored once, and only if no other takes it."""
        claimed = {refusal.origin for _, refusal in refused if refusal.fault.reason != Reason.NOT_SELECTED}
        claimed.update(*(origins.tolist() for origins in decoded.origins.values()))
        for reader, (origin, fault, device) in sorted(refused, key=lambda entry: entry[1].origin):
            if fault.reason == Reason.NOT_SELECTED:
                if origin in claimed:
                    continue
                claimed.add(origin)
            if fault.reason == Reason.UNKNOWN_ALIAS and reader.config.rebirth and self._sparkplug:
                decoded.requests += self._sparkplug.rebirth(
                    messages.topics[origin], messages.received[origin]
                )
            outcome, reason = fault.reason.outcome, fault.reason.value
            decoded.rejections.append(
                Rejection(reader.filter, reader.name, outcome, reason, fault.detail, origin, device or None)
            )


_PARSERS = {
    "json": parse_json,
    "cbor": parse_cbor,
    "msgpack": parse_msgpack,
    "senml": parse_senml,
    "influx": parse_lines,
}


def _by_audience(routes: list[Route]) -> dict[Audience, list[int]]:
    audiences = [route.audience for route in routes]
    groups: dict[Audience, list[int]] = {audience: [] for audience in dict.fromkeys(audiences)}
    if len(groups) == 1:
        return {audiences[0]: list(range(len(routes)))}
    for origin, audience in enumerate(audiences):
        groups[audience].append(origin)
    return groups


def _merge(parts: list[Part]) -> Part:
    """One filter's readings by arrival, and within a message by time."""
    part = parts[0]
    if len(parts) > 1:
        devices = [device for one in parts for device in one.devices]
        part = Part(
            devices, *(np.concatenate(arrays) for arrays in zip(*(one[1:] for one in parts), strict=True))
        )
    if len(part.devices) == 1 or (part.origins[1:] > part.origins[:-1]).all():
        return part
    return part.take(np.lexsort((part.time, part.origins)).tolist())
