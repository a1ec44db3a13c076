"""Readings in, a commit, messages out, for the devices of some partitions. It knows nothing of MQTT."""

import logging
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from kalmq.config.schema import Config
from kalmq.engine.batch import Reading, Readings, Result
from kalmq.engine.engine import Engine
from kalmq.payloads.messages import Messages, Publication
from kalmq.shard import snapshots
from kalmq.shard.health import HealthTable
from kalmq.shard.health_metrics import report_health
from kalmq.shard.holdings import review_holdings
from kalmq.shard.home_assistant import birth_topics, births
from kalmq.shard.host_clock import HostClock
from kalmq.shard.jobs import Job
from kalmq.shard.lane import Lane
from kalmq.shard.ledger import Ledger
from kalmq.shard.report import Report
from kalmq.shard.restore import lanes_of_journal, recover
from kalmq.shard.sweep import remove, sweep
from kalmq.store import records
from kalmq.store.records import ALL_PARTITIONS, Kind, partition_of
from kalmq.store.store import Store
from kalmq.throttle import Throttle, quote

_UPKEEP_S = 1.0
_DELIVERY_NOTE_S = 30.0
"""Noting what the broker has costs a page. After a crash, what has changed since is published again."""
_READING = int(Kind.READING)
_BEHIND_S = 5.0

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Outlet:
    """What the shard needs to know of the broker."""

    listening_since_ns: int | None
    """None while no readings can arrive."""
    has_room: bool
    """More messages may be given out."""
    delivered: bool
    """The broker has every message given out so far."""
    behind: bool = False
    """Readings wait in a backlog, so a device that seems quiet may not be."""
    under_way: Iterable[Publication] = ()
    """The messages that the broker has yet to confirm."""


