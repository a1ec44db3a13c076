"""From the checkpoint before a reading to the one after it. Nothing here knows the order of arrival.

`filter_entry` is the way in. A reading is predicted to (`_advance`), sets its inputs, and is measured
(`_measure`). While states that it reveals are still unknown, measuring is left to `kalmq.engine.startup`.
"""

import math

from kalmq.engine.batch import NO_TIME, Event, Outcome
from kalmq.engine.bounds import keep_within_bounds
from kalmq.engine.gate.contradiction import clear_contradiction, watch_assumptions
from kalmq.engine.gate.gate import passes
from kalmq.engine.gate.lessons import teach
from kalmq.engine.gate.majority import NO_VOTE, vote
from kalmq.engine.gate.runs import end_run
from kalmq.engine.inputs import is_cut_off, lead_into, must_wait
from kalmq.engine.memory import records
from kalmq.engine.memory.checkpoints import (
    bind,
    brief,
    elapsed,
    grid_time,
    keep_innovation,
    load,
    pause_before,
    save,
)
from kalmq.engine.memory.groups import Filter, State, Step
from kalmq.engine.memory.records import STARTED, Entry
from kalmq.engine.reach import is_out_of_reach, note_reach
from kalmq.engine.repeats import fields_to_use, insists
from kalmq.engine.silence import any_resting, rest
from kalmq.engine.standstill import HELD, stay_put
from kalmq.engine.startup.spans import first_doubted
from kalmq.engine.startup.window import (
    age_window,
    is_lost,
    note_progress,
    restart,
    startable,
    take_into_window,
)
from kalmq.engine.tracks import note_reading
from kalmq.engine.trends import hide_trends
from kalmq.estimators.interface import advance, score, start, take_in
from kalmq.estimators.kalman import forget
from kalmq.estimators.learning.learner import WIDENED, guess_std
from kalmq.estimators.learning.slopes import forget_slopes, has_diverged, predict_slopes, update_slopes
from kalmq.estimators.observation import NO_NOISE, USABLE, average_inputs, measures, observe, set_inputs
from kalmq.kernels.algebra import copy, dot, fill, has, is_sound
from kalmq.kernels.native import kernel, row, small_kernel
from kalmq.kernels.randomness import mix

_FINE = Event.NONE.value
"""What an attempt returns if nothing went wrong."""
_FAULTS_TO_RESTART = 8
"""After so many readings in a row for which the model has no value, the estimate is the likelier culprit."""


@kernel
def filter_entry(f: Filter, state: State, step: Step, entry: Entry) -> None:
    """Filter one reading, with the checkpoint before it loaded. Sets its outcome and `step.event`."""
    fault = _attempt(f, state, step, entry, False)
    if fault != _FINE:
        _deal_with_fault(f, state, step, entry, fault)
    save(state, entry)


@kernel
def _deal_with_fault(f: Filter, state: State, step: Step, entry: Entry, fault: int) -> None:
    """Either the estimate is to blame, and the device starts again, or the reading is, and is invalid."""
    load(state, entry.earlier)
    faults = min(state.carry.faults + 1, _FAULTS_TO_RESTART)
    lost_finiteness = fault >= Event.NON_FINITE_PREDICTION.value
    suspects_estimate = lost_finiteness or faults == _FAULTS_TO_RESTART
    if suspects_estimate and _attempt(f, state, step, entry, True) == _FINE:
        entry.flags |= records.UPSET
        step.event = fault if lost_finiteness else Event.NON_FINITE_UPDATE.value
        return
    # If the reading fails from the prior as well, the fault is its own and the estimate is kept.
    load(state, entry.earlier)
    _enter(f, state, step, entry)
    entry.outcome, entry.used = Outcome.INVALID.value, 0
    state.carry.faults = faults
    step.event = Event.BAD_EXPRESSION.value if lost_finiteness else fault


