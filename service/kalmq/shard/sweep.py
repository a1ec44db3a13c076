"""The regular look at every device: idle ones are forgotten, and the health of the rest renewed."""

import time
from collections.abc import Collection, Iterator

import numpy as np

from kalmq.shard.host_clock import HostClock
from kalmq.shard.jobs import Job
from kalmq.shard.lane import Lane
from kalmq.shard.ledger import Ledger
from kalmq.store import records
from kalmq.store.records import Kind, Snapshot

_ESTABLISHED_READINGS = 3
_CROWDED = 0.9
_CATCH_UP_S = 60.0
"""After an outage, the broker gets this long to deliver its backlog before anybody counts as idle."""


def remove(ledger: Ledger, lane: Lane, devices: list[str]) -> None:
    ledger.messages += lane.remove(devices)
    graves = [Snapshot(device, lane.layout.id, ledger.mark, b"", None) for device in devices]
    ledger.change.snapshots.append((lane.layout, graves))


def sweep(job: Job, ledger: Ledger, lanes: Collection[Lane], clock: HostClock) -> Iterator[None]:
    for lane in lanes:
        crowded = len(lane.engine) >= _CROWDED * lane.limits.devices
        for chunk in job.chunks(lane.engine.devices, lane.spec.name):
            if idle := _idle(lane, lane.present(chunk), crowded, clock):
                remove(ledger, lane, idle)
                lane.tally.counts["devices_expired_total", lane.spec.name] += len(idle)
            if lane.health.listening_since_ns is not None:
                ledger.messages += lane.presence.expire(lane.present(chunk))
                _note_absences(ledger, lane, lane.present(chunk), lane.health.listening_since_ns)
            changed, messages = lane.health.renew(lane.present(chunk))
            if changed:
                body = records.encode_devices(changed, lane.health.stored(changed))
                ledger.record(lane.layout, Kind.VERDICTS, body)
                lane.changed.update(changed)
                ledger.messages += messages
            yield


def _note_absences(ledger: Ledger, lane: Lane, devices: list[str], listening_since_ns: int) -> None:
    """The daemon's own outage makes nobody absent."""
    after, now = lane.spec.config.absent_after, time.time_ns()
    if (
        after
        and (now - listening_since_ns) / 1e9 > after
        and (absent := lane.engine.newly_absent(devices, now))
    ):
        lane.engine.declare_absent(absent)
        ledger.record(lane.layout, Kind.ABSENT, records.encode_devices(absent))
        lane.changed.update(absent)
        ledger.messages += lane.newest(absent)
        lane.events.stage(ledger)


def _idle(lane: Lane, devices: list[str], crowded: bool, clock: HostClock) -> list[str]:
    limits, since, now = lane.limits, lane.health.listening_since_ns, time.time_ns()
    if since is None or (now - since) / 1e9 < min(_CATCH_UP_S, limits.idle or np.inf, limits.idle_new):
        return []
    _, last_received, readings = lane.engine.activity(devices)
    quiet = (now - last_received) / 1e9
    idle = clock.has_passed(limits.idle or np.inf, quiet)
    if crowded:
        idle |= (readings < _ESTABLISHED_READINGS) & clock.has_passed(limits.idle_new, quiet)
    return [devices[row] for row in np.flatnonzero(idle).tolist()]
