"""The daemon's fusion, for use inside a Python program."""

from collections.abc import Iterable
from typing import Any

import msgspec

from kalmq.config.schema import Config
from kalmq.engine.batch import NO_TIME, Estimates
from kalmq.engine.engine import Engine
from kalmq.models.resolve import resolve
from kalmq.payloads.decode.decoder import Decoder
from kalmq.payloads.encode.encoder import Encoder
from kalmq.payloads.messages import Messages
from kalmq.replay.chain import Chain
from kalmq.replay.report import Tally, sensor_rows
from kalmq.replay.run import FilterRun

Document = dict[str, Any]
Message = tuple[str, bytes | str] | tuple[str, bytes | str, float | None]


class Fuser:
    """Messages in, estimates out, with no broker, store or timer. Not thread-safe."""

    def __init__(self, config: Config) -> None:
        """Raises `ConfigError`."""
        specs = resolve(config)
        self._decoder = Decoder(config, specs)
        self._tally = Tally()
        self._chain = Chain(self._decoder, self._tally)
        self._estimates: list[Document] = []
        self._events: list[bytes] = []
        self._runs = {
            name: FilterRun(Engine(spec, config.limits), self._chain, self._keep, timer=False)
            for name, spec in specs.items()
        }

    def feed(self, topic: str, payload: bytes | str, received: float | None = None) -> list[Document]:
        """The estimates that one message yields. `received` is its arrival, in epoch seconds."""
        return self.feed_many([(topic, payload, received)])

    def feed_many(self, messages: Iterable[Message]) -> list[Document]:
        """The same for (topic, payload) or (topic, payload, received) in arrival order, and far faster."""
        batch = Messages()
        for topic, payload, *rest in messages:
            received = NO_TIME if not rest or rest[0] is None else round(rest[0] * 1e6) * 1000
            batch.add(topic, payload.encode() if isinstance(payload, str) else payload, received)
        self._estimates, self._events = [], []
        for name, readings, origins in self._chain.readings(self._decoder.decode(batch)):
            for _, _, result in self._runs[name].process(readings, origins):
                self._tally.add_result(result)
            self._events += self._runs[name].take_events()
        return self._estimates

    def events(self) -> list[Document]:
        """The zones that were entered and left during the last call of `feed` or `feed_many`."""
        return [*map(msgspec.json.decode, self._events)]

    def latest(self, filter: str, device: str) -> Document | None:
        """A device's newest estimate, if it has one."""
        run = self._runs[filter]
        found = run.encoder.documents(run.engine.latest([device] if device in run.engine else []))
        return found[0] if found else None

    def report(self) -> Document:
        """`outcomes`, `events` and `sensors` as in `kalmq replay --report`, over the live window."""
        return {
            "outcomes": dict(self._tally.outcomes),
            "events": dict(self._tally.events),
            "sensors": [row for run in self._runs.values() for row in sensor_rows(run.engine)],
        }

    def _keep(self, _: Encoder, __: Estimates, records: list[Any]) -> None:
        self._estimates += msgspec.json.decode(msgspec.json.encode(records))
