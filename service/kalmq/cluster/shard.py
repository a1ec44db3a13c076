"""A shard in a cluster: take readings from the ingresses, fuse, commit, answer, publish."""

import logging
import time
from collections import deque
from concurrent.futures import Future
from dataclasses import replace

from kalmq.cluster.dispatch import Part, Refusals, unpack
from kalmq.cluster.plan import partitions_of, shard_mqtt
from kalmq.cluster.worker import State, Worker
from kalmq.config.schema import Config
from kalmq.daemon.loop import BATCH_BYTES, BATCH_MESSAGES, DRAIN_S, SAVE_S, STORE_RETRY_S
from kalmq.daemon.setup import Setup
from kalmq.engine.batch import Readings, Result
from kalmq.payloads.encode.rejected import refusals
from kalmq.shard.report import Report
from kalmq.shard.shard import Outlet, Shard
from kalmq.store.errors import StoreUnavailable
from kalmq.store.opening import open_store
from kalmq.transport.link import Link

_CLAIM_CHECK_S = 1.0

log = logging.getLogger(__name__)


class ShardWorker(Worker):
    def __init__(self, config: Config, index: int, shards: int) -> None:
        super().__init__(config)
        self._index = index
        self._partitions = partitions_of(index, shards)
        self._calls: deque[tuple[list[Part], Future[Refusals]]] = deque()
        self._uncommitted: list[tuple[Future[Refusals], Refusals]] = []
        self._retry_at: float | None = 0.0
        """While something staged is not committed: when to try."""
        self._next_claim_check = 0.0
        self._finished = False

    def fuse(self, body: bytes) -> Refusals:
        """From any thread. Returns once the readings are committed."""
        answer: Future[Refusals] = Future()
        self._calls.append((unpack(body), answer))
        self.wake()
        return answer.result()

    def prepare(self) -> None:
        lanes = Setup(self.config).lanes({})
        store = open_store(self.config.store, "share")
        try:
            self.shard = Shard(store, self.config, lanes, self._partitions)
        except BaseException:
            store.close()
            raise
        for name, engine in self.shard.engines.items():
            log.info("%s: %d devices restored from %s.", name, len(engine), store.name)
        self.link = Link(
            shard_mqtt(self.config.mqtt, self._index),
            self.config.limits,
            [],
            optional=self.shard.birth_topics,
        )

    def turn(self) -> None:
        link, shard = self.link, self.shard
        try:
            if self.orders.stop:
                self._finish()
            elif self._retry_at is not None:
                if time.monotonic() >= self._retry_at:
                    self._commit()
                link.turn(0.0 if self._retry_at is None else STORE_RETRY_S)
            else:
                link.turn(0.0 if self._may_fuse() else shard.due - time.monotonic())
                has_room = link.outbox.has_room
                if link.inbox:
                    batch = link.inbox.take(BATCH_MESSAGES, BATCH_BYTES)
                    shard.overhear(batch.messages)
                    link.complete(batch, [])
                if self._may_fuse():
                    self._fuse()
                if time.monotonic() >= shard.due:
                    self._work(has_room)
        except StoreUnavailable as error:
            self._retry_at = time.monotonic() + STORE_RETRY_S
            shard.ledger.note_failure(error)
            self.store_failed(error)

    def observe(self, state: State) -> State:
        return replace(state, done=self._finished)

    def report(self) -> Report:
        return self.shard.report()

    def _may_fuse(self) -> bool:
        return bool(self._calls) and self.link.outbox.has_room and not self.shard.congested

    def _fuse(self) -> None:
        calls, count = [], 0
        while self._calls and count < BATCH_MESSAGES:
            calls.append(self._calls.popleft())
            count += sum(len(part.readings) for part in calls[-1][0])
        by_filter: dict[str, list[Readings]] = {}
        for parts, _ in calls:
            for part in parts:
                by_filter.setdefault(part.filter, []).append(part.readings)
        results = self.shard.process({name: Readings.join(found) for name, found in by_filter.items()})
        rows = dict.fromkeys(results, 0)
        for parts, answer in calls:
            refused: Refusals = []
            for part in parts:
                start = rows[part.filter]
                rows[part.filter] += len(part.readings)
                refused += self._refusals(part, results[part.filter], slice(start, rows[part.filter]))
            self._uncommitted.append((answer, refused))
        self._commit()

    def _refusals(self, part: Part, result: Result, rows: slice) -> Refusals:
        spec = self.shard.lanes[part.filter].spec
        if not spec.config.publish.rejected:
            return [[]]
        own = replace(result, outcome=result.outcome[rows], event=result.event[rows])
        return [refusals(spec, part.readings, part.origins, own)]

    def _commit(self) -> None:
        self.link.outbox.extend(self.shard.resume())
        self._retry_at = None
        self.store_works()
        for answer, refused in self._uncommitted:
            answer.set_result(refused)
        self._uncommitted = []
        self.link.flush()

    def _work(self, has_room: bool) -> None:
        link, orders = self.link, self.orders
        if time.monotonic() >= self._next_claim_check:
            self._next_claim_check = time.monotonic() + _CLAIM_CHECK_S
            self.shard.ledger.store.check_claim()
        outlet = Outlet(orders.listening_since_ns, has_room, link.delivered, orders.behind, link.outbox)
        link.outbox.extend(self.shard.work(outlet))
        link.flush()

    def _finish(self) -> None:
        """The ingresses have stopped. Publish what is at hand, then save: each for a few seconds at most."""
        link = self.link
        deadline = time.monotonic() + DRAIN_S
        try:
            self._commit()
            while link.outbox and link.connected and time.monotonic() < deadline:
                link.turn(0.05)
            self.shard.save(delivered=link.delivered, deadline=time.monotonic() + SAVE_S)
        except StoreUnavailable as error:
            log.error("Stopping without a last commit. The broker keeps what was not acknowledged. %s", error)
        link.close()
        self.shard.ledger.store.close()
        self._finished = True
