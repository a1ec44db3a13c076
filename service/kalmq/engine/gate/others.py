"""What a device's other sensors say about the states that a reading measures."""

from kalmq.engine.memory.groups import Filter, State
from kalmq.engine.memory.records import Entry, Track
from kalmq.engine.startup.spans import first_doubted
from kalmq.kernels.algebra import dot, has
from kalmq.kernels.native import kernel, row, small_kernel

SILENT, REPORTING, CONFIRMING, AWAITED = range(4)

_OVERDUE = 2.5
"""Intervals after which a sensor no longer counts as reporting."""
_WORTH_WAITING_S = 60.0
_WORTH_WAITING_READINGS = 30.0


@small_kernel
def is_reporting(track: Track, time: int) -> bool:
    return track.interval > 0.0 and (time - track.last) / 1e9 <= _OVERDUE * track.interval


@kernel
def levels_of(f: Filter, state: State, entry: Entry) -> int:
    """The states that a reading measures, apart from its sensor's bias."""
    sensor, states = f.model.sensors[entry.sensor], 0
    for index in range(sensor.measuring):
        if has(entry.used, index):
            states |= first_doubted(f, state.device.profile, entry.sensor, sensor.fields[index].direct)
    return states


@kernel
def is_opposed(f: Filter, state: State, sensor: int, time: int) -> bool:
    """Whether another sensor of the same states is being rejected too, but is off the other way."""
    own, surprise = f.model.sensors[sensor], row(state.rejected, sensor, f.shape.fields)
    for other in range(f.shape.sensors):
        sibling = f.model.sensors[other]
        alike = sibling.measuring == own.measuring and sibling.direct & own.direct != 0
        is_rejected = state.streaks[other].length != 0 and not state.tracks[other].faulty
        theirs = row(state.rejected, other, f.shape.fields)
        if (
            alike
            and is_rejected
            and is_reporting(state.tracks[other], time)
            and dot(surprise, theirs, own.measuring) < 0.0
        ):
            return True
    return False


@kernel
def other_sensors(f: Filter, state: State, entry: Entry, since: int) -> int:
    """The most that one does. It is awaited if it last confirmed before `since`, and is due soon."""
    states, found = levels_of(f, state, entry), SILENT
    patience = max(_WORTH_WAITING_S, _WORTH_WAITING_READINGS * state.tracks[entry.sensor].interval)
    for other in range(f.shape.sensors):
        track = state.tracks[other]
        if (
            other == entry.sensor
            or track.faulty
            or f.model.sensors[other].assumes
            or not f.model.sensors[other].direct & states
        ):
            continue
        if is_reporting(track, entry.time):
            found = max(found, REPORTING)
            if track.accepted and track.last >= since:
                found = max(found, CONFIRMING)
            elif track.accepted and track.interval <= patience:
                found = AWAITED
    return found