@kernel
def _enter(f: Filter, state: State, step: Step, entry: Entry) -> None:
    """Clear what an earlier pass left in the entry, and let the checkpoint's counters age by one entry."""
    carry = state.carry
    entry.flags &= records.ARRIVED_LATE | records.QUEUED
    entry.nis, entry.freedom = math.nan, 0
    step.event = _FINE
    if carry.window:
        age_window(f, state, step.span, entry.earlier)
    if carry.run_length >= f.longest_run:
        end_run(carry)
    if carry.run_length > 0:
        carry.run_length += 1
    if carry.search_cost > 0:
        carry.search_cost -= 1


@kernel
def _attempt(f: Filter, state: State, step: Step, entry: Entry, afresh: bool) -> int:
    """Filter the reading, from the prior if `afresh`.

    Returns `_FINE`, or the `Event` of a fault. After a fault the loaded checkpoint is spoilt.
    """
    belief, carry = state.belief, state.carry
    track = state.tracks[entry.sensor]
    cut_off = f.leader >= 0 and is_cut_off(f, state, entry.time)
    reason = _reason_to_restart(f, state, entry, cut_off)
    if afresh or reason != _FINE:
        restart(state)
        end_run(carry)
        clear_contradiction(f, state)
    _enter(f, state, step, entry)
    if reason != _FINE:
        if f.leader >= 0:
            # Their running averages rest on the estimate that is given up.
            fill(f.model.u, 0.0, f.model.inputs)
        entry.flags |= records.UPSET
        step.event = reason
    if f.leader >= 0 and must_wait(f, state, entry, cut_off):
        entry.outcome, entry.used = Outcome.IGNORED.value, 0
        step.event = Event.NO_INPUTS.value
        return _FINE
    entry.used = fields_to_use(f, state, step, entry)
    if not entry.used:
        entry.outcome, step.event = Outcome.IGNORED.value, Event.REPEATED.value
        return _FINE

    entry.outcome, carry.faults = Outcome.FUSED.value, 0
    if not _advance(f, state, step, entry):
        return Event.NON_FINITE_PREDICTION.value
    bind(f.shape, step.reading, entry, track)
    if not _take_inputs(f, state, step, entry):
        return Event.BAD_EXPRESSION.value
    status = _measure(f, state, step, entry) if measures(step.reading) else USABLE
    if status != USABLE:
        return Event.BAD_STD.value if status == NO_NOISE else Event.BAD_EXPRESSION.value
    if not is_sound(belief.x, belief.P, belief.n):
        return Event.NON_FINITE_UPDATE.value
    _conclude(f, state, step, entry)
    return _FINE


@small_kernel
def _reason_to_restart(f: Filter, state: State, entry: Entry, cut_off: bool) -> int:
    """The `Event` for which the device starts again at this reading, or `_FINE`."""
    if f.leader >= 0 and entry.sensor != f.leader:
        return _FINE
    # Nobody knows how the device moved while its leading inputs were missing.
    if cut_off and state.carry.at != NO_TIME:
        return Event.INPUTS_RESUMED.value
    return Event.CONTRADICTED.value if state.carry.flags & records.CONTRADICTED else _FINE


@small_kernel
def _take_inputs(f: Filter, state: State, step: Step, entry: Entry) -> bool:
    """Set the inputs that the reading carries. False if one of them is not finite."""
    sensor = step.reading.sensor
    # Leading inputs were set before the prediction, since they describe its interval.
    if entry.sensor != f.leader:
        set_inputs(f.model, sensor, step.reading.values, entry.used & ~sensor.averaged, state.belief.x)
    if entry.used & sensor.averaged:
        average_inputs(step.reading, state.belief)
    return math.isfinite(dot(f.model.u, f.model.u, f.model.inputs))


