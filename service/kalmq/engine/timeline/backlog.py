"""Telling a backlog of readings without stamps, whose arrival times say nothing, from a sensor's own bursts.

A burst is a backlog from where it is more than twice as long as the sensor's usual ones. Its readings keep
their arrival times, but the filter takes them to be the sensor's usual interval apart.
"""

from kalmq.engine.batch import NO_TIME, UNSTAMPED
from kalmq.engine.memory.groups import Filter, Row
from kalmq.engine.memory.records import Clock, Device
from kalmq.kernels.native import kernel

_QUICK = 0.05
"""A reading belongs to a burst if it follows the last within this share of the sensor's usual interval."""
_FLUSH_S = 2.0
"""A broker delivers a backlog within this time. A burst that lasts longer is the sensor's new pace, unless
the silence before it accounts for so many readings."""
_MEMORY = 4.0
"""The usual length of a burst is the average over about so many."""
_LONGEST_FIRST = 16
"""A sensor's very first burst counts as usual up to this length."""
_MOST = 2**30
"""Counts stop here, since they are kept in 32 bits."""


@kernel
def is_queued(f: Filter, device: Device, row: Row) -> bool:
    """Whether the reading is part of a backlog. To be asked once for each, before its arrival is noted."""
    if not row.flags & UNSTAMPED or row.received == NO_TIME or f.rules[row.sensor].on_change:
        return False
    clock, before = f.shape.clocks[device][row.sensor], f.shape.tallies[device][row.sensor].received
    if row.received == before:
        # It is a further reading of the same message.
        return False
    newest_filtered = device.dirty.earlier if device.dirty else device.last
    usual_s = f.shape.tracks[newest_filtered][row.sensor].interval if newest_filtered else 0.0
    gap_s = (row.received - before) / 1e9
    if not clock.burst or gap_s >= _QUICK * (usual_s or 1.0):
        _begin_burst(clock, row.received, gap_s, usual_s)
        return False
    clock.burst = min(clock.burst + 1, _MOST)
    lasted_s = (row.received - clock.burst_began) / 1e9
    is_flushing = lasted_s < min(usual_s / 2 or _FLUSH_S, _FLUSH_S)
    if not usual_s:
        # Nothing is known of the sensor yet. All that can be done is to learn no interval from this burst.
        clock.usual_burst = float(min(clock.burst, _LONGEST_FIRST))
        return is_flushing
    return clock.burst > 2 * clock.usual_burst and (is_flushing or clock.burst <= clock.missed)


@kernel
def _begin_burst(clock: Clock, received: int, silence_s: float, usual_s: float) -> None:
    """The burst before has ended, and goes into the usual length. A backlog counts as only twice that."""
    length = min(max(clock.burst, 1), 2 * clock.usual_burst)
    clock.usual_burst += (length - clock.usual_burst) / _MEMORY
    clock.missed = int(min(2.0 * silence_s / usual_s, _MOST)) if usual_s else 0
    clock.burst, clock.burst_began = 1, received
