"""What a sensor's own readings say, whatever the estimate: its pace, its repeats, and its adapted noise."""

import math

from kalmq.engine.batch import NO_TIME
from kalmq.engine.gate.runs import is_open
from kalmq.engine.memory.groups import Rule, State
from kalmq.engine.memory.records import OUTAGE, QUEUED, Entry, Track
from kalmq.kernels.native import kernel, row

_INTERVAL_MEMORY = 8.0
"""The usual interval is the average over about so many."""
_ADAPT_CLIP = 10.0
"""The most NIS per degree of freedom that one reading counts for, so that an outlier cannot blow the noise
up."""
_BURST_S = 0.9
"""A repeat within this, or half the usual interval, is the same reading sent again."""


@kernel
def fields_to_use(state: State, rule: Rule, entry: Entry) -> int:
    """The fields of a reading that count. This also remembers its values, for a sensor that needs that.

    With `repeats: ignore`, only those count whose group has a new value. But to repeat a reading that was
    rejected is to confirm it, and then all count.
    """
    if not (rule.ignores_repeats or rule.on_change):
        return entry.present
    track, sensor = state.tracks[entry.sensor], state.model.sensors[entry.sensor]
    values, last = state.shape.values[entry], row(state.last_values, entry.sensor, state.shape.width)
    changed_columns = 0
    for column in range(state.shape.width):
        if not math.isnan(values[column]):
            if values[column] != last[column]:
                changed_columns |= 1 << column
            last[column] = values[column]
    if not rule.ignores_repeats:
        return entry.present
    if is_open(state.carry, track, entry.sensor):
        gap_s = (entry.time - track.last) / 1e9
        if gap_s >= min(_BURST_S, 0.5 * track.interval or _BURST_S):
            return entry.present
    changed_fields = 0
    for index in range(sensor.count):
        field = sensor.fields[index]
        if (field.own | field.needs) & changed_columns:
            changed_fields |= field.group
    return changed_fields & entry.present


@kernel
def note_reading(rule: Rule, track: Track, entry: Entry) -> None:
    """Update the sensor's usual interval and, if it adapts, its noise."""
    if track.last != NO_TIME and entry.time > track.last and not entry.flags & QUEUED:
        gap = (entry.time - track.last) / 1e9
        if track.interval > 0.0:
            track.interval += (min(gap, OUTAGE * track.interval) - track.interval) / _INTERVAL_MEMORY
        else:
            track.interval = gap
    track.last = entry.time
    if not rule.adapt_rate:
        track.scale = 1.0
    elif entry.freedom:
        scale = track.scale * (1.0 + rule.adapt_rate * (min(entry.nis / entry.freedom, _ADAPT_CLIP) - 1.0))
        track.scale = min(max(scale, rule.least_scale), rule.most_scale)
