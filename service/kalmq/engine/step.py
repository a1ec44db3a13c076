"""From the checkpoint before a reading to the one after it. Nothing here knows the order of arrival."""

import math

from kalmq.engine.batch import NO_TIME, Event, Outcome
from kalmq.engine.gate.gate import passes
from kalmq.engine.gate.runs import end_run
from kalmq.engine.memory import records
from kalmq.engine.memory.checkpoints import bind, brief, elapsed, grid_time, keep_innovation, load, save
from kalmq.engine.memory.groups import Filter, Rule, State, Step
from kalmq.engine.memory.records import STARTED, Entry, Track
from kalmq.engine.startup.spans import first_doubted
from kalmq.engine.startup.window import age_window, note_progress, restart, startable, take_into_window
from kalmq.estimators.interface import advance, score, start, take_in
from kalmq.estimators.kalman import forget
from kalmq.estimators.observation import NO_NOISE, USABLE, measures, observe, set_inputs
from kalmq.kernels.algebra import dot, has, is_sound
from kalmq.kernels.native import kernel, row, small_kernel
from kalmq.kernels.randomness import mix

_FINE = Event.NONE.value
_FAULTS_TO_RESTART = 8
_LOST = 1e6
"""After an outage, a prediction this much wider than a nonlinear sensor's noise is no place to linearise."""
_OUTAGE = 10.0
"""Intervals."""
_INTERVAL_MEMORY = 8.0
_ADAPT_CLIP = 10.0


@kernel
def filter_entry(f: Filter, state: State, step: Step, entry: Entry) -> None:
    """With the checkpoint before it loaded. Sets its outcome and `step.event`."""
    fault = _attempt(f, state, step, entry, False)
    if fault != _FINE:
        load(state, entry.earlier)
        faults = min(state.carry.faults + 1, _FAULTS_TO_RESTART)
        broke = fault >= Event.NON_FINITE_PREDICTION.value
        # If the reading fails from the prior as well, the fault is its own and the state is kept.
        if (broke or faults == _FAULTS_TO_RESTART) and _attempt(f, state, step, entry, True) == _FINE:
            entry.flags |= records.UPSET
            step.event = fault if broke else Event.NON_FINITE_UPDATE.value
        else:
            load(state, entry.earlier)
            _enter(f, state, step, entry)
            entry.outcome, entry.used, state.carry.faults = Outcome.INVALID.value, 0, faults
            step.event = Event.BAD_EXPRESSION.value if broke else fault
    save(state, entry)


@kernel
def _enter(f: Filter, state: State, step: Step, entry: Entry) -> None:
    carry = state.carry
    entry.flags &= records.ARRIVED_LATE
    entry.nis, entry.freedom, step.event = math.nan, 0, _FINE
    if carry.window:
        age_window(f, state, step.span, entry.earlier)
    if carry.run_length >= f.longest_run:
        end_run(carry)
    carry.run_length += carry.run_length > 0
    carry.search_cost -= carry.search_cost > 0


@kernel
def _attempt(f: Filter, state: State, step: Step, entry: Entry, afresh: bool) -> int:
    """Returns the `Event` of a fault, after which the loaded checkpoint is spoilt."""
    belief, carry, rule, track = state.belief, state.carry, f.rules[entry.sensor], state.tracks[entry.sensor]
    if afresh:
        restart(state)
        end_run(carry)
    _enter(f, state, step, entry)
    entry.used = _without_repeats(state, entry) if rule.ignores_repeats else entry.present
    if not entry.used:
        entry.outcome, step.event = Outcome.IGNORED.value, Event.REPEATED.value
        return _FINE
    entry.outcome, carry.faults = Outcome.FUSED.value, 0
    bind(f.shape, step.reading, entry, track)
    if not _advance(f, state, entry):
        return Event.NON_FINITE_PREDICTION.value
    set_inputs(step.reading, belief.x)
    if not math.isfinite(dot(f.model.u, f.model.u, f.model.inputs)):
        return Event.BAD_EXPRESSION.value
    status = _measure(f, state, step, entry) if measures(step.reading) else USABLE
    if status != USABLE:
        return Event.BAD_STD.value if status == NO_NOISE else Event.BAD_EXPRESSION.value
    if not is_sound(belief.x, belief.P, belief.n):
        return Event.NON_FINITE_UPDATE.value
    _learn(rule, track, entry)
    if not carry.window and (carry.blank or not carry.flags & STARTED):
        note_progress(f, carry, carry.blank)
        carry.blank &= ~f.angles if carry.flags & STARTED else -1
    if f.estimator.start and carry.flags == STARTED and not carry.window:
        _hand_over(f, state, entry)
    return _FINE


