"""A second connection for publishing, while a backlog clogs the first.

A broker that sends more than it was allowed to, as Mosquitto does before 2.0.13, puts its PUBACKs behind the
whole backlog. On one connection they can only be reached by throwing messages away and fetching them again.
"""

import logging
import time

from kalmq.payloads.messages import Publication
from kalmq.transport.link import Link
from kalmq.transport.queues import Batch

_LINGER_S = 10.0
_RETRY_S = 600.0
_POLL_S = 0.005

log = logging.getLogger(__name__)


class Bypass:
    """Stands in front of a link for all that concerns publishing. Mostly it only passes calls on."""

    def __init__(self, link: Link) -> None:
        self._link = self._publisher = link
        self.outbox = link.outbox
        """That of the link that publishes."""
        self._second: Link | None = None
        self._needed_until = self._allowed_from = 0.0

    @property
    def delivered(self) -> bool:
        return self._link.delivered and self._publisher.delivered

    def turn(self, timeout: float) -> None:
        link, second = self._link, self._second
        if second is None:
            link.turn(timeout)
            if (
                link.outbox.in_flight
                and link.inbox.full
                and not (link.outbox.refused or link.outbox.pace.limited)
            ):
                self._open()
            return
        blocked = bool(second.outbox.waiting)
        second.turn(timeout if blocked else 0.0)
        link.turn(0.0 if blocked else min(timeout, _POLL_S))
        link.traffic.published += second.traffic.published
        link.waiter.waited_s += second.waiter.waited_s
        second.traffic.published, second.waiter.waited_s = 0, 0.0
        self._steer(second)

    def complete(self, batch: Batch, messages: list[Publication]) -> None:
        """See `Link.complete`."""
        if self._publisher is not self._link:
            self.send(messages)
            messages = []
        self._link.complete(batch, messages)

    def send(self, messages: list[Publication]) -> None:
        self.outbox.extend(messages)
        self._publisher.flush()

    def close(self) -> None:
        """Leave the publishing to the first connection again."""
        if (second := self._second) is not None:
            self._link.outbox.extend(second.outbox.withdraw())
            self._publisher, self.outbox, self._second = self._link, self._link.outbox, None
            second.close()

    def _open(self) -> None:
        if (now := time.monotonic()) >= self._allowed_from:
            config = self._link.config
            own = {"client_id": f"{config.client_id}-out", "session_expiry": 0.0, "status_topic": None}
            self._second = Link(config.model_copy(update=own), self._link.inbox.limits, [])
            self._second.traffic.dropped = self._link.traffic.dropped
            self._needed_until = now + _LINGER_S

    def _steer(self, second: Link) -> None:
        now = time.monotonic()
        if self._link.inbox.full:
            self._needed_until = now + _LINGER_S
        if second.traffic.faults:
            log.warning("The second connection, as %s, failed. Going on with one.", second.config.client_id)
            self._allowed_from = now + _RETRY_S
            self.close()
        elif second.connected and self._publisher is not second:
            log.info("Publishing as %s until the backlog is cleared.", second.config.client_id)
            second.outbox.extend(self._link.outbox.withdraw())
            self._publisher, self.outbox = second, second.outbox
        elif now > self._needed_until and second.delivered:
            self.close()
