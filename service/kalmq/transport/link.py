"""The link to the broker, which outlives its connections. The caller's thread runs it, turn by turn."""

import contextlib
import logging
import select
import threading
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import Future

from kalmq.config.service import LimitsConfig, MqttConfig
from kalmq.payloads.messages import Publication
from kalmq.throttle import Throttle, quote
from kalmq.transport.connection import Connection, Traffic
from kalmq.transport.dial import Fault, dial
from kalmq.transport.queues import Batch, Inbox, Outbox, subject
from kalmq.transport.redial import SHORT_LIFE_S, Redial
from kalmq.transport.waiter import Waiter
from kalmq.transport.wire import BufferedClient

_UPKEEP_S = 0.1
_LONGEST_REST_S = 1.0
_CROWD, _NAP_S = 250, 0.002
"""With this many unconfirmed the broker has work at hand. Waking at each PUBACK would slow both down."""
_STRIKES = 3
_BLOCKS_PER_TURN = 4

log = logging.getLogger(__name__)


class Link:
    """Only `wake` may be called from another thread."""

    def __init__(
        self,
        config: MqttConfig,
        limits: LimitsConfig,
        subscriptions: Sequence[str],
        obsolete: Iterable[str] = (),
        optional: Iterable[str] = (),
    ) -> None:
        self.config, self.session_name = config, config.session_name
        self.inbox = Inbox(limits)
        self.outbox = Outbox(limits)
        self.traffic = Traffic()
        self.subscriptions = list(subscriptions)
        self.optional = sorted(optional)
        """Subscriptions that are asked for, but without which messages still flow."""
        self.obsolete = set(obsolete) - {*subscriptions, *self.optional}
        """Subscriptions that the broker's session may still hold."""
        self.listening_since_ns: int | None = None
        """When every subscription was granted on the present connection."""
        self.echo = False
        """Its own messages are wanted back, as one filter reads another's."""
        self.had_session = False
        """The broker should have a session for us, from this process or an earlier one."""
        self.may_connect = True
        """Off while a standby may have taken over, whose session a new connection would take away."""
        self.waiter = Waiter()
        self._throttle = Throttle(log)
        self._connection: Connection | None = None
        self._dialling: Future[BufferedClient] | None = None
        self._announced = False
        self._redial = Redial(config, self.traffic, self._throttle)
        self._next_upkeep = self._next_retry = 0.0
        self._rest_s, self._retry_delay = _UPKEEP_S, 1.0
        self._strikes = self._refused_before = 0
        self._suspect: Publication | None = None
        self._overflow: Inbox | None = None
        self._closing = self._peer_waits = False

    @property
    def connected(self) -> bool:
        return self._connection is not None and self._connection.accepted

    @property
    def held(self) -> list[str]:
        """All subscriptions that the broker's session may have."""
        return sorted({*self.subscriptions, *self.optional, *self.obsolete})

    @property
    def can_share(self) -> bool:
        """The connected broker has shared subscriptions."""
        return self._connection is not None and self._connection.can_share

    @property
    def delivered(self) -> bool:
        """The broker has everything that was put into the outbox."""
        unsent = self._connection is not None and bool(self._connection.client.unsent)
        return not (self.outbox or self.outbox.refused or unsent)

    def problems(self) -> list[str]:
        """What keeps messages from flowing."""
        connection = self._connection
        if connection is None or not connection.accepted:
            return [f"Broker {self.config.address}: {self._redial.problem}"]
        found = [
            f"Subscription {quote(topic)}: {connection.denied.get(topic, 'not granted yet')}."
            for topic in self.subscriptions
            if topic not in connection.granted
        ]
        if time.monotonic() < self._redial.trusted_from:
            found.append(f"Broker {self.config.address}: {self._redial.problem}")
        if self.outbox.refused:
            found.append(
                f"The broker refuses to publish on {len(self.outbox.refused)} topics. The log names one."
            )
        return found

    def reconfigure(
        self,
        config: MqttConfig,
        limits: LimitsConfig,
        subscriptions: Sequence[str],
        optional: Iterable[str] = (),
    ) -> None:
        """Other broker settings take a new connection. The queues are kept."""
        self.inbox.limits = self.outbox.limits = limits
        held, self.subscriptions, self.optional = self.held, list(subscriptions), sorted(optional)
        self.obsolete = set(held) - {*subscriptions, *self.optional}
        self._next_upkeep = 0.0
        if config != self.config:
            self._abandon()
            self.had_session &= config.session_name == self.session_name
            self.config, self.session_name = config, config.session_name
            self._redial = Redial(config, self.traffic, self._throttle)

    def wake(self) -> None:
        """Cut short the wait of the present or the next turn."""
        self.waiter.wake()

    def turn(self, timeout: float) -> None:
        """Wait for the socket at most this long, then move what can be moved."""
        now = time.monotonic()
        if now >= self._next_upkeep or not self._announced:
            self._upkeep(now)
            self._rest_s = min(_LONGEST_REST_S, self.config.keepalive / 10) if self._is_calm() else _UPKEEP_S
            self._next_upkeep = now + self._rest_s
        timeout = max(0.0, min(timeout, self._rest_s))
        if waiting := len(self.outbox.waiting):
            self.flush()
            timeout = timeout if len(self.outbox.waiting) == waiting else 0.0
        connection = self._connection
        if connection is None:
            self.waiter.wait([], [], min(timeout, _UPKEEP_S))
            return
        client, sockets = connection.client, connection.sockets
        reading = not self.inbox.topics or self._may_read(client)
        held = reading and connection.encrypted and client.holds_input
        if timeout and self._peer_waits:
            self._peer_waits = False
            client.hurry_peer()
        nap = min(timeout, _NAP_S) if len(self.outbox.in_flight) >= _CROWD else 0.0
        readable, writable = sockets if reading else [], sockets if client.unsent else []
        if self.waiter.wait(readable, writable, 0.0 if held else timeout - nap, nap) or held:
            self._read(connection)
        elif not reading:
            client.count_as_alive()
        if self.outbox.waiting or client.unsent:
            self.flush()

    def complete(self, batch: Batch, messages: list[Publication]) -> None:
        """Publish what a committed batch led to, and acknowledge the batch."""
        self.outbox.extend(messages)
        connection = self._connection
        if connection is not None and connection.accepted:
            connection.publish()
            if batch.connection == self.inbox.connection:
                connection.client.write_acknowledgements(batch.packet_ids)
            self.flush()

    def flush(self) -> None:
        """Hand the socket what it will take of the outbox."""
        if (connection := self._connection) is None:
            return
        client = connection.client
        try:
            while True:
                if self.outbox.waiting and connection.accepted:
                    connection.publish()
                if not client.unsent:
                    return
                self._peer_waits = False
                client.flush()
                if client.unsent:
                    return
        except OSError as error:
            self._lose(connection, error)

    def stop_intake(self) -> None:
        """Leave further messages to the broker, as the end is near."""
        self._closing = True
        if self._connection is not None and self._overflow is None:
            self._overflow = self._connection.client.inbox = Inbox(self.inbox.limits)
        if self.connected and (topic := self.config.availability_topic):
            self.outbox.extend([(topic, b"offline", 1, True)])

    def close(self) -> None:
        self._abandon()
        self.waiter.close()

    def _abandon(self) -> None:
        if self._connection is not None:
            self._hang_up(self._connection)
        if self._dialling is not None:
            self._dialling.add_done_callback(_close_unused)
            self._dialling = None

    def _may_read(self, client: BufferedClient) -> bool:
        """A full inbox pushes back through TCP, unless the outbox waits for PUBACKs that lie behind messages.

        Then those messages are read and thrown away unacknowledged, and a new connection fetches them again.
        """
        if self._overflow is None and self.inbox.full:
            if not (self.outbox.full and self.outbox.in_flight):
                return False
            self._overflow, self._rest_s = Inbox(self.inbox.limits), _UPKEEP_S
            client.inbox = self._overflow
        return True

    def _read(self, connection: Connection) -> None:
        client = connection.client
        error = None
        try:
            for _ in range(_BLOCKS_PER_TURN):
                if not client.receive():
                    break
        except OSError as caught:
            error = caught
        self._peer_waits = True
        if client.confirmed:
            connection.settle()
            if self.outbox.refused:
                self._next_upkeep = min(self._next_upkeep, time.monotonic() + _UPKEEP_S)
                self._rest_s = _UPKEEP_S
        if self._overflow is not None and self._overflow.topics:
            self._discard(self._overflow)
        if error or connection.fault:
            self._lose(connection, error)

    def _discard(self, overflow: Inbox) -> None:
        packet_ids = overflow.take(len(overflow), 1 << 62).packet_ids
        if lost := packet_ids.count(0):
            self.traffic.dropped["qos0_overflow"] += lost
        if not self._closing:
            text = (
                "Messages come faster than estimates can be published. Leaving them with the broker for now."
            )
            self._throttle.log("overflow", lambda: text)

    def _is_calm(self) -> bool:
        """Nothing is left to watch but the keepalive."""
        busy = self.obsolete or self.outbox.refused or self.outbox.pace.limited or self._overflow is not None
        return self.listening_since_ns is not None and not busy

    def _upkeep(self, now: float) -> None:
        if self._connection is None and self.may_connect:
            self._connect(now)
        if (connection := self._connection) is None:
            return
        if not connection.accepted:
            if now > connection.opened + self._redial.patience_s:
                self._lose(connection, TimeoutError())
            return
        if not self._announced:
            self._announce(connection)
        self.obsolete -= connection.removed
        connection.reconcile(self.subscriptions + self.optional, self.obsolete, echo=self.echo)
        if self.listening_since_ns is None and connection.granted.issuperset(self.subscriptions):
            self.listening_since_ns = time.time_ns()
        self._retry_refused(now)
        # While nothing is read, missing PUBACKs are not the broker's fault.
        if self.inbox.full and self._overflow is None:
            connection.last_confirmed = now
        connection.client.loop_misc()
        if self.outbox.in_flight and now > connection.last_confirmed + max(2 * self.config.keepalive, 5.0):
            connection.fault = Fault("timeout", "it no longer confirms what is published.")
        if connection.fault:
            self._lose(connection, None)
        elif self._overflow is not None and not (self.inbox or self.outbox or self._closing):
            self.traffic.faults["overflow"] += 1
            self._redial.problem = "connecting again, to fetch the messages that found no room."
            self._hang_up(connection)

    def _connect(self, now: float) -> None:
        if self._dialling is None:
            if now >= self._redial.due and not self._closing and (self.outbox.full or not self.inbox.full):
                self._dialling = Future()
                threading.Thread(
                    target=self._dial, args=[self._dialling], name="kalmq-dial", daemon=True
                ).start()
        elif self._dialling.done() and not self._closing:
            dialled, self._dialling = self._dialling, None
            if (error := dialled.exception()) is not None:
                self._strikes = 0
                self._redial.unreachable(error)
                return
            self._connection = Connection(
                dialled.result(), self.outbox, self.traffic, self._throttle, self.config.session_expiry
            )
            if self.inbox.full:
                self._overflow = self._connection.client.inbox = Inbox(self.inbox.limits)

    def _dial(self, result: Future[BufferedClient]) -> None:
        try:
            result.set_result(
                dial(self.config, self.inbox, version5=self._redial.version5, will=self._redial.will)
            )
        except Exception as error:
            result.set_exception(error)
        self.wake()

    def _announce(self, connection: Connection) -> None:
        self._announced = True
        text = f"Connected to {self.config.address} with MQTT {'5' if connection.version5 else '3.1.1'}."
        flapping = self._redial.short_lives > 1
        self._throttle.log(
            ("connected", None if flapping else self.traffic.connections % 100), lambda: text, logging.INFO
        )
        if self.had_session and not connection.session_present:
            self.traffic.faults["session_lost"] += 1
            advice = "The broker lost the session, and any messages queued in it. Turn on its persistence."
            self._throttle.log("session_lost", lambda: advice)
        self.traffic.connections += 1
        self.had_session = self.session_name is not None
        if (topic := self.config.availability_topic) and not self._closing:
            self.outbox.extend([(topic, b"online", 1, True)])

    def _retry_refused(self, now: float) -> None:
        refused = len(self.outbox.refused)
        if self.outbox.pace.limited:
            if self.outbox.pace.next_round(now):
                self.traffic.dropped["superseded"] += self.outbox.thin_out()
                self.outbox.retry_refused(refused)
        elif not refused:
            self._retry_delay, self._next_retry = 1.0, now + 1.0
        elif now >= self._next_retry or refused < self._refused_before:
            # A few test the water. Once the broker takes some, the rest follow.
            self.outbox.retry_refused(5000 if refused < self._refused_before else 100)
            longest = 2 * SHORT_LIFE_S if self._strikes >= _STRIKES else 5.0
            self._retry_delay = min(1.5 * self._retry_delay, longest)
            self._next_retry = now + self._retry_delay
        self._refused_before = refused

    def _lose(self, connection: Connection, error: OSError | None) -> None:
        if connection.accepted:
            if connection.may_blame_a_message and self._blame_a_message():
                connection.fault = Fault("publish_refused", "it hangs up on one message. The log names it.")
            self._redial.lost(connection, error)
        else:
            self._redial.rejected(connection, error)
        self._forget(connection)

    def _blame_a_message(self) -> bool:
        """Before MQTT 5, a broker refuses a message by hanging up. That must not block all others."""
        oldest = next(iter(self.outbox.in_flight.items()), None)
        if oldest is None:
            return False
        packet_id, message = oldest
        self._strikes = self._strikes + 1 if message is self._suspect else 1
        self._suspect = message
        if self._strikes < _STRIKES and subject(message) not in self.outbox.refused:
            return False
        self._strikes = _STRIKES
        self.outbox.refuse(self.outbox.in_flight.pop(packet_id))
        text = f"The broker hangs up on a message for {quote(message[0])}. Check its ACL and size limit."
        self._throttle.log("blamed", lambda: text, logging.ERROR)
        return True

    def _hang_up(self, connection: Connection) -> None:
        """Closing a socket that holds unread data resets it, and the broker could miss our last PUBACKs."""
        client = connection.client
        client.inbox = unread = Inbox(self.inbox.limits)
        deadline = time.monotonic() + 1.0
        # If the connection breaks meanwhile, the broker sends again what it has no PUBACK for.
        with contextlib.suppress(OSError):
            client.disconnect()
            while (
                connection.accepted
                and (sock := client.socket())
                and (left := deadline - time.monotonic()) > 0
            ):
                client.flush()
                select.select([sock], [sock] if client.unsent else [], [], left)
                client.receive()
                unread.take(len(unread), 1 << 62)
        self._forget(connection)

    def _forget(self, connection: Connection) -> None:
        connection.client.abort()
        self._connection = self._overflow = self.listening_since_ns = None
        self._announced = False
        self.inbox.disconnected()
        self.outbox.disconnected()


def _close_unused(dialled: Future[BufferedClient]) -> None:
    if dialled.exception() is None:
        dialled.result().abort()