@kernel
def _without_repeats(state: State, entry: Entry) -> int:
    """The fields whose group has a new value."""
    sensor, values, width = state.model.sensors[entry.sensor], state.shape.values[entry], state.shape.width
    last, changed, used = row(state.last_values, entry.sensor, width), 0, 0
    for column in range(width):
        if not math.isnan(values[column]):
            changed |= (values[column] != last[column]) << column
            last[column] = values[column]
    for index in range(sensor.count):
        field = sensor.fields[index]
        used |= field.group if (field.own | field.needs) & changed else 0
    return used & entry.present


@small_kernel
def _seed(state: State, entry: Entry) -> None:
    state.belief.random.state = mix(mix(state.device.key ^ entry.key) ^ entry.time) ^ entry.sensor


@kernel
def _hand_over(f: Filter, state: State, entry: Entry) -> None:
    _seed(state, entry)
    start(f.estimator, state.belief)
    state.carry.flags |= records.HANDED_OVER


@kernel
def _advance(f: Filter, state: State, entry: Entry) -> bool:
    belief, carry, gap, at = state.belief, state.carry, 0.0, entry.time
    if carry.at == NO_TIME:
        entry.flags |= records.FROM_PRIOR
        if f.estimator.start and not carry.blank:
            _hand_over(f, state, entry)
    else:
        at = grid_time(f, carry.at, entry.time)
        gap = elapsed(f, carry.at, at)
    carry.at, carry.time = at, entry.time
    brief(state)
    if belief.started:
        _seed(state, entry)
    if gap <= 0.0:
        return True
    advance(f.estimator, belief, gap)
    return is_sound(belief.x, belief.P, belief.n)


@kernel
def _measure(f: Filter, state: State, step: Step, entry: Entry) -> int:
    carry, reading, sensor, revealed, direct = state.carry, step.reading, step.reading.sensor, 0, 0
    for index in range(sensor.measuring):
        field = sensor.fields[index]
        if field.density and reading.gap <= 0.0:
            # With no interval behind it, such a reading has an infinite variance.
            reading.used = entry.used = entry.used & ~(1 << index)
        elif has(reading.used, index):
            revealed, direct = revealed | startable(f, field.direct, field.reveals), direct | field.direct
    if not direct:
        return USABLE
    if not carry.flags & STARTED:
        carry.waited += carry.waited < records.PATIENCE
    if not carry.window and not revealed & carry.blank:
        status = observe(reading, state.belief.x)
        if status == USABLE:
            if f.model.forgetting < 1.0:
                forget(state.belief, reading, step.update.Ph)
                entry.flags |= records.FORGOT
            status = score(f.estimator, state.belief, reading, step.update)
        if status != USABLE:
            return status
        after_outage = reading.gap > _OUTAGE * state.tracks[entry.sensor].interval > 0.0
        if not (sensor.curved and step.update.surprise > _LOST and after_outage):
            keep_innovation(f, step, entry)
            if passes(f, state, step, entry):
                take_in(f.estimator, state.belief, reading, step.update)
            return USABLE
        carry.blank |= first_doubted(f, state.device.profile, entry.sensor, direct)
        carry.flags = carry.waited = 0
    end_run(carry)
    return take_into_window(f, state, step, entry)


@kernel
def _learn(rule: Rule, track: Track, entry: Entry) -> None:
    """Update the sensor's usual interval and, if it adapts, its noise."""
    if track.last != NO_TIME and entry.time > track.last:
        gap = (entry.time - track.last) / 1e9
        if track.interval > 0.0:
            track.interval += (min(gap, _OUTAGE * track.interval) - track.interval) / _INTERVAL_MEMORY
        else:
            track.interval = gap
    track.last = entry.time
    if not rule.adapt_rate:
        track.scale = 1.0
    elif entry.freedom:
        scale = track.scale * (1.0 + rule.adapt_rate * (min(entry.nis / entry.freedom, _ADAPT_CLIP) - 1.0))
        track.scale = min(max(scale, rule.least_scale), rule.most_scale)
