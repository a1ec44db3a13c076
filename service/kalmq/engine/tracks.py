"""What a sensor's own readings say, whatever the estimate: its pace, its repeats, and its adapted noise."""

import math

from kalmq.engine.batch import NO_TIME
from kalmq.engine.gate.runs import is_open
from kalmq.engine.memory.groups import Rule, State
from kalmq.engine.memory.records import OUTAGE, QUEUED, Entry, Track
from kalmq.kernels.native import kernel, row

_INTERVAL_MEMORY = 8.0
_ADAPT_CLIP = 10.0
_BURST_S = 0.9
"""A repeat within this, or half the usual interval, is the same reading sent again."""


@kernel
def fields_to_use(state: State, rule: Rule, entry: Entry) -> int:
    """Without repeats, those whose group has a new value. But a repeat of a rejected reading confirms it."""
    if not (rule.ignores_repeats or rule.on_change):
        return entry.present
    track = state.tracks[entry.sensor]
    sensor, values, width = state.model.sensors[entry.sensor], state.shape.values[entry], state.shape.width
    last, changed, used = row(state.last_values, entry.sensor, width), 0, 0
    for column in range(width):
        if not math.isnan(values[column]):
            changed |= (values[column] != last[column]) << column
            last[column] = values[column]
    for index in range(sensor.count):
        field = sensor.fields[index]
        used |= field.group if (field.own | field.needs) & changed else 0
    again = (entry.time - track.last) / 1e9 >= min(_BURST_S, 0.5 * track.interval or _BURST_S)
    counts = not rule.ignores_repeats or (is_open(state.carry, track, entry.sensor) and again)
    return entry.present if counts else used & entry.present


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