@small_kernel
def _conclude(f: Filter, state: State, step: Step, entry: Entry) -> None:
    """The bookkeeping after a reading that caused no fault."""
    carry = state.carry
    if f.bounded:
        keep_within_bounds(f, state.belief)
    if f.trend_count:
        hide_trends(f, state.belief)
    found_anew = carry.window != 0 or entry.flags & (records.UPSET | records.FROM_PRIOR) != 0
    if found_anew or has_diverged(f.learner):
        forget_slopes(f.learner)
    if entry.outcome == Outcome.FUSED.value:
        streak = state.streaks[entry.sensor]
        streak.support = min(streak.support + 1, records.MOST_COUNTED)
    if f.reach.count:
        note_reach(f, state, step.reading, entry)
    note_reading(f.rules[entry.sensor], state.tracks[entry.sensor], entry)
    if carry.window:
        return
    if carry.blank or not carry.flags & STARTED:
        note_progress(f, carry, carry.blank)
        if carry.flags & STARTED:
            # An angle that is still open has the variance of a whole turn, with which the filter can go on.
            carry.blank &= ~f.angles
    if f.estimator.start and carry.flags == STARTED:
        _hand_over(f, state, entry)


@small_kernel
def _seed(state: State, entry: Entry) -> None:
    """Random numbers depend on the device and the reading alone, so that a rewind draws the same again."""
    state.belief.random.state = mix(mix(state.device.key ^ entry.key) ^ entry.time) ^ entry.sensor


@kernel
def _hand_over(f: Filter, state: State, entry: Entry) -> None:
    """Let an estimator with a state of its own, such as particles, take over from x and P."""
    _seed(state, entry)
    start(f.estimator, state.belief)
    state.carry.flags |= records.HANDED_OVER


@small_kernel
def _note_jump(state: State, entry: Entry) -> None:
    """x and P were changed behind the estimator's back, so it must be handed them again."""
    state.carry.flags &= ~records.HANDED_OVER
    state.belief.started = False
    entry.flags |= records.JUMPED


@kernel
def _predict(f: Filter, state: State, gap: float) -> None:
    if gap > 0.0:
        if f.learner.count:
            predict_slopes(f.learner, state.belief, gap)
        advance(f.estimator, state.belief, gap)


@kernel
def _put_back(f: Filter, state: State, entry: Entry) -> int:
    """Move the past away from a reading of a backlog, for all sensors, and return how far."""
    pause = pause_before(f, entry, state.tracks[entry.sensor])
    for sensor in range(f.shape.sensors):
        if state.tracks[sensor].last != NO_TIME:
            state.tracks[sensor].last -= pause
    return pause


@kernel
def _advance(f: Filter, state: State, step: Step, entry: Entry) -> bool:
    """Predict the belief to the reading's time. False if it is no longer finite."""
    belief, carry = state.belief, state.carry
    start = carry.at
    if start == NO_TIME:
        start = entry.time
        entry.flags |= records.FROM_PRIOR
        for sensor in range(f.shape.sensors):
            state.streaks[sensor].support = 0
        if f.estimator.start and not carry.blank:
            _hand_over(f, state, entry)
    elif entry.flags & records.QUEUED:
        start -= _put_back(f, state, entry)
    carry.at, carry.time = grid_time(f, start, entry.time), entry.time
    brief(state)
    if entry.sensor == f.leader:
        lead_into(f, entry, belief.x, belief.P)
    if belief.started:
        _seed(state, entry)
    if f.learner.count:
        fill(f.learner.added, 0.0, f.learner.noises * belief.n * belief.n)
    if f.on_change and carry.at > start and any_resting(f, state, entry.time):
        start = _rest_until_change(f, state, step, entry, start)
    _predict(f, state, elapsed(f, start, carry.at))
    if f.bounded:
        keep_within_bounds(f, belief)
    return carry.at == start or is_sound(belief.x, belief.P, belief.n)


@kernel
def _rest_until_change(f: Filter, state: State, step: Step, entry: Entry, start: int) -> int:
    """Hold the quantities of silent on-change sensors still from `start` on, and return until when."""
    until = entry.time
    if f.rules[entry.sensor].on_change:
        # What such a sensor reports after a silence has happened within about its usual interval.
        usual = int(state.tracks[entry.sensor].interval * 1e9)
        until = entry.time - usual if usual else start
    until = grid_time(f, start, max(start, until))
    _predict(f, state, elapsed(f, start, until))
    rest(f, state, step, entry.earlier, entry.time)
    forget_slopes(f.learner)
    _note_jump(state, entry)
    return until