class Shard:
    """Not thread-safe. After `StoreUnavailable` from any method, tell `ledger.note_failure`, and call nothing
    that changes state until `resume` succeeds."""

    def __init__(
        self,
        store: Store,
        config: Config,
        lanes: Mapping[str, Lane],
        partitions: Collection[int] = ALL_PARTITIONS,
    ) -> None:
        """Claim the partitions, and load their devices into the empty lanes."""
        self.config = config
        self.partitions = frozenset(partitions)
        self.lanes: dict[str, Lane] = {}
        self.ledger = Ledger(store)
        self.due = 0.0
        """The monotonic time at which `work` next has something to do."""
        self.congested = False
        """So many readings wait that further ones should be left with the broker."""
        self._snapshots = snapshots.Snapshots(self.ledger)
        self._saving, self._sweeping, self._repeating = self._snapshots.job, Job(share=0.05), Job(share=0.5)
        self._serving, self._resending = Job(share=1.0), Job(share=0.5)
        self._throttle = Throttle(log)
        self._clock = HostClock()
        self._timers: dict[str, Job] = {}
        self._starts: dict[Job, float] = {}
        self._next_upkeep = self._next_delivery_note = 0.0
        self._delivered = 0
        self._undelivered: dict[str, set[str]] = {}
        store.claim(self.partitions)
        if earlier := lanes_of_journal(store, lanes, self.partitions):
            # The last run crashed, and the configuration has changed since. To finish that run first, and
            # then reload, gives what a clean stop would have.
            self._adopt({**lanes, **earlier})
            self.reconfigure(config, lanes)
        else:
            self._adopt(lanes)
            self._review_holdings()
        self._apply_resets()

    @property
    def engines(self) -> dict[str, Engine]:
        return {name: lane.engine for name, lane in self.lanes.items()}

    @property
    def health(self) -> dict[str, HealthTable]:
        return {name: lane.health for name, lane in self.lanes.items()}

    def process(self, batch: Mapping[str, Readings]) -> dict[str, Result]:
        """Fuse readings, by filter, and stage their effect for `commit`. One that waits shows as fused."""
        results = {}
        for name, readings in batch.items():
            lane = self.lanes[name]
            if (waits := lane.waiting.must_wait(readings.devices)) is None:
                results[name] = self._fuse(lane, readings, Kind.READINGS)
                continue
            result = self._fuse(lane, readings.take(np.flatnonzero(~waits)), Kind.READINGS)
            outcome, event = np.zeros((2, len(readings)), np.uint8)
            outcome[~waits], event[~waits] = result.outcome, result.event
            results[name] = replace(result, outcome=outcome, event=event)
            self._defer(lane, readings.take(np.flatnonzero(waits)))
        return results

    def process_one(self, name: str, reading: Reading) -> None:
        lane = self.lanes[name]
        if (messages := lane.fuse_one(reading)) is None:
            self.process({name: reading.as_batch()})
        else:
            self.ledger.record(lane.layout, _READING, records.encode_reading(reading))
            self.ledger.messages += messages
            if lane.engine.has_changes:
                lane.events.stage(self.ledger)

    def overhear(self, messages: Messages) -> None:
        """Look for Home Assistant's birth message."""
        if heard := births(messages, self.birth_topics):
            for lane in self.lanes.values():
                lane.presence.hear(heard)

    def commit(self) -> list[Publication]:
        """Returns the messages that may now be published."""
        return self.ledger.commit()

    def resume(self) -> list[Publication]:
        """Commit, whether or not the store has failed before. Returns the messages that were held back."""
        ledger = self.ledger
        if ledger.problem is not None:
            if ledger.store.database.recover():
                self._snapshots.distrust(self.lanes.values())
                self._starts[self._saving] = 0.0
            # With nothing staged, the commit would not reach the store.
            ledger.store.check_claim()
        messages = ledger.commit()
        ledger.problem = None
        return messages

    def work(self, outlet: Outlet) -> list[Publication]:
        """Take one short step of whatever is due besides readings, and commit it."""
        now = time.monotonic()
        self.due = 0.0
        for lane in self.lanes.values():
            lane.health.listening_since_ns = (
                None if outlet.behind or lane.waiting else outlet.listening_since_ns
            )
            if lane.tally.full:
                lane.tally.fold()
        if now >= self._next_upkeep:
            self._next_upkeep = now + _UPKEEP_S
            self._upkeep(outlet, now)
        jobs = self._runnable(outlet, now)
        job = min(jobs, key=lambda job: job.due, default=None)
        if job is not None and job.due <= now:
            job.step()
            messages = self.commit()
            job.rest(now, time.monotonic())
        else:
            messages = self.commit()
        starts = [start for job, start in self._starts.items() if not job.running and start > now]
        self.due = min([self._next_upkeep, *starts, *(job.due for job in jobs if job.running)])
        if not outlet.has_room:
            self.due = min(self.due, now + 0.02)
        return messages

    def save(self, *, delivered: bool, deadline: float = float("inf")) -> None:
        """Write every snapshot that lags and empty the journal, or do what fits before a monotonic time."""
        self._note_delivery(delivered)
        for lane in self.lanes.values() if delivered else ():
            lane.events.confirm(self.ledger, self.ledger.messages)
        if self._saving.running:
            self._drive(self._saving, deadline)
        if not self._saving.running:
            self._saving.start(self._save())
            self._drive(self._saving, deadline)

    def reconfigure(self, config: Config, lanes: Mapping[str, Lane]) -> None:
        """Go on with other lanes. Those that are new get their devices from the store, as after a restart."""
        for name in self.lanes.keys() - lanes.keys():
            # No other lane would take over what waits.
            while (gone := self.lanes[name]).waiting:
                self._fuse(gone, gone.waiting.take(), Kind.RESUMED)
        self.save(delivered=False)
        self.config = config
        self._adopt(lanes)
        self._review_holdings()

    def report(self) -> Report:
        report = Report()
        self.ledger.report(report)
        for lane in self.lanes.values():
            lane.fold()
            lane.tally.report(report, lane.engine)
            lane.events.report(report)
            report.add(("queue_messages", "waiting"), len(lane.waiting))
            report_health(lane.health, report, self.config.metrics)
        return report

    def _fuse(self, lane: Lane, readings: Readings, kind: Kind) -> Result:
        result, readings, messages = lane.fuse(readings, whole=kind == Kind.RESUMED)
        if readings.devices:
            self.ledger.record(lane.layout, kind, records.encode_readings(readings))
        self.ledger.messages += messages
        if lane.engine.has_changes:
            lane.events.stage(self.ledger)
        if lane.tally.full:
            self.due = 0.0
        return result

    def _defer(self, lane: Lane, readings: Readings) -> None:
        waiting = lane.waiting
        waiting.add(readings)
        self._note_congestion()
        self.ledger.record(lane.layout, Kind.DEFERRED, records.encode_readings(readings))
        self.due = 0.0
        if len(waiting) * waiting.cost_s > _BEHIND_S:
            self._throttle.log(
                lane.spec.name,
                lambda: (
                    f"{lane.spec.name}: {len(waiting)} readings wait their turn, most of them from "
                    f"{quote(waiting.longest)}. Each takes {1e3 * waiting.cost_s:.1f} ms to fuse."
                ),
            )

    def _note_congestion(self) -> None:
        self.congested = any(len(lane.waiting) >= lane.limits.queue_messages for lane in self.lanes.values())

    def _adopt(self, lanes: Mapping[str, Lane]) -> None:
        store = self.ledger.store
        new = {name: lane for name, lane in lanes.items() if self.lanes.get(name) is not lane}
        found = recover(store, new, self.partitions)
        for lane in new.values():
            lane.encoder.sieve.expect(lane.engine.devices, time.monotonic())
            self.ledger.messages += lane.events.resume()
        self.lanes = dict(lanes)
        self._note_congestion()
        self.birth_topics = birth_topics(self.config)
        change = self.ledger.change
        change.layouts += [lane.layout for lane in new.values()]
        change.set_aside += found.incompatible
        change.carry |= found.carried
        for holding, model in found.carried.items():
            text = "%s: the states changed from (%s) to (%s). %d devices keep those that are unchanged."
            log.info(text, holding.filter, holding.model, model, holding.devices)
        for name, devices in found.undelivered.items():
            # A snapshot under this writer's mark keeps them due, once the earlier writer is forgotten.
            lanes[name].changed |= devices
            self._undelivered[name] = self._undelivered.get(name, set()) | devices
        self._repeating.start(self._repeat())
        for job in (self._sweeping, self._serving, self._resending):
            job.cancel()
        self._timers = {
            name: Job(share=0.5) for name, lane in lanes.items() if lane.spec.config.publish.every
        }
        self._starts = dict.fromkeys([self._saving, self._sweeping, *self._timers.values()], 0.0)
        self.due = 0.0

    def _review_holdings(self) -> None:
        carried = self.ledger.change.carry
        holdings = [one for one in self.ledger.store.holdings(self.partitions) if one not in carried]
        self.ledger.change.drop += review_holdings(holdings, self.lanes, self.config.limits.idle)

    def _runnable(self, outlet: Outlet, now: float) -> list[Job]:
        """Start the jobs whose time has come, and return those that can take a step."""
        self._schedule(self._saving, snapshots.SNAPSHOT_EVERY_S, self._save, now)
        jobs = [self._saving]
        if outlet.has_room:
            self._schedule(self._sweeping, self.config.metrics.interval, self._sweep, now)
            if not self._serving.running and any(lane.waiting for lane in self.lanes.values()):
                self._serving.start(self._serve())
            jobs += [self._sweeping, self._repeating, self._serving, self._resending]
            if outlet.listening_since_ns is not None:
                for name, timer in self._timers.items():
                    lane = self.lanes[name]
                    self._schedule(
                        timer, lane.spec.config.publish.every or 0.0, partial(self._tick, lane, timer), now
                    )
                    jobs.append(timer)
        return [job for job in jobs if job.running]

    def _schedule(self, job: Job, period: float, steps: Callable[[], Iterator[None]], now: float) -> None:
        """Keeps the beat, but never makes up for rounds that were missed."""
        if not job.running and now >= (start := self._starts[job]):
            self._starts[job] = start + period if start + period > now else now + period
            job.start(steps())

    def _drive(self, job: Job, deadline: float) -> None:
        while job.running and (began := time.monotonic()) < deadline:
            job.step()
            # Whatever was staged to publish stays for the next commit.
            self.ledger.messages = self.commit()
            job.rest(began, time.monotonic())

    def _upkeep(self, outlet: Outlet, now: float) -> None:
        self.ledger.store.database.watch()
        if now >= self._next_delivery_note and self._note_delivery(outlet.delivered):
            self._next_delivery_note = now + _DELIVERY_NOTE_S
        self._clock.look()
        self._apply_resets()
        if not self._resending.running:
            self._resending.start(self._resend(now))
        for lane in self.lanes.values():
            lane.fold()
            lane.events.confirm(self.ledger, chain(outlet.under_way, self.ledger.messages))
        if self._snapshots.are_due_early(self.lanes.values(), now):
            self._starts[self._saving] = now

    def _note_delivery(self, delivered: bool) -> bool:
        """Returns whether there was something new to note."""
        held = any(lane.encoder.sieve.held() for lane in self.lanes.values())
        settled = delivered and not held and not self.ledger.messages and not any(self._undelivered.values())
        if is_new := settled and self._delivered < self.ledger.position:
            self._delivered = self.ledger.change.delivered = self.ledger.position
        return is_new

    def _apply_resets(self) -> None:
        for name, device in self.ledger.store.resets():
            if name in self.lanes and partition_of(device) in self.partitions:
                remove(self.ledger, self.lanes[name], [device])
                self.ledger.change.resets_done.append((name, device))
                log.info("%s: device %s was reset.", name, quote(device))

    def _save(self) -> Iterator[None]:
        return self._snapshots.round(self.lanes.values())

    def _sweep(self) -> Iterator[None]:
        return sweep(self._sweeping, self.ledger, self.lanes.values(), self._clock)

    def _repeat(self) -> Iterator[None]:
        """Publish again what may have been lost between a commit and the broker."""
        for name, lane in self.lanes.items():
            for chunk in self._repeating.chunks(list(self._undelivered.get(name, ())), name):
                self.ledger.messages += lane.latest(chunk)
                yield
        self._undelivered = {}

    def _tick(self, lane: Lane, timer: Job) -> Iterator[None]:
        """Publish every device's estimate, predicted to the present."""
        for chunk in timer.chunks(list(lane.engine.devices)):
            self._forecast(lane, lane.present(chunk))
            yield

    def _forecast(self, lane: Lane, devices: list[str]) -> None:
        if devices:
            estimates = lane.engine.forecast(devices, time.time_ns(), lane.spec.config.publish.horizon)
            self.ledger.record(lane.layout, Kind.FORECAST, records.encode_devices(devices))
            lane.changed.update(devices)
            self.ledger.messages += lane.encoder.timed(*lane.encoder.sift_timed(*estimates, time.monotonic()))

    def _serve(self) -> Iterator[None]:
        """Fuse the readings that wait, a step of each filter in turn."""
        while lanes := [lane for lane in self.lanes.values() if lane.waiting]:
            for lane in lanes:
                self._fuse(lane, lane.waiting.take(), Kind.RESUMED)
                self._note_congestion()
                yield

    def _resend(self, now: float) -> Iterator[None]:
        """Publish heartbeats, what a throttle held back, and what Home Assistant was not there to hear."""
        for name, lane in self.lanes.items():
            for chunk in self._resending.chunks(lane.due(now), name):
                devices = lane.present(chunk)
                self.ledger.messages += lane.presence.announce(devices) + lane.newest(devices)
                if lane.spec.config.publish.every:
                    lane.encoder.sieve.forget(devices)
                    self._forecast(lane, devices)
                yield
