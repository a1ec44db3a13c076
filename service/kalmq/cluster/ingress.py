"""An ingress: read, decode, pass on to the shards, and acknowledge what they have committed."""

import time
from collections import deque
from concurrent.futures import Future
from dataclasses import replace

from kalmq.cluster.dispatch import MOST_MESSAGES, Dispatcher, Refusals, Send, Ticket
from kalmq.cluster.pacing import Pace, slack_of
from kalmq.cluster.plan import Seat, ingress_mqtt
from kalmq.cluster.worker import State, Worker
from kalmq.config.schema import Config
from kalmq.daemon.loop import BATCH_BYTES, BATCH_MESSAGES, DRAIN_S, STORE_RETRY_S
from kalmq.daemon.setup import Setup
from kalmq.shard.report import TIME_BUCKETS, Histogram, Report
from kalmq.store.errors import StoreUnavailable
from kalmq.store.opening import open_store
from kalmq.transport.link import Link

_GATHER_S = 0.05
_GATHER_PER_SHARD_S = 0.004
"""A call costs as much as a hundred readings, so a steady stream is gathered for the longer of these."""
_LONGEST_NAP_S = 0.01
_NAP_PER_MESSAGE_S = 50e-6
"""Of the broker's window, so that a small one is not left waiting."""
_IDLE_S = 0.1
_EMPTY_AFTER_S = 5.0


class Ingress(Worker):
    def __init__(self, config: Config, seat: Seat, shards: int, send: Send) -> None:
        super().__init__(config)
        self._seat = seat
        self._send = send
        self._dispatcher = Dispatcher(shards, self._call)
        self._pace = Pace(slack_of(config))
        self._committed: deque[Ticket] = deque()
        self._latency = Histogram(TIME_BUCKETS)
        self._note = f"subscriptions/{seat.client_id}"
        self._gather_s = max(_GATHER_S, _GATHER_PER_SHARD_S * shards)
        self._most_unacknowledged = 0
        self._gathering = False
        self._batches = min(2 * shards, MOST_MESSAGES // BATCH_MESSAGES // 2)
        """How many of the single daemon's batches make one here."""
        self._window = min(config.mqtt.receive_maximum, config.limits.queue_messages // 2, MOST_MESSAGES)
        self._last_taken = self._last_busy = self._retry_at = 0.0
        self._stop_by: float | None = None

    def prepare(self) -> None:
        self._intake = Setup(self.config).intake
        store = open_store(self.config.store, "share")
        try:
            self._noted: list[str] = store.note(self._note, [])
            self._intake.restore(store)
        except BaseException:
            store.close()
            raise
        self._store = store
        prefix = f"$share/{self._seat.group}/" if self._seat.group else ""
        wanted = [prefix + topic for topic in self._intake.subscriptions]
        mqtt = ingress_mqtt(self.config.mqtt, self._seat)
        self.link = Link(mqtt, self.config.limits, self._noted if self._seat.leaving else wanted, self._noted)

    def turn(self) -> None:
        link, dispatcher = self.link, self._dispatcher
        before = len(link.inbox)
        if self._gathering:
            # Waking for each packet would cost more than it does to decode it.
            nap_s = min(_NAP_PER_MESSAGE_S * self._most_unacknowledged, _LONGEST_NAP_S)
            time.sleep(nap_s)
            link.waiter.waited_s += nap_s
        link.turn(0.0 if self._may_take() else _IDLE_S)
        self._follow_orders()
        self._committed += dispatcher.collect()
        if time.monotonic() >= self._retry_at:
            try:
                self._note_subscriptions()
                self._acknowledge()
                self.store_works()
            except StoreUnavailable as error:
                self._retry_at = time.monotonic() + STORE_RETRY_S
                self.store_failed(error)
        self._gathering = self._may_take()
        if self._gathering and self._has_gathered(len(link.inbox) > before):
            self._gathering, self._last_taken = False, time.monotonic()
            batch = link.inbox.take(self._batches * BATCH_MESSAGES, self._batches * BATCH_BYTES)
            decoded = self._intake.decode(batch.messages)
            dispatcher.add(batch, decoded, self._intake.notes(decoded))
            if not decoded.readings:
                link.wake()
        dispatcher.release(self._pace.horizon(dispatcher.waiting_time, time.time()))
        self._intake.warn_of_silence(link.listening_since_ns)

    def observe(self, state: State) -> State:
        dispatcher, now = self._dispatcher, time.monotonic()
        waiting = len(self.link.inbox) + dispatcher.messages + len(self._committed)
        calm = state.flowing and waiting <= self._window // 2
        progress = self._pace.progress(now, dispatcher.frontier, dispatcher.taken, dispatcher.finished, calm)
        if waiting or not state.flowing or self._noted:
            self._last_busy = now
        left = self._seat.leaving and now > self._last_busy + _EMPTY_AFTER_S
        stopped = self._stop_by is not None and (now > self._stop_by or not (waiting or self.link.outbox))
        if left or stopped:
            self.link.close()
            self._store.close()
        held = dispatcher.held is not None
        return replace(state, progress=progress, held=held, behind=not calm, done=left or stopped)

    def report(self) -> Report:
        report = self._intake.report()
        report.add_histogram(("latency_seconds",), self._latency)
        report.add(("queue_messages", "inbox"), self._dispatcher.messages)
        return report

    def _call(self, shard: int, body: bytes) -> Future[Refusals]:
        call = self._send(shard, body)
        call.add_done_callback(self.wake)
        return call

    def _follow_orders(self) -> None:
        link, orders = self.link, self.orders
        self._pace.limit = orders.limit
        if orders.stop and self._stop_by is None:
            self._stop_by = time.monotonic() + DRAIN_S
            link.stop_intake()
        # Until the others have subscribed, messages would find no queue.
        if self._seat.leaving and link.subscriptions and orders.listening_since_ns is not None:
            link.reconfigure(link.config, self.config.limits, [])

    def _may_take(self) -> bool:
        inbox, dispatcher = self.link.inbox, self._dispatcher
        if not inbox or not dispatcher.has_room or self.link.outbox.full or self._committed:
            return False
        return dispatcher.has_idle_shard or len(inbox) >= self._batches * BATCH_MESSAGES

    def _has_gathered(self, grew: bool) -> bool:
        """A lone message does not wait. Nor does a batch that may have filled the broker's window, whose size
        only shows in the most that it has ever left unacknowledged."""
        waiting = len(self.link.inbox)
        unacknowledged = waiting + self._dispatcher.messages
        self._most_unacknowledged = max(self._most_unacknowledged, unacknowledged)
        return (
            time.monotonic() >= self._last_taken + self._gather_s
            or waiting >= self._batches * BATCH_MESSAGES
            or (unacknowledged == self._most_unacknowledged and not grew)
        )

    def _acknowledge(self) -> None:
        while self._committed:
            ticket = self._committed[0]
            if ticket.notes:
                self._store.write_notes(ticket.notes)
            self._committed.popleft()
            messages = ticket.batch.messages
            self.link.complete(ticket.batch, self._intake.replies(messages, ticket.decoded, {}))
            self._latency.observe(max(time.time_ns() - messages.received[0], 0) / 1e9, len(messages))

    def _note_subscriptions(self) -> None:
        """The session outlives the actor, so its successor must know which subscriptions to end."""
        if (held := self.link.held) != self._noted:
            self._store.write_notes({self._note: held})
            self._noted = held
