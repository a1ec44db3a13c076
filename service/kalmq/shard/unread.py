"""Numbers that arrive on the filters' topics and that no filter takes, found in a sample of the messages."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

from kalmq.config.service import LimitsConfig
from kalmq.payloads.decode.sensor import SensorReader
from kalmq.payloads.formats.codecs import parse_json
from kalmq.payloads.messages import BadMessage, Messages
from kalmq.payloads.names import DEVICE, TIME, last_key, why_not_measured
from kalmq.payloads.paths import Document, Path, flat
from kalmq.throttle import quote

_NEW_TOPICS_A_SECOND = 20
_MOST_TOPICS = 50_000
_MOST_FOUND = 100
_MOST_BYTES = 1 << 14
_MOST_READINGS = 8

log = logging.getLogger(__name__)


class Unread:
    def __init__(self, readers: Sequence[SensorReader], limits: LimitsConfig) -> None:
        self.lines: list[str] = []
        """For the page. Other threads read it."""
        self._readers = [reader for reader in readers if reader.config.format == "json"]
        self._nesting = limits.nesting
        self._found: set[tuple[str, str]] = set()
        self._looked_at: set[str] = set()
        self._allowed, self._next_second = 0, 0.0

    def sample(self, messages: Messages, now: float) -> None:
        """Look at a few new topics, and at one message of any, in each second."""
        chosen: set[int] = set()
        if now >= self._next_second and messages.topics:
            self._allowed, self._next_second = _NEW_TOPICS_A_SECOND, now + 1
            chosen.add(len(messages) - 1)
        if self._allowed and not self._looked_at.issuperset(messages.topics):
            new = {topic: at for at, topic in enumerate(messages.topics) if topic not in self._looked_at}
            chosen.update(islice(new.values(), self._allowed))
            self._allowed = max(self._allowed - len(new), 0)
        for at in sorted(chosen):
            self._look(messages.topics[at], messages.payloads[at])

    def _look(self, topic: str, payload: bytes) -> None:
        if len(self._looked_at) >= _MOST_TOPICS:
            self._looked_at.clear()
        self._looked_at.add(topic)
        readers = [reader for reader in self._readers if reader.locate(topic) is not None]
        if not readers or len(payload) > _MOST_BYTES or len(self._found) >= _MOST_FOUND:
            return
        pattern = readers[0].pattern.text
        names = dict.fromkeys(
            name
            for document in self._documents(readers[0], payload)
            for name in _unread(document, topic, readers)
            if (pattern, name) not in self._found
        )
        if new := list(names)[: _MOST_FOUND - len(self._found)]:
            self._found.update((pattern, name) for name in new)
            line = f"{', '.join(map(quote, new))} on {quote(topic)}"
            self.lines = [*self.lines, line]
            log.info("No filter takes %s. kalmq init --from URL --update CONFIG adds what is new.", line)

    def _documents(self, reader: SensorReader, payload: bytes) -> list[Document]:
        # The decoder counts and logs a bad message.
        with suppress(BadMessage):
            value = parse_json(payload, self._nesting)
            items = reader.each.items(value, None) if reader.each else [(value, {})]
            return [
                {key: one for key, one in around.items() if not isinstance(one, dict | list)} | item
                for item, around in islice(items, _MOST_READINGS)
                if isinstance(item, dict)
            ]
        return []


def _unread(document: Document, topic: str, readers: list[SensorReader]) -> Iterator[str]:
    """A number that only a `where` keeps from being read goes by the label that was asked for."""
    taken: set[str] = set()
    labels: dict[str, str] = {}
    for reader in readers:
        levels = reader.pattern.match(topic) or {}
        failed = [one for one in reader.criteria if not one.passes(document, levels)]
        paths = {path.plain for path in reader.paths}
        label = failed[0].lookup.get(document, levels) if failed and failed[0].condition.equals else None
        if isinstance(label, str):
            labels |= dict.fromkeys(paths, label)
        else:
            taken |= paths
    for path, value in flat(document).items():
        if type(value) in (int, float) and (key := Path(path).plain) not in taken:
            name = f"{labels[key]}: {path}" if key in labels else path
            if not (why_not_measured(name) or any(one.fullmatch(last_key(path)) for one in (TIME, DEVICE))):
                yield name
