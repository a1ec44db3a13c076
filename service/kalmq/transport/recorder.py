"""Saving live messages as a recording."""

import logging
import math
import secrets
import signal
import time
from collections.abc import Callable, Sequence
from io import BufferedIOBase

from kalmq.config.service import LimitsConfig, MqttConfig
from kalmq.payloads.encode.recording import recording_line
from kalmq.throttle import Throttle, quote
from kalmq.transport.link import Link

_FLUSH_S = 1.0
_TRIES = 3

log = logging.getLogger(__name__)


def is_topic_filter(text: str) -> bool:
    levels = text.split("/")
    plain = all(level in ("+", "#") or not set(level) & set("+#\0") for level in levels)
    return bool(text) and plain and "#" not in levels[:-1]


def visiting(config: MqttConfig, limits: LimitsConfig, subscriptions: Sequence[str]) -> Link:
    """A link with a client id and a clean session of its own, so that it can be beside the daemon's."""
    own = {"client_id": f"{config.client_id}-rec-{secrets.token_hex(4)}", "session_expiry": 0.0}
    return Link(config.model_copy(update=own | {"status_topic": None}), limits, subscriptions)


def cannot_listen(link: Link) -> bool:
    """For a command that someone waits for. The link has logged why."""
    faults = link.traffic.faults
    return bool(faults["subscription_refused"]) or (not link.traffic.connections and faults.total() >= _TRIES)


class Recorder:
    def __init__(self, config: MqttConfig, limits: LimitsConfig, subscriptions: Sequence[str]) -> None:
        self.link = visiting(config, limits, subscriptions)
        self.count = 0
        self._stopping = False
        self._throttle = Throttle(log)

    def stop_on_signals(self) -> None:
        """Ctrl-C is the usual way to end a recording, and must leave whole lines."""
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: setattr(self, "_stopping", True))

    def run(
        self,
        output: BufferedIOBase,
        duration_s: float | None = None,
        count: int | None = None,
        until: Callable[[], bool] = lambda: False,
    ) -> None:
        """Until the time is over, the count is reached, `until` says so, or a signal comes."""
        link = self.link
        end = time.monotonic() + (math.inf if duration_s is None else duration_s)
        next_flush, announced = 0.0, False
        try:
            while (
                not self._stopping and self.count != count and (now := time.monotonic()) < end and not until()
            ):
                link.turn(end - now)
                if not announced and link.listening_since_ns:
                    announced = True
                    log.info("Recording %s. Ctrl-C stops.", ", ".join(map(quote, link.subscriptions)))
                if link.inbox:
                    self._write(output, len(link.inbox) if count is None else count - self.count)
                if now >= next_flush:
                    next_flush = now + _FLUSH_S
                    output.flush()
        finally:
            link.close()

    def _write(self, output: BufferedIOBase, most: int) -> None:
        inbox = self.link.inbox
        batch = inbox.take(most, inbox.limits.queue_bytes * 2)
        messages = batch.messages
        for row in zip(messages.topics, messages.payloads, messages.received, messages.retained, strict=True):
            if len(row[1]) > inbox.limits.payload_bytes:
                self._report_oversize(row[0])
            else:
                output.write(recording_line(*row))
                self.count += 1
        self.link.complete(batch, [])

    def _report_oversize(self, topic: str) -> None:
        self._throttle.log(
            "large", lambda: f"Left out a message on {quote(topic)}: it is past limits.payload_bytes."
        )
