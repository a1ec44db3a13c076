"""Following a real change by the `confirm`-th rejected reading in a row.

This is for a sensor of which one reading tells all that it measures. Ranges to anchors need more to check
each other, and a sensor that another contradicts needs more to be believed: both are left to
`kalmq.engine.gate.recovery`.
"""

from kalmq.engine.gate.others import CONFIRMING, other_sensors
from kalmq.engine.gate.recovery import MOST_COST, adopt, find_agreement
from kalmq.engine.gate.runs import is_open
from kalmq.engine.gate.streaks import find_streak, journey_length, keeps_to_one_side
from kalmq.engine.memory.checkpoints import load_estimate, load_inputs, save
from kalmq.engine.memory.groups import Filter, State, Step
from kalmq.engine.memory.records import FROM_PRIOR, IN_RUN, Entry
from kalmq.engine.startup.search import refilter
from kalmq.engine.startup.spans import first_doubted, survey
from kalmq.estimators.groups import Reading
from kalmq.estimators.observation import USABLE, field_of
from kalmq.kernels.algebra import count_bits, dot, is_sound
from kalmq.kernels.maths import divide, square
from kalmq.kernels.native import kernel, row


@kernel
def tells_all(f: Filter, state: State, reading: Reading, sensor: int) -> bool:
    """After `observe`: whether the reading has a field for each state in doubt, and names no anchor."""
    states = needs = 0
    for i in range(reading.m):
        field = field_of(reading, i)
        states, needs = (
            states | first_doubted(f, state.device.profile, sensor, field.direct),
            needs | field.needs,
        )
    return not needs and count_bits(states) <= reading.m


@kernel
def goes_on(f: Filter, state: State, step: Step, sensor: int) -> bool:
    """Whether the reading carries on a change that is being followed: the same way, and not far faster."""
    along = before = now = 0.0
    for i in range(step.reading.m):
        last, miss = row(state.rejected, sensor, f.shape.fields)[step.reading.slot[i]], step.innovation[i]
        weight = divide(1.0, step.update.variances[i])
        along, before, now = (
            along + last * miss * weight,
            before + square(last) * weight,
            now + square(miss) * weight,
        )
    return state.tracks[sensor].following != 0 and along > 0.0 and now <= 9.0 * before


@kernel
def _is_opposed(f: Filter, state: State, sensor: int) -> bool:
    """Whether another sensor of the same states is rejected too, but for a very different change."""
    own, m, sensors = (
        row(state.rejected, sensor, f.shape.fields),
        f.model.sensors[sensor].measuring,
        f.model.sensors,
    )
    for other in range(f.shape.sensors):
        alike = sensors[other].measuring == m and sensors[other].direct & sensors[sensor].direct != 0
        if other != sensor and alike and is_open(state.carry, state.tracks[other], other):
            theirs = row(state.rejected, other, f.shape.fields)
            if 2.5 * dot(own, theirs, m) < max(dot(own, own, m), dot(theirs, theirs, m)):
                return True
    return False


@kernel
def follow_change(f: Filter, state: State, step: Step, entry: Entry, going_on: bool) -> bool:
    """For a reading that has just joined the run. True if the estimate moved to it."""
    carry, span, belief, profile = state.carry, step.span, state.belief, state.device.profile
    needed = 1 if going_on else f.rules[entry.sensor].confirm
    streak, oldest = find_streak(step, entry, carry.run_length, needed + 2), step.oldest
    length, first = find_streak(step, entry, carry.run_length, needed), step.oldest
    # Two readings that agree outweigh one that began the filter.
    began = bool(first.earlier) and first.earlier.flags & FROM_PRIOR != 0 and profile.blank != 0
    if length < needed and not (length >= 2 and began):
        return False
    contradicted = other_sensors(f, state, entry, first.time) >= CONFIRMING or _is_opposed(
        f, state, entry.sensor
    )
    if contradicted or not tells_all(f, state, step.reading, entry.sensor):
        return False
    save(state, entry)
    survey(f, profile, span, entry, step.entries, IN_RUN)
    if span.direct & f.place:
        flying = streak > length or keeps_to_one_side(f, first, entry, True)
        if journey_length(f, state, step.reading, oldest, entry, flying) < length:
            return False
        agree = length == needed
    else:
        # Once a streak has shown itself to be junk, only readings that fit each other closely will do.
        agree = length == needed and streak < needed + 2 and keeps_to_one_side(f, first, entry, False)
    # A step, or a new speed, is best estimated from all its readings. Anything else goes by the last.
    fitted = length > 1 and carry.search_cost <= MOST_COST and find_agreement(f, state, step, length, 1)
    fitted &= streak < needed + 2 or span.passed >= length
    if agree and not fitted:
        survey(f, profile, span, entry, 1, IN_RUN)
        refilter(f, state, step, span.doubted, span.reveals & ~span.direct, True)
        agree = span.status == USABLE and not span.rejected and is_sound(belief.x, belief.P, belief.n)
    if fitted or agree:
        adopt(state, step, entry)
        state.tracks[entry.sensor].following = not fitted
        return True
    belief.unknown = 0
    load_estimate(state, entry)
    load_inputs(state, entry)
    return False
