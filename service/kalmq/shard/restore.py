"""From the store to running engines: restore the snapshots, then run the journal through them again."""

import json
import logging
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from kalmq.config.errors import ConfigError
from kalmq.config.loader import validate_config
from kalmq.diagnostics.verdict import Verdict
from kalmq.engine.batch import Reading
from kalmq.engine.stored.snapshot import IncompatibleState
from kalmq.models.resolve import resolve
from kalmq.shard.holdings import to_carry
from kalmq.shard.lane import Lane
from kalmq.store import records
from kalmq.store.errors import StoreError
from kalmq.store.migration import described
from kalmq.store.records import Entry, Holding, Kind, Layout, Mark, Snapshot, Writer
from kalmq.store.store import Store

_CHUNK = 1000
_NEVER = Mark(0, 0)

log = logging.getLogger(__name__)


@dataclass
class Recovered:
    undelivered: dict[str, set[str]] = field(default_factory=dict)
    """By filter, the devices whose newest messages may not have reached the broker."""
    incompatible: set[int] = field(default_factory=set)
    """Layouts whose snapshots the engines could not use."""
    carried: dict[Holding, str] = field(default_factory=dict)
    """The snapshots that were restored into another model, and that model."""


def recover(store: Store, lanes: Mapping[str, Lane], partitions: Collection[int]) -> Recovered:
    """Fill empty lanes with the devices of these partitions. The store is only read."""
    return _Recovery(store, lanes, partitions).run()


def lanes_of_journal(store: Store, lanes: Mapping[str, Lane], partitions: Collection[int]) -> dict[str, Lane]:
    """Empty lanes as they were when the journal was written, for the filters that have changed or gone."""
    layouts = store.layouts()
    used = [
        layouts[key] for writer in store.writers(partitions) for key in store.journal_layouts(writer.epoch)
    ]
    # Each change of a filter empties the journal, so entries under any but its last settings are spent.
    newest = {layout.filter: layout.settings for layout in used}
    earlier = {}
    for name, settings in newest.items():
        if name in lanes and settings in (None, lanes[name].layout.settings):
            continue
        try:
            if settings is None:
                raise ConfigError("An earlier release wrote them, without the filter's settings.")
            config = validate_config(json.loads(settings))
            earlier[name] = Lane(resolve(config)[name], config.limits)
        except ConfigError as error:
            fate = "are filtered with the new settings" if name in lanes else "are lost with the filter"
            log.error("%s: the readings since its last snapshots %s. %s", name, fate, error)
    return earlier


