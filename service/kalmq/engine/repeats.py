"""Values that a sensor sends again. They may be left out, but the estimate ends up at one that keeps coming.

A filter that has found a sensor noisy moves only a little towards each reading, and not at all towards one
that is ignored. So a plug that reports 0 W for hours could be shown at 200 W for good.
"""

import math

from kalmq.engine.batch import NO_TIME
from kalmq.engine.gate.gate import speaks_for_itself
from kalmq.engine.memory.checkpoints import bind
from kalmq.engine.memory.groups import Filter, State, Step
from kalmq.engine.memory.records import Entry, Track
from kalmq.estimators.observation import USABLE, measures, observe
from kalmq.kernels.maths import square
from kalmq.kernels.native import kernel, row

_INSISTING = 3
"""At so many repeats of a value the estimate goes to it."""
_BURST_S = 0.9
"""A repeat within this, or half the usual interval, is a copy of the same reading."""
_FINE = 0.25
"""A last digit of at most so many standard deviations repeats thrice by chance once in a thousand times."""
_ARRIVED = 0.1
"""An estimate within so many standard deviations of a value, or half its last digit, is there already."""


@kernel
def fields_to_use(f: Filter, state: State, step: Step, entry: Entry) -> int:
    """The fields of a reading that count. This also remembers its values, for a sensor that needs that.

    With `repeats: ignore`, only those count whose group has a new value. But all count if the reading repeats
    one that was rejected, and so confirms it, or if it is `step.insistent`.
    """
    rule, track, step.insistent = f.rules[entry.sensor], state.tracks[entry.sensor], False
    if not (rule.ignores_repeats or rule.on_change):
        return entry.present
    changed_columns = _remember_values(state, entry)
    if not rule.ignores_repeats:
        return entry.present
    is_sent_anew = _is_apart(track, entry)
    track.repeats = 0 if changed_columns else min(track.repeats + is_sent_anew, _INSISTING + 1)
    if is_sent_anew and state.streaks[entry.sensor].length and not track.faulty:
        return entry.present
    if is_sent_anew and track.repeats == _INSISTING and _insists_when_ignored(f, state, step, entry):
        step.insistent = True
        return entry.present
    sensor, changed_fields = state.model.sensors[entry.sensor], 0
    for index in range(sensor.count):
        field = sensor.fields[index]
        if (field.own | field.needs) & changed_columns:
            changed_fields |= field.group
    return changed_fields & entry.present


@kernel
def _remember_values(state: State, entry: Entry) -> int:
    """Returns the columns whose value is new."""
    values, last = state.shape.values[entry], row(state.last_values, entry.sensor, state.shape.width)
    changed_columns = 0
    for column in range(state.shape.width):
        if not math.isnan(values[column]):
            if values[column] != last[column]:
                changed_columns |= 1 << column
            last[column] = values[column]
    return changed_columns


@kernel
def _is_apart(track: Track, entry: Entry) -> bool:
    """Whether a reading comes too long after the one before to be a copy of it."""
    follows_its_own = bool(entry.earlier) and entry.earlier.sensor == entry.sensor
    before = entry.earlier.time if follows_its_own else track.last
    shortest_s = min(_BURST_S, 0.5 * track.interval or _BURST_S)
    return before == NO_TIME or (entry.time - before) / 1e9 >= shortest_s


@kernel
def _insists_when_ignored(f: Filter, state: State, step: Step, entry: Entry) -> bool:
    entry.used = entry.present
    bind(f.shape, step.reading, entry, state.tracks[entry.sensor])
    usable = measures(step.reading) and observe(step.reading, state.belief.x) == USABLE
    return usable and _has_yet_to_arrive(f, state, step, entry)


@kernel
def insists(f: Filter, state: State, step: Step, entry: Entry) -> bool:
    """After `learn`: whether the sensor has repeated its values more often than its learnt noise allows."""
    for i in range(step.reading.m):
        habit = state.habits[entry.sensor * f.shape.fields + step.reading.slot[i]]
        if habit.repeats != _INSISTING or not square(habit.step) < square(_FINE) * habit.variance:
            return False
    return _has_yet_to_arrive(f, state, step, entry)


@kernel
def _has_yet_to_arrive(f: Filter, state: State, step: Step, entry: Entry) -> bool:
    """After `observe`: whether the estimate is short of a value that it has no reason to doubt.

    A value that is being rejected is the gate's business. A fix that repeats may be a stale one.
    """
    reading, is_short = step.reading, False
    for i in range(reading.m):
        near = square(_ARRIVED) * reading.R[i * reading.m + i]
        if f.learner.count:
            near = max(near, square(0.5 * state.habits[entry.sensor * f.shape.fields + reading.slot[i]].step))
        is_short |= square(reading.r[i]) > near
    if not is_short or not state.tracks[entry.sensor].accepted or reading.sensor.direct & f.place:
        return False
    return speaks_for_itself(f, state, step, entry, entry.time)
