"""The daemon's fusion, for use inside a Python program."""

from collections.abc import Iterable
from typing import Any

from kalmq.config.schema import Config
from kalmq.engine.batch import NO_TIME
from kalmq.engine.engine import Engine
from kalmq.models.resolve import resolve
from kalmq.payloads.decode.decoder import Decoder
from kalmq.payloads.encode.encoder import Encoder
from kalmq.payloads.messages import Messages
from kalmq.replay.report import Tally, sensor_rows

Document = dict[str, Any]
Message = tuple[str, bytes | str] | tuple[str, bytes | str, float | None]


class Fuser:
    """Messages in, estimates out, with no broker, store or timer. Not thread-safe."""

    def __init__(self, config: Config) -> None:
        """Raises `ConfigError`."""
        specs = resolve(config)
        self._decoder = Decoder(config, specs)
        self._engines = {name: Engine(spec, config.limits) for name, spec in specs.items()}
        self._encoders = {name: Encoder(spec) for name, spec in specs.items()}
        self._tally = Tally()

    def feed(self, topic: str, payload: bytes | str, received: float | None = None) -> list[Document]:
        """The estimates that one message yields. `received` is its arrival, in epoch seconds."""
        return self.feed_many([(topic, payload, received)])

    def feed_many(self, messages: Iterable[Message]) -> list[Document]:
        """The same for (topic, payload) or (topic, payload, received) in arrival order, and far faster."""
        batch = Messages()
        for topic, payload, *rest in messages:
            received = NO_TIME if not rest or rest[0] is None else round(rest[0] * 1e6) * 1000
            batch.add(topic, payload.encode() if isinstance(payload, str) else payload, received)
        decoded, estimates = self._decoder.decode(batch), []
        self._tally.add_rejections(decoded.rejections)
        for name, readings in decoded.readings.items():
            result = self._engines[name].process(readings)
            self._tally.add_result(result)
            estimates += self._encoders[name].documents(result.estimates, result.details)
        return estimates

    def latest(self, filter: str, device: str) -> Document | None:
        """A device's newest estimate, if it has one."""
        engine = self._engines[filter]
        found = self._encoders[filter].documents(engine.latest([device] if device in engine else []))
        return found[0] if found else None

    def report(self) -> Document:
        """`outcomes`, `events` and `sensors` as in `kalmq replay --report`, over the live window."""
        return {
            "outcomes": dict(self._tally.outcomes),
            "events": dict(self._tally.events),
            "sensors": [row for engine in self._engines.values() for row in sensor_rows(engine)],
        }
