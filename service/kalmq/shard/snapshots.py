"""Rounds of snapshots, behind which the journal is trimmed: when one is due, and its steps."""

import time
from collections.abc import Collection, Iterator

from kalmq.shard.jobs import Job
from kalmq.shard.lane import Lane
from kalmq.shard.ledger import Ledger
from kalmq.store import records
from kalmq.store.records import Kind

SNAPSHOT_EVERY_S = 3600.0
JOURNAL_BYTES = 16 << 20
"""A round is also due when the journal is this large, and half as large as the snapshots would be."""
REPLAY_S = 5.0
"""And when a restart would need this long to fuse the journal again, but then not within `_SOONEST_S`."""
_SOONEST_S = 60.0


class Snapshots:
    def __init__(self, ledger: Ledger) -> None:
        self.job = Job(share=0.2)
        self._ledger = ledger
        self._began = 0.0
        self._bytes_each = 2000.0

    def are_due_early(self, lanes: Collection[Lane], now: float) -> bool:
        lagging = sum(len(lane.changed) for lane in lanes)
        large = self._ledger.journal_bytes > max(JOURNAL_BYTES, lagging * self._bytes_each / 2)
        slow = sum(lane.unsaved_s for lane in lanes) > REPLAY_S and now >= self._began + _SOONEST_S
        return (large or slow) and not self.job.running

    def round(self, lanes: Collection[Lane]) -> Iterator[None]:
        """Snapshot the devices that changed, then trim the journal behind them."""
        ledger = self._ledger
        position, self._began = ledger.cut(), time.monotonic()
        for lane in lanes:
            lane.unsaved_s = 0.0
            if lane.waiting:
                ledger.record(lane.layout, Kind.WAITING, records.encode_readings(lane.waiting.all()))
            if lane.events.unconfirmed:
                lane.events.rewrite(ledger)
        for lane, devices in [(lane, lane.lagging()) for lane in lanes]:
            for chunk in self.job.chunks(devices, lane.spec.name):
                if snapshots := lane.snapshots(chunk, ledger.mark):
                    ledger.change.snapshots.append((lane.layout, snapshots))
                    self._bytes_each = sum(len(each.state or b"") for each in snapshots) / len(snapshots)
                yield
        yield from ledger.trim(position)

    def distrust(self, lanes: Collection[Lane]) -> None:
        """The store may have lost its last commits, so the next round must write every device."""
        change = self._ledger.change
        # A round that was under way may rest on snapshots that are gone.
        self.job.cancel()
        change.trim = None
        for lane in lanes:
            change.layouts.append(lane.layout)
            lane.changed.update(lane.engine.devices)