class _Recovery:
    def __init__(self, store: Store, lanes: Mapping[str, Lane], partitions: Collection[int]) -> None:
        self.store = store
        self.lanes = lanes
        self.partitions = partitions
        self.layouts = store.layouts()
        self.writers = store.writers(partitions)
        self.marks: dict[str, dict[str, Mark]] = {name: {} for name in lanes}
        self.found = Recovered({name: set() for name in lanes})

    def run(self) -> Recovered:
        holdings = self.store.holdings(self.partitions)
        for lane in self.lanes.values():
            stored = lane.layout
            if earlier := to_carry(holdings, self.layouts.values(), lane.layout):
                self.found.carried[earlier] = lane.layout.model
                stored = replace(stored, model=earlier.model)
            snapshots = self.store.snapshots(stored, self.partitions)
            while chunk := list(islice(snapshots, _CHUNK)):
                for key in {snapshot.layout for snapshot in chunk} - self.found.incompatible:
                    self._restore(lane, self.layouts[key], [s for s in chunk if s.layout == key])
        for writer in self.writers:
            for entry in self.store.journal(writer.epoch):
                if (layout := self.layouts[entry.layout]).filter in self.lanes:
                    self._replay(self.lanes[layout.filter], layout, writer, entry)
        return self.found

    def _restore(self, lane: Lane, layout: Layout, snapshots: list[Snapshot]) -> None:
        living = [snapshot for snapshot in snapshots if snapshot.state is not None]
        devices = [snapshot.device for snapshot in living]
        try:
            if living:
                lane.engine.restore(devices, [s.state or b"" for s in living], described(layout.engine))
                lane.changed.update(devices if layout.engine["format"] < lane.layout.engine["format"] else ())
                verdicts = np.frombuffer(b"".join(snapshot.verdicts for snapshot in living), np.uint8)
                lane.health.restore(devices, _by_name(verdicts.reshape(len(living), -1), layout, lane))
        except IncompatibleState as error:
            log.warning(
                "%s: the old state does not fit the model, and is set aside: %s", layout.filter, error
            )
            self.found.incompatible.add(layout.id)
            return
        except ValueError as error:
            raise StoreError(f"{self.store.name}: damaged: {error}. Restore it, or move it away.") from None
        delivered = {writer.epoch: writer.delivered for writer in self.writers}
        for device, _, mark, _, state in snapshots:
            self.marks[layout.filter][device] = mark
            if state is not None and mark.position > delivered.get(mark.epoch, mark.position):
                self.found.undelivered[layout.filter].add(device)

    def _replay(self, lane: Lane, layout: Layout, writer: Writer, entry: Entry) -> None:
        if entry.kind in (Kind.EVENTS, Kind.UNCONFIRMED):
            lane.events.restore(entry.kind, entry.body, writer.partitions)
            return
        if entry.kind == Kind.READING:
            reading = records.decode_reading(entry.body)
            if self._replay_one(lane, layout, writer, entry, reading):
                return
            entry = Entry(
                entry.position, layout.id, Kind.READINGS, records.encode_readings(reading.as_batch())
            )
        devices, verdicts = records.decode_devices(entry.body)
        mark, marks = Mark(writer.epoch, entry.position), self.marks[layout.filter]
        has_readings = entry.kind not in (Kind.FORECAST, Kind.VERDICTS, Kind.ABSENT)
        if has_readings:
            readings = records.decode_readings(entry.body, layout, lane.layout)
            devices = readings.devices
        everything = len(writer.partitions) == records.PARTITIONS
        rows = [
            row
            for row, device in enumerate(devices)
            if everything or records.partition_of(device) in writer.partitions
        ]
        if entry.kind in (Kind.DEFERRED, Kind.WAITING):
            keep = lane.waiting.add if entry.kind == Kind.DEFERRED else lane.waiting.replace
            keep(readings.take(np.array(rows, np.intp)))
            return
        if entry.kind == Kind.RESUMED:
            lane.waiting.drop([devices[row] for row in rows])
        rows = [
            row
            for row in rows
            if marks.get(devices[row], _NEVER) < mark and (has_readings or devices[row] in lane.engine)
        ]
        if not rows:
            return
        chosen = [devices[row] for row in rows]
        if has_readings:
            lane.engine.process(readings if len(rows) == len(devices) else readings.take(np.array(rows)))
        elif entry.kind == Kind.FORECAST:
            lane.engine.skip(chosen)
        elif entry.kind == Kind.ABSENT:
            lane.engine.declare_absent(chosen)
        else:
            lane.health.restore(chosen, _by_name(verdicts[rows], layout, lane))
        self._note(lane, writer, entry, chosen)

    def _replay_one(self, lane: Lane, layout: Layout, writer: Writer, entry: Entry, reading: Reading) -> bool:
        """Returns false if it has to go as a batch."""
        device, lone = reading.device, lane.engine.lone
        if records.partition_of(device) not in writer.partitions:
            return True
        if self.marks[layout.filter].get(device, _NEVER) >= (writer.epoch, entry.position):
            return True
        if lone is None or layout.id != lane.layout.id or device not in lane.engine:
            return False
        lone.process(reading)
        # They were counted when they came.
        lone.forget()
        self._note(lane, writer, entry, [device])
        return True

    def _note(self, lane: Lane, writer: Writer, entry: Entry, devices: list[str]) -> None:
        lane.changed.update(devices)
        if entry.position > writer.delivered:
            self.found.undelivered[lane.spec.name].update(devices)


def _by_name(verdicts: NDArray[np.uint8], written: Layout, lane: Lane) -> NDArray[np.uint8]:
    """Stored verdicts and conditions, with a column for each of the lane's sensors."""
    moved = np.full((len(verdicts), len(lane.layout.sensors)), Verdict.WARMING_UP, np.uint8)
    for index, name in enumerate(lane.layout.sensors):
        if name in written.sensors:
            moved[:, index] = verdicts[:, list(written.sensors).index(name)]
    return moved
