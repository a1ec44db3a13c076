"""Telling a backlog of readings without stamps, whose arrival times say nothing, from a sensor's own bursts.

A burst is a backlog from where it is more than twice as long as the sensor's usual ones. Its readings keep
their arrival times, but the filter takes them to be the sensor's usual interval apart.
"""

from kalmq.engine.batch import NO_TIME, UNSTAMPED
from kalmq.engine.memory.groups import Filter, Row
from kalmq.engine.memory.records import Device
from kalmq.kernels.native import kernel

_QUICK = 0.05
"""Of the usual interval."""
_FLUSH_S = 2.0
"""Beyond what a silence accounts for, a burst that lasts longer is the sensor's new pace."""
_MEMORY = 4.0
_LONGEST_FIRST = 16
_MOST = 2**30


@kernel
def is_queued(f: Filter, device: Device, row: Row) -> bool:
    """To be asked once for each reading, before its arrival is noted."""
    if not row.flags & UNSTAMPED or row.received == NO_TIME or f.rules[row.sensor].on_change:
        return False
    clock, before = f.shape.clocks[device][row.sensor], f.shape.tallies[device][row.sensor].received
    if row.received == before:
        return False
    filtered = device.dirty.earlier if device.dirty else device.last
    usual = f.shape.tracks[filtered][row.sensor].interval if filtered else 0.0
    gap = (row.received - before) / 1e9
    if not clock.burst or gap >= _QUICK * (usual or 1.0):
        seen = min(max(clock.burst, 1), 2 * clock.usual_burst)
        clock.usual_burst += (seen - clock.usual_burst) / _MEMORY
        clock.missed = int(min(2 * gap / usual, _MOST)) if usual else 0
        clock.burst, clock.burst_began = 1, row.received
        return False
    clock.burst += clock.burst < _MOST
    flushing = (row.received - clock.burst_began) / 1e9 < min(usual / 2 or _FLUSH_S, _FLUSH_S)
    if not usual:
        # All that can be done is to learn no interval from it.
        clock.usual_burst = float(min(clock.burst, _LONGEST_FIRST))
        return flushing
    return clock.burst > 2 * clock.usual_burst and (flushing or clock.burst <= clock.missed)
