"""Sensors that report only on a change: while one is silent, its last value stands and its rates are zero."""

import math

from kalmq.engine.batch import NO_TIME
from kalmq.engine.memory.checkpoints import variance_at
from kalmq.engine.memory.groups import Filter, State, Step
from kalmq.engine.memory.records import STARTED, Entry
from kalmq.estimators.groups import Belief, Reading
from kalmq.estimators.kalman import accept, correct
from kalmq.estimators.observation import USABLE, observe
from kalmq.kernels.algebra import count_bits, fill, has, isolate
from kalmq.kernels.native import kernel, row

_QUIET = 2.0
"""Usual intervals without a report, after which nothing is changing any more."""


@kernel
def _is_resting(f: Filter, state: State, sensor: int, time: int) -> bool:
    track = state.tracks[sensor]
    is_under_way = state.carry.flags & STARTED != 0 and not state.carry.window
    if not (f.rules[sensor].still and is_under_way and track.last != NO_TIME):
        return False
    return (time - track.last) / 1e9 > _QUIET * track.interval


@kernel
def any_resting(f: Filter, state: State, time: int) -> bool:
    found = False
    for sensor in range(f.shape.sensors):
        found |= _is_resting(f, state, sensor, time)
    return found


@kernel
def rest(f: Filter, state: State, step: Step, before: Entry, time: int) -> None:
    """Take back a prediction from the entry `before` to this time, for the quantities of resting sensors.

    It spoils the reading at hand.
    """
    belief, n = state.belief, f.model.n
    for sensor in range(f.shape.sensors):
        if not _is_resting(f, state, sensor, time):
            continue
        rule = f.rules[sensor]
        for i in range(n):
            if has(rule.still | rule.rates, i):
                belief.x[i] = f.shape.x[before][i] if has(rule.still, i) else 0.0
                isolate(belief.P, i, variance_at(f.shape, before, i), n)
        # Its silence says that its last reading still holds, whatever the estimate had made of that.
        states = _bind_last_reading(f, state, step.reading, before, sensor)
        if observe(step.reading, belief.x) == USABLE and count_bits(states) <= step.reading.m:
            _read_again(belief, step, states)


@kernel
def _bind_last_reading(f: Filter, state: State, reading: Reading, before: Entry, sensor: int) -> int:
    """Make a sensor's last values the reading at hand. Returns the states that it measures and holds
    still."""
    still, track = f.rules[sensor].still, state.tracks[sensor]
    values = row(f.shape.last_values[before], sensor, f.shape.width)
    reading.sensor, reading.values, reading.used = f.model.sensors[sensor], values, 0
    reading.gap, reading.variance_scale = max(track.interval, 1e-9), track.scale
    reading.excess = track.excess
    known_columns = measured = 0
    for column in range(f.shape.width):
        if not math.isnan(values[column]):
            known_columns |= 1 << column
    for index in range(reading.sensor.measuring):
        field = reading.sensor.fields[index]
        if not field.own & ~known_columns and not field.needs and field.direct & still:
            reading.used |= 1 << index
            measured |= field.direct
    return measured & still


@kernel
def _read_again(belief: Belief, step: Step, states: int) -> None:
    """As if nothing else were known of these states, so that the value counts only once."""
    n = belief.n
    fill(belief.D, 0.0, n * n)
    for i in range(n):
        belief.D[i * n + i] = 1.0 if has(states, i) else 0.0
    belief.unknown = count_bits(states)
    if correct(belief, step.reading, step.update) == USABLE:
        accept(belief, step.update)
    belief.unknown = 0
