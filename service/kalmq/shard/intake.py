"""Messages to readings, with the counts, log lines and notices about those that give none."""

import logging
import re
import time
from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any

from kalmq.config.schema import Config
from kalmq.engine.batch import Outcome, Reading, Result
from kalmq.models.spec import FilterSpec
from kalmq.payloads.decode.decoder import Decoded, Decoder
from kalmq.payloads.encode.encoder import Encoder
from kalmq.payloads.encode.rejected import refusals
from kalmq.payloads.messages import Messages, Publication, Rejection
from kalmq.shard.home_assistant import birth_topics
from kalmq.shard.report import Report, Series
from kalmq.shard.unread import Unread
from kalmq.shard.waiting import FEW
from kalmq.store.store import Store
from kalmq.throttle import Throttle, quote

DECODER_NOTE = "decoder"
"""The store's note that holds what the decoder has learnt from messages."""

_QUIET_S = 300.0
_TOPICS_KEPT_S = 60.0

log = logging.getLogger(__name__)


class Intake:
    """Making one raises `ConfigError` for topics or paths that cannot work."""

    def __init__(self, config: Config, specs: Mapping[str, FilterSpec]) -> None:
        self.decoder = Decoder(config, specs)
        self.subscriptions: list[str] = list(self.decoder.subscriptions)
        self.counts: Counter[Series] = Counter({("mqtt_unmatched_total",): 0})
        self.unread = Unread(self.decoder.readers, config.limits)
        self._specs = specs
        self._birth_topics = birth_topics(config)
        self._encoders = {name: Encoder(spec) for name, spec in specs.items() if spec.config.publish.rejected}
        self._show_payloads = config.log.payloads
        self._throttle = Throttle(log)
        self._received = [0] * len(self.subscriptions)
        self._which = re.compile(
            "|".join(f"({_pattern(topic)})" for topic in self.subscriptions), re.S
        ).fullmatch
        self._warned = False
        self._next_forgetting = 0.0

    def decode_lone(self, messages: Messages) -> list[tuple[str, Reading]] | None:
        """For a few messages that lead to nothing but their readings. With None, call `decode`."""
        if len(messages.topics) > FEW or (readings := self.decoder.decode_lone(messages)) is None:
            return None
        self._count(messages)
        return readings

    def decode(self, messages: Messages) -> Decoded:
        decoded = self.decoder.decode(messages)
        self._count(messages)
        for origin in decoded.unmatched:
            self.counts["mqtt_unmatched_total",] += messages.topics[origin] not in self._birth_topics
        for rejection in decoded.rejections:
            self._reject(rejection, messages)
        return decoded

    def take_singles(self, messages: Messages, decoded: Decoded) -> list[tuple[str, Reading]]:
        """From a few messages, take out the readings that can be fused one by one."""
        singles: list[tuple[str, Reading]] = []
        if len(messages.topics) > FEW:
            return singles
        for name in [name for name in decoded.readings if name not in self._encoders]:
            origins = decoded.origins[name].tolist()
            # The readings of one message share an estimate.
            if len(set(origins)) == len(origins):
                singles += [(name, reading) for reading in decoded.readings.pop(name).singly()]
                del decoded.origins[name]
        return singles

    def notes(self, decoded: Decoded) -> dict[str, Any] | None:
        """What must be committed with a batch, beside its readings."""
        return {DECODER_NOTE: self.decoder.export_state()} if decoded.state_changed else None

    def replies(
        self, messages: Messages, decoded: Decoded, results: Mapping[str, Result]
    ) -> list[Publication]:
        """What a batch leads to apart from estimates."""
        replies = list(decoded.requests)
        for name, encoder in self._encoders.items():
            rejections = [rejection for rejection in decoded.rejections if rejection.filter == name]
            if name in results:
                rejections += refusals(
                    self._specs[name], decoded.readings[name], decoded.origins[name], results[name]
                )
            replies += encoder.rejected(rejections, messages)
        return replies

    def warn_of_silence(self, listening_since_ns: int | None) -> None:
        """Mosquitto grants a subscription that its ACL forbids, and then delivers nothing."""
        if self._warned or listening_since_ns is None or time.time_ns() - listening_since_ns < _QUIET_S * 1e9:
            return
        self._warned = True
        for topic, count in zip(self.subscriptions, self._received, strict=True):
            if not count:
                log.warning(
                    "Nothing has come on %s yet. Check the topic, and the broker's ACL.", quote(topic)
                )

    def restore(self, store: Store) -> None:
        try:
            self.decoder.restore_state(store.note(DECODER_NOTE, {}))
        except ValueError:
            log.warning("The stored Sparkplug births cannot be read. Aliases are unknown until the next.")

    def succeed(self, earlier: "Intake") -> None:
        """Take over from the intake of the configuration before."""
        self.decoder.restore_state(earlier.decoder.export_state())
        self.counts = earlier.counts
        received = dict(zip(earlier.subscriptions, earlier._received, strict=True))
        self._received = [received.get(topic, 0) for topic in self.subscriptions]

    def report(self) -> Report:
        report = Report()
        report.add_counts(self.counts)
        for topic, count in zip(self.subscriptions, self._received, strict=True):
            report.add(("mqtt_received_total", topic), count)
        return report

    def _count(self, messages: Messages) -> None:
        if (now := time.monotonic()) >= self._next_forgetting:
            self._next_forgetting = now + _TOPICS_KEPT_S
            self.decoder.forget_unused_topics()
        self.unread.sample(messages, now)
        if len(self._received) == 1:
            self._received[0] += len(messages.topics)
        else:
            for match in filter(None, map(self._which, messages.topics)):
                self._received[(match.lastindex or 1) - 1] += 1

    def _reject(self, rejection: Rejection, messages: Messages) -> None:
        name, sensor, outcome, reason = rejection[:4]
        self.counts["messages_total", name, sensor, outcome.name.lower()] += 1
        self.counts["events_total", name, sensor, str(reason)] += 1
        level = logging.DEBUG if outcome == Outcome.IGNORED else logging.WARNING
        self._throttle.log((name, sensor, reason), partial(self._line, rejection, messages), level)

    def _line(self, rejection: Rejection, messages: Messages) -> str:
        topic = quote(messages.topics[rejection.message])
        payload = f" Payload: {quote(messages.payloads[rejection.message])}" if self._show_payloads else ""
        verdict = f"{rejection.outcome.name.lower()} message on {topic} ({rejection.reason})"
        return f"{rejection.filter}/{rejection.sensor}: {verdict}: {rejection.detail.rstrip('.')}.{payload}"


def _pattern(subscription: str) -> str:
    levels = ["[^/]*" if level == "+" else re.escape(level) for level in subscription.split("/")]
    return "/".join(levels).replace(r"/\#", "(?:/.*)?").replace(r"\#", ".*")
