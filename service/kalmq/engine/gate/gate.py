"""Whether a reading is let in, and what a surprising one means, which `_explain` decides.

docs/estimators.md has the equations, and a worked example.
"""

from kalmq.engine.batch import Event, Outcome
from kalmq.engine.gate.contradiction import note_fit, note_relapse
from kalmq.engine.gate.others import CONFIRMING, SILENT, is_opposed, other_sensors
from kalmq.engine.gate.precedents import odds_of_change
from kalmq.engine.gate.recovery import SPARE, follow_streak, tells_all, try_recovery
from kalmq.engine.gate.runs import extend_run, note_accepted
from kalmq.engine.gate.streaks import (
    CAME_BACK,
    UNRELATED,
    WENT_ON,
    end_streak,
    extend_streak,
    find_streak,
    is_like_last_surprise,
    note_followed,
    remember_surprise,
    watch_change,
)
from kalmq.engine.memory.checkpoints import ends_outage
from kalmq.engine.memory.groups import Filter, State, Step
from kalmq.engine.memory.records import Entry
from kalmq.kernels.native import kernel, small_kernel

FAULT, JUMP, MOVEMENT = range(3)
"""The sensor is wrong for the moment; the quantity has jumped; or it has begun to move."""
_CAUTION = 2.0
"""A change must be so many times as likely as a fault."""


@kernel
def passes(f: Filter, state: State, step: Step, entry: Entry) -> bool:
    """Whether to accept the proposed update. If not, the estimate may have followed a change instead."""
    track, streak = state.tracks[entry.sensor], state.streaks[entry.sensor]
    surprising = _is_surprising(f, state, step, entry)
    if track.faulty and _stays_out(f, state, step, entry, surprising):
        entry.outcome, track.accepted = Outcome.GATED.value, False
        return False
    sequel = watch_change(f, state, step, entry.sensor, surprising) if streak.followed else UNRELATED
    if not surprising:
        track.accepted, track.faulty = True, False
        if streak.length:
            end_streak(f, state, step, entry.sensor)
        note_accepted(state.carry, entry)
        note_fit(streak)
        return True
    entry.outcome, track.accepted = Outcome.GATED.value, False
    # What is declared to be known exactly cannot be the one that is wrong.
    if step.update.surprise != 1.0:
        _weigh_surprise(f, state, step, entry, sequel)
    return False


@small_kernel
def _is_surprising(f: Filter, state: State, step: Step, entry: Entry) -> bool:
    nis, fields = step.update.nis, step.reading.m
    if nis > f.gate[fields] or (step.out_of_reach and f.reach.strict):
        return True
    # What the gate would let in is a surprise only if it is sure to be followed.
    step.out_of_reach = False
    asks_for_more = nis > f.surprise[fields] or step.insistent != 0
    return asks_for_more and speaks_for_itself(f, state, step, entry, entry.time)


@kernel
def speaks_for_itself(f: Filter, state: State, step: Step, entry: Entry, since: int) -> bool:
    """After `observe`: whether the reading tells all that it measures, and no other sensor contradicts it.

    Otherwise it takes a whole run of readings to move the estimate, in `kalmq.engine.gate.recovery`.
    """
    return other_sensors(f, state, entry, since) < CONFIRMING and tells_all(
        f, state, step.reading, entry.sensor
    )


@kernel
def _stays_out(f: Filter, state: State, step: Step, entry: Entry, surprising: bool) -> bool:
    """For a sensor that the others have shown to be faulty."""
    others = other_sensors(f, state, entry, entry.time)
    if surprising:
        remember_surprise(f, state, step, entry.sensor)
        return others != SILENT
    # While a sensor is kept out the estimate widens, and its fault alone could come to pass the gate.
    return others >= CONFIRMING and is_like_last_surprise(f, state, step, entry.sensor)


@kernel
def _weigh_surprise(f: Filter, state: State, step: Step, entry: Entry, sequel: int) -> None:
    """Add it to its streak and to the run, and move the estimate if they show a change."""
    rule, streak = f.rules[entry.sensor], state.streaks[entry.sensor]
    extend_streak(f, state, step, entry.sensor)
    outlasts_its_past = streak.agreeing > min(streak.support, f.reach.patience)
    is_ruled_out = streak.out_of_reach != 0 and sequel != CAME_BACK and not outlasts_its_past
    if is_ruled_out and f.reach.totals:
        # A total may stay too low for days, and a run keeps all its readings.
        return
    extend_run(state.carry, entry)
    if is_ruled_out:
        return
    readings = find_streak(step, entry, state.carry.run_length, min(streak.agreeing, rule.confirm))
    explanation = _explain(f, state, step, entry, sequel)
    if explanation != FAULT and follow_streak(f, state, step, entry, readings, explanation == MOVEMENT):
        if streak.length == 1 and (f.learner.noises or step.insistent):
            # Nothing was rejected, and the prediction rested on kalmq's own guess: that is no misfit.
            step.event, entry.freedom = Event.NONE.value, 0
        note_followed(streak, sequel != CAME_BACK and not step.insistent)
        if entry.freedom and sequel != CAME_BACK:
            note_relapse(f, state, streak)
    elif state.carry.run_rejected >= rule.confirm + SPARE and try_recovery(f, state, step, entry):
        note_followed(streak, False)


@kernel
def _explain(f: Filter, state: State, step: Step, entry: Entry, sequel: int) -> int:
    """The likeliest explanation of the sensor's streak, whose agreeing readings begin at `step.oldest`."""
    rule, streak = f.rules[entry.sensor], state.streaks[entry.sensor]
    opposed = is_opposed(f, state, entry.sensor, entry.time)
    if opposed or not speaks_for_itself(f, state, step, entry, step.oldest.time):
        return FAULT
    if sequel == CAME_BACK or step.insistent:
        return JUMP
    # Nobody knows what turns were taken during an outage.
    is_found_again = step.reading.sensor.direct & f.place != 0 and ends_outage(state, step.reading, entry)
    if sequel == WENT_ON or is_found_again:
        return MOVEMENT
    outnumbers_its_past = streak.agreeing > max(streak.support, 1)
    is_likely = odds_of_change(state, entry.sensor, rule.confirm) > _CAUTION
    if outnumbers_its_past or (is_likely and streak.agreeing >= rule.soonest):
        return MOVEMENT if streak.moving else JUMP
    return FAULT
