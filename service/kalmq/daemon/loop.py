"""The loop: read, decode, fuse, commit, publish, acknowledge."""

import logging
import time

from kalmq.daemon.holds import Holds
from kalmq.daemon.setup import Setup
from kalmq.payloads.messages import Publication
from kalmq.shard.intake import Intake
from kalmq.shard.lane import Lane
from kalmq.shard.report import TIME_BUCKETS, Histogram, Report
from kalmq.shard.shard import Outlet, Shard
from kalmq.store.errors import StoreUnavailable
from kalmq.store.opening import is_networked
from kalmq.store.store import Store
from kalmq.throttle import Throttle
from kalmq.transport.bypass import Bypass
from kalmq.transport.dial import FAULTS
from kalmq.transport.link import Link
from kalmq.transport.queues import Batch

BATCH_MESSAGES = 500
BATCH_BYTES = 1 << 18

_SESSION_NOTE = "session"
STORE_RETRY_S = 1.0
DRAIN_S = 3.0
SAVE_S = 4.0

log = logging.getLogger(__name__)


class Loop:
    """Joins a link, an intake and a shard on one thread."""

    def __init__(self, setup: Setup, store: Store) -> None:
        config = setup.config
        self.intake: Intake = setup.intake
        self.shard = Shard(store, config, setup.lanes({}))
        self.intake.restore(store)
        self._store = store
        self._subscriptions_noted: list[str] = store.note(f"subscriptions/{config.mqtt.client_id}", [])
        self.link = Link(
            config.mqtt,
            config.limits,
            self.intake.subscriptions,
            self._subscriptions_noted,
            self.shard.birth_topics,
        )
        self._session_noted: str | None = store.note(_SESSION_NOTE)
        self.link.had_session = self._session_noted == (self.link.session_name or "")
        self.link.echo = bool(self.intake.decoder.chained)
        self._bypass = Bypass(self.link)
        self._held: tuple[Batch, list[Publication]] | None = None
        self._retry_at: float | None = 0.0
        """While something staged is not committed: when to try."""
        self._work_put_off = False
        self._latency = Histogram(TIME_BUCKETS)
        self._holds = Holds(time.monotonic())
        self._throttle = Throttle(log)
        self._note_subscriptions()

    def turn(self) -> None:
        """Wait for a moment at most, and do what there is to do. Raises `StoreError` for a lasting fault."""
        link, bypass, shard = self.link, self._bypass, self.shard
        self._holds.turned(now := time.monotonic(), link.waiter.waited_s)
        try:
            if self._retry_at is not None:
                if time.monotonic() >= self._retry_at:
                    self._resume()
                bypass.turn(0.0 if self._retry_at is None else STORE_RETRY_S)
                return
            bypass.turn(0.0 if link.inbox.topics and self._may_fuse() else shard.due - now)
            due = time.monotonic() >= shard.due
            # One or the other in a turn. Messages go first, but not twice in a row.
            if link.inbox.topics and not self._work_put_off and self._may_fuse():
                self._work_put_off = due
                self._fuse(link.inbox.take(BATCH_MESSAGES, BATCH_BYTES))
            elif due:
                self._work_put_off = False
                self._work()
        except StoreUnavailable as error:
            self._stall(error)

    def reconfigure(self, setup: Setup, lanes: dict[str, Lane]) -> bool:
        """Returns false if the store cannot be written now. Nothing has changed then."""
        if self._retry_at is not None:
            return False
        try:
            self.shard.reconfigure(setup.config, lanes)
        except StoreUnavailable as error:
            self._stall(error)
            return False
        setup.intake.succeed(self.intake)
        self.intake = setup.intake
        self._bypass.close()
        self.link.reconfigure(
            setup.config.mqtt, setup.config.limits, self.intake.subscriptions, self.shard.birth_topics
        )
        self.link.echo = bool(self.intake.decoder.chained)
        self._note_subscriptions()
        self._retry_at = 0.0
        return True

    def finish(self) -> None:
        """Fuse and publish what is at hand, then save: each for a few seconds at most."""
        link = self.link
        self._bypass.close()
        link.stop_intake()
        deadline = time.monotonic() + DRAIN_S
        try:
            self._resume()
            while (link.inbox or (link.outbox and link.connected)) and time.monotonic() < deadline:
                if link.inbox and not link.outbox.full:
                    self._fuse(link.inbox.take(BATCH_MESSAGES, BATCH_BYTES))
                link.turn(0.0 if link.inbox and not link.outbox.full else 0.05)
            delivered = link.delivered
            link.close()
            self._note_subscriptions()
            self.shard.save(delivered=delivered, deadline=time.monotonic() + SAVE_S)
        except StoreUnavailable as error:
            log.error("Stopping without a last commit. The broker keeps what was not acknowledged. %s", error)

    def close(self) -> None:
        self._bypass.close()
        self.link.close()

    def problems(self) -> list[str]:
        stalled = self.shard.ledger.problem
        return self.link.problems() + ([f"Store {stalled}"] if stalled else [])

    def report(self) -> Report:
        report = Report.sum([self.shard.report(), self.intake.report(), link_report(self.link)])
        report.add_histogram(("latency_seconds",), self._latency)
        if (outbox := self._bypass.outbox) is not self.link.outbox:
            report.add(("queue_messages", "outbox"), len(outbox))
        self._holds.report(report)
        report.add(("store_bytes",), self._store.database.size())
        report.add(("store_writable",), self.shard.ledger.problem is None)
        return report

    def _may_fuse(self) -> bool:
        inbox, outbox = self.link.inbox, self._bypass.outbox
        if self.shard.congested or not outbox.waiting:
            return not self.shard.congested
        if outbox.full:
            return False
        # The PUBACKs that would make room may lie behind the messages that fill the inbox.
        return outbox.has_room or (inbox.full and outbox is self.link.outbox)

    def _fuse(self, batch: Batch) -> None:
        messages = batch.messages
        if self.shard.birth_topics:
            self.shard.overhear(messages)
        replies: list[Publication] = []
        if (singles := self.intake.decode_lone(messages)) is None:
            decoded = self.intake.decode(messages)
            singles = self.intake.take_singles(messages, decoded)
            results = self.shard.process(decoded.readings)
            replies = self.intake.replies(messages, decoded, results)
            if notes := self.intake.notes(decoded):
                self.shard.ledger.change.notes |= notes
        for name, reading in singles:
            self.shard.process_one(name, reading)
        self._held = batch, replies
        self._bypass.complete(batch, self.shard.ledger.commit() + replies)
        self._held = None
        self._latency.observe(max(time.time_ns() - messages.received[0], 0) / 1e9, len(messages.topics))

    def _work(self) -> None:
        link, bypass = self.link, self._bypass
        self._note_subscriptions()
        self.intake.warn_of_silence(link.listening_since_ns)
        behind = len(link.inbox) > BATCH_MESSAGES
        outlet = Outlet(
            link.listening_since_ns, bypass.outbox.has_room, bypass.delivered, behind, bypass.outbox
        )
        bypass.send(self.shard.work(outlet))

    def _stall(self, error: StoreUnavailable) -> None:
        self._retry_at = time.monotonic() + STORE_RETRY_S
        self.shard.ledger.note_failure(error)
        self.link.may_connect = not is_networked(self.shard.config.store)
        self._throttle.log(
            "store", lambda: f"Nothing is acknowledged until the store works again. {error}", logging.ERROR
        )

    def _resume(self) -> None:
        failed = self.shard.ledger.problem is not None
        messages = self.shard.resume()
        self._retry_at, self.link.may_connect = None, True
        if self._held is None:
            self._bypass.send(messages)
        else:
            (batch, replies), self._held = self._held, None
            self._bypass.complete(batch, messages + replies)
        if failed:
            self.link.listening_since_ns = None
            self._throttle.log("resumed", lambda: "The store works again.", logging.INFO)

    def _note_subscriptions(self) -> None:
        """The session outlives the process, so the next one must know which subscriptions to end."""
        if (held := self.link.held) != self._subscriptions_noted:
            self._subscriptions_noted = held
            self.shard.ledger.change.notes[f"subscriptions/{self.link.config.client_id}"] = held
        if self.link.had_session and (name := self.link.session_name) != self._session_noted:
            self._session_noted = self.shard.ledger.change.notes[_SESSION_NOTE] = name


def link_report(link: Link) -> Report:
    traffic = link.traffic
    report = Report(
        {
            ("mqtt_connected",): link.connected,
            ("mqtt_connections_total",): traffic.connections,
            ("mqtt_published_total",): traffic.published,
            ("queue_messages", "inbox"): len(link.inbox),
            ("queue_messages", "outbox"): len(link.outbox) + len(link.outbox.refused),
        }
    )
    for reason in FAULTS:
        report.add(("mqtt_faults_total", reason), traffic.faults[reason])
    for reason in ("too_large", "qos0_overflow", "superseded"):
        report.add(("mqtt_dropped_total", reason), traffic.dropped[reason])
    return report
