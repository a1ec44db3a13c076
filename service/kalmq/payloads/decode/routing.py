"""From a topic to the sensors that listen to it, worked out once per topic."""

import zlib
from collections.abc import Sequence

import msgspec

from kalmq.payloads.decode.lone import suits
from kalmq.payloads.decode.selection import Levels
from kalmq.payloads.decode.sensor import Place, SensorReader
from kalmq.payloads.decode.settings import setting
from kalmq.payloads.messages import BadMessage
from kalmq.payloads.topics import TopicPattern, disjoint_subscriptions

_MAX_ROUTES = 300_000
_MAX_CACHED_CHARACTERS = 16 << 20
_NOWHERE: Levels = {}


class Audience:
    """The sensors that share a topic. Topics with the same audience are decoded together."""

    def __init__(self, members: tuple[tuple[SensorReader, BadMessage | None], ...], sparkplug: bool) -> None:
        self.members = members
        """Each with the reason, if any, for which the topic alone rules the message out."""
        self.sparkplug = sparkplug
        # Two readings of one filter share an estimate, so they have to go together.
        filters = {reader.filter for reader, fault in members if not fault and suits(reader)}
        self.suits_lone = len(filters) == len(members) > 0 and not sparkplug


class Route(msgspec.Struct, gc=False):
    """Hidden from the garbage collector, whose pauses would grow with the fleet."""

    audience: Audience
    source: int
    """CRC-32 of the topic."""
    places: tuple[Place, ...]
    """One for each member of the audience."""


class Router:
    def __init__(self, readers: Sequence[SensorReader]) -> None:
        """Raises `SettingError`."""
        self._readers = readers
        self._sessions = [pattern for reader in readers for pattern in _session_patterns(reader)]
        self._routes: dict[str, Route] = {}
        self._earlier: dict[str, Route] = {}
        self._characters = 0
        self._audiences: dict[object, Audience] = {}
        patterns = [*(reader.pattern for reader in readers), *self._sessions]
        self.subscriptions = disjoint_subscriptions(pattern.subscription for pattern in patterns)

    def routes(self, topics: Sequence[str]) -> list[Route]:
        known = self._routes.get
        return [known(topic) or self._route(topic) for topic in topics]

    def route(self, topic: str) -> Route:
        return self._routes.get(topic) or self._route(topic)

    def forget_unused(self) -> None:
        """Let go of the topics that have not come since the last call."""
        self._earlier, self._routes, self._characters = self._routes, {}, 0

    def _route(self, topic: str) -> Route:
        route = self._earlier.pop(topic, None) or self._find(topic)
        if len(self._routes) >= _MAX_ROUTES or self._characters >= _MAX_CACHED_CHARACTERS:
            self.forget_unused()
        self._routes[topic] = route
        self._characters += len(topic)
        return route

    def _find(self, topic: str) -> Route:
        members: list[tuple[SensorReader, BadMessage | None]] = []
        places = []
        for reader in self._readers:
            place = reader.locate(topic)
            if place is not None:
                members.append((reader, place if isinstance(place, BadMessage) else None))
                places.append(place if isinstance(place, Place) else Place("", _NOWHERE))
        sparkplug = bool(self._sessions) and (
            any(reader.config.format == "sparkplug" for reader, _ in members)
            or any(pattern.match(topic) is not None for pattern in self._sessions)
        )
        key = (tuple(members), sparkplug)
        if key not in self._audiences:
            self._audiences[key] = Audience(*key)
        return Route(self._audiences[key], zlib.crc32(topic.encode(errors="surrogatepass")), tuple(places))


def _session_patterns(reader: SensorReader) -> list[TopicPattern]:
    """A Sparkplug sensor needs its nodes' births and deaths, whichever messages its own topic names."""
    if reader.config.format != "sparkplug":
        with setting(reader.location, "rebirth"):
            if reader.config.rebirth:
                raise ValueError('it is for Sparkplug. Remove it, or add "format: sparkplug"')
        return []
    levels = reader.pattern.subscription.split("/")
    with setting(reader.location, "topic"):
        if levels[0] != "spBv1.0" or (len(levels) < 4 and levels[-1] != "#"):
            raise ValueError("a Sparkplug topic looks like spBv1.0/GROUP/+/{device#}")
    group, _, node = ["+" if level == "#" else level for level in [*levels, "+", "+"][1:4]]
    endings = (f"NBIRTH/{node}", f"NDEATH/{node}", f"DBIRTH/{node}/+")
    return [TopicPattern(f"spBv1.0/{group}/{ending}") for ending in endings]
