"""Everything that a shard keeps for one filter."""

import time

import numpy as np

from kalmq.config.service import LimitsConfig
from kalmq.engine.batch import SIDE, ZONE_NUMBERS, Event, Reading, Readings, Result
from kalmq.engine.engine import Engine
from kalmq.models.spec import FilterSpec
from kalmq.payloads.encode.encoder import Encoder
from kalmq.payloads.messages import Publication
from kalmq.shard.events import Events
from kalmq.shard.health import HealthTable
from kalmq.shard.home_assistant import Presence
from kalmq.shard.recent import Recent
from kalmq.shard.tally import Tally
from kalmq.shard.waiting import Waiting
from kalmq.store.records import Layout, Mark, Snapshot


class Lane:
    """Making one may compile the model. It touches nothing shared, so another thread can do it."""

    def __init__(self, spec: FilterSpec, limits: LimitsConfig) -> None:
        self.spec = spec
        self.limits = limits
        self.engine = Engine(spec, limits)
        self.encoder = Encoder(spec)
        self.health = HealthTable(self.engine)
        self.tally = Tally(spec)
        self.waiting = Waiting(self.engine.effort)
        self.presence = Presence(self.engine, self.encoder)
        self.recent = Recent(spec)
        self.layout = Layout.of(spec, self.engine.layout)
        self.events = Events(self.engine, self.encoder.zones, self.layout)
        self._on_timer = spec.config.publish.every is not None
        self.changed: set[str] = set()
        """Devices whose snapshots lag behind the journal."""
        self.unsaved_s = 0.0
        """How long the readings since the last round of snapshots took to fuse, and a restart would."""

    def fuse(self, readings: Readings, *, whole: bool) -> tuple[Result, Readings, list[Publication]]:
        """Also returns the readings for the journal, which with `whole` are all, and what to publish."""
        began = time.thread_time()
        result = self.engine.process(readings)
        self.waiting.note_cost(time.thread_time() - began, len(readings))
        self._note(readings, result)
        if len(self.engine) >= self.limits.devices and not whole:
            # Recovery may find room where there was none, and a flood of ids should cost no disk.
            readings = readings.take(np.flatnonzero(result.event != Event.TOO_MANY_DEVICES))
        self.changed.update(readings.devices)
        messages = []
        if not self._on_timer:
            chosen = self.encoder.sieve.sift(result.estimates, time.monotonic())
            messages = self.encoder.estimates(chosen, result.details)
        return (
            result,
            readings,
            messages + (self.encoder.smoothed(result.smoothed) if result.smoothed else []),
        )

    def fuse_one(self, reading: Reading) -> list[Publication] | None:
        """What to publish. None, with nothing done, if the reading has to go as a batch."""
        lone, device = self.engine.lone, reading.device
        if lone is None or device not in lone.known or self.waiting.matters:
            return None
        if lone.devices:
            estimate = lone.process(reading)
        else:
            # The first after each `fold` is timed for them all.
            began = time.thread_time()
            estimate = lone.process(reading)
            self.waiting.note_cost(time.thread_time() - began, 1)
        self.changed.add(device)
        if estimate is None or self._on_timer:
            return []
        sieve = self.encoder.sieve
        if sieve.active:
            sides = estimate.zones[SIDE::ZONE_NUMBERS]
            if not sieve.passes(device, time.monotonic(), estimate.mean, estimate.std, sides):
                return []
        return self.encoder.estimate(estimate)

    def fold(self) -> None:
        """Bring `tally` and `recent` up to date."""
        if (lone := self.engine.lone) and lone.devices:
            self._note(*lone.review())
        self.tally.fold()
        self.recent.fold()

    def _note(self, readings: Readings, result: Result) -> None:
        self.tally.note(readings, result)
        self.recent.note(readings, result.estimates)
        self.unsaved_s += len(readings) * self.waiting.cost_s

    def present(self, devices: list[str]) -> list[str]:
        """Long work starts from a list of devices, of which some may have been removed since."""
        return [device for device in devices if device in self.engine]

    def lagging(self) -> list[str]:
        """The changed devices, always in one order, so that a commit rewrites few pages of the store."""
        devices = list(filter(self.changed.__contains__, self.engine.devices)) if self.changed else []
        if len(devices) < len(self.changed):
            self.changed.intersection_update(devices)
        return devices

    def snapshots(self, devices: list[str], mark: Mark) -> list[Snapshot]:
        self.changed.difference_update(devices)
        if not (devices := self.present(devices)):
            return []
        rows = zip(devices, self.health.stored(devices), self.engine.export(devices), strict=True)
        return [Snapshot(device, self.layout.id, mark, row.tobytes(), state) for device, row, state in rows]

    def latest(self, devices: list[str]) -> list[Publication]:
        """The newest messages about these devices, once more. A timer will soon send its own."""
        if not (devices := self.present(devices)):
            return []
        return self.newest(devices) + self.health.repeat(devices)

    def newest(self, devices: list[str]) -> list[Publication]:
        if self.spec.config.publish.every:
            return []
        latest = self.engine.latest(self.presence.alive(devices))
        return self.encoder.estimates(self.encoder.sieve.sift(latest, time.monotonic(), forced=True))

    def due(self, now: float) -> list[str]:
        """The devices whose newest estimate is to be sent although no reading has come."""
        owed = self.encoder.sieve.due(now)
        return list(dict.fromkeys(self.presence.due(now) + ([] if self.spec.config.publish.every else owed)))

    def remove(self, devices: list[str]) -> list[Publication]:
        if not (devices := self.present(devices)):
            return []
        self.fold()
        self.engine.remove(devices)
        self.presence.forget(devices)
        self.changed.difference_update(devices)
        self.encoder.sieve.forget(devices)
        self.recent.forget(devices)
        cleared = self.encoder.clearing(devices) if self.spec.config.publish.clear else []
        return self.health.remove(devices) + cleared
