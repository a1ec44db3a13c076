"""A shard driven by hand, with no broker and no waiting."""

import json
import random
import time

from kalmq.config.loader import validate_config
from kalmq.daemon.setup import Setup
from kalmq.shard.shard import Outlet, Shard
from kalmq.store.records import ALL_PARTITIONS
from tests.support.carts import as_batch, newest


class Rig:
    def __init__(self, store, settings, partitions=ALL_PARTITIONS):
        self.store = store
        self.setup = Setup(validate_config(settings))
        self.shard = Shard(store, self.setup.config, self.setup.lanes({}), partitions)
        self.published = list(self.shard.commit())

    @property
    def engine(self):
        return self.shard.engines["carts"]

    def feed(self, messages, received=None):
        results = self.shard.process(self.setup.intake.decode(as_batch(messages, received)).readings)
        self.published += self.shard.commit()
        return results["carts"]

    def feed_singly(self, messages, received=None):
        """As the loop does with messages that come alone. They must be sound."""
        batch = as_batch(messages, received)
        for index in range(len(batch)):
            for name, reading in self.setup.intake.decode_lone(batch.take(slice(index, index + 1))):
                self.shard.process_one(name, reading)
            self.published += self.shard.commit()

    def work(self, steps=60, *, delivered=False, listening_since_ns=1):
        """Take steps as if their time had come."""
        for _ in range(steps):
            for job in (
                self.shard._saving,
                self.shard._sweeping,
                self.shard._repeating,
                *self.shard._timers.values(),
            ):
                job.due = min(job.due, time.monotonic() - random.random())
            self.published += self.shard.work(Outlet(listening_since_ns, True, delivered))

    def begin_rounds(self):
        self.shard._starts = dict.fromkeys(self.shard._starts, 0.0)
        self.shard._next_upkeep = self.shard._next_delivery_note = 0.0

    def sweep(self, **outlet):
        self.begin_rounds()
        self.work(**outlet)

    def on(self, prefix):
        return [
            json.loads(payload or "null") for topic, payload, *_ in self.published if topic.startswith(prefix)
        ]

    def latest(self):
        return newest(self.shard.lanes["carts"].encoder.documents(self.engine.latest(self.engine.devices)))