@kernel
def _measure(f: Filter, state: State, step: Step, entry: Entry) -> int:
    """Take in the fields that measure something. Returns what `observe` does."""
    carry, reading, sensor = state.carry, step.reading, step.reading.sensor
    measured = revealed = 0
    for index in range(sensor.measuring):
        field = sensor.fields[index]
        if field.density and reading.gap <= 0.0:
            # With no interval behind it, such a reading has an infinite variance.
            entry.used &= ~(1 << index)
            reading.used = entry.used
        elif has(reading.used, index):
            measured |= field.direct
            revealed |= startable(f, field.direct, field.reveals)
    if not measured:
        return USABLE
    if sensor.assumes:
        return _assume(f, state, step, entry)
    if not carry.flags & STARTED and carry.waited < records.PATIENCE:
        carry.waited += 1
    if f.learner.count:
        habits = row(state.habits, entry.sensor, f.shape.fields)
        guess_std(f.learner, habits, state.belief, reading, entry.sensor)
    if not carry.window and not revealed & carry.blank:
        status = _propose(f, state, step, entry, measured)
        if status != USABLE:
            return status
        if not is_lost(state, step, entry):
            _accept_or_reject(f, state, step, entry)
            return USABLE
        carry.blank |= first_doubted(f, state.device.profile, entry.sensor, measured)
        carry.flags = carry.waited = 0
    end_run(carry)
    return take_into_window(f, state, step, entry)


@small_kernel
def _propose(f: Filter, state: State, step: Step, entry: Entry, measured: int) -> int:
    """Work out how the reading fits, and what it would make of the belief. Returns what `observe` does."""
    status = observe(step.reading, state.belief.x)
    if status != USABLE:
        return status
    step.out_of_reach = f.reach.count != 0 and is_out_of_reach(f, state, step.reading, entry)
    if f.rules[entry.sensor].votes_on != NO_VOTE:
        vote(f, state, step.reading, entry)
    if f.learner.count:
        status = _learn(f, state, step, entry)
    if status == USABLE and measured & f.place:
        status = stay_put(f, state, step, entry)
    if status != USABLE:
        return status
    if f.model.forgetting < 1.0:
        forget(state.belief, step.reading, step.update.Ph)
        entry.flags |= records.FORGOT
    return score(f.estimator, state.belief, step.reading, step.update)


@kernel
def _learn(f: Filter, state: State, step: Step, entry: Entry) -> int:
    status = teach(f, state, step, entry)
    if status == WIDENED:
        _note_jump(state, entry)
        return USABLE
    if status == USABLE and insists(f, state, step, entry):
        step.insistent = True
    return status


@small_kernel
def _accept_or_reject(f: Filter, state: State, step: Step, entry: Entry) -> None:
    keep_innovation(f, step, entry)
    if not passes(f, state, step, entry):
        return
    if f.learner.count:
        update_slopes(f.learner, state.belief, step.reading, entry.sensor)
    if state.tracks[entry.sensor].resting == HELD:
        copy(state.belief.x, step.update.x, f.model.n)
    take_in(f.estimator, state.belief, step.reading, step.update)


@kernel
def _assume(f: Filter, state: State, step: Step, entry: Entry) -> int:
    """An assumption cannot be an outlier, and starts no state."""
    if step.reading.sensor.direct & state.carry.blank:
        return USABLE
    status = observe(step.reading, state.belief.x)
    if status == USABLE:
        status = score(f.estimator, state.belief, step.reading, step.update)
    if status == USABLE:
        watch_assumptions(f, state, step, entry.sensor)
        take_in(f.estimator, state.belief, step.reading, step.update)
    return status
