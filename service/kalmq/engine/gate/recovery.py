"""Moving the estimate to rejected readings, by filtering them again as if the states in doubt were unknown.

`follow_streak` does so for a change that the gate has recognised. Other readings, such as ranges to anchors,
can only check each other, so `try_recovery` waits for a whole run. If that agrees, and the accepted readings
fit no worse, it becomes the estimate. If another sensor's fit worse, the rejected sensor is the faulty one.
"""

from kalmq.engine.batch import Event, Outcome
from kalmq.engine.gate.others import AWAITED, CONFIRMING, other_sensors
from kalmq.engine.gate.runs import STUCK_AT, end_run, is_unbroken, shorten_run
from kalmq.engine.memory.checkpoints import load_estimate, load_inputs, save, variance_at
from kalmq.engine.memory.groups import Filter, State, Step
from kalmq.engine.memory.records import HANDED_OVER, IN_RUN, NO_ENTRY, UPSET, Entry
from kalmq.engine.startup.search import refilter
from kalmq.engine.startup.spans import first_doubted, survey
from kalmq.estimators.groups import Belief, Reading, difference
from kalmq.estimators.observation import USABLE, field_of, miss_at, observe
from kalmq.kernels.algebra import add_scaled, count_bits, has, is_sound, wrap
from kalmq.kernels.maths import sqrt, square
from kalmq.kernels.native import kernel

SPARE = 5
"""Rejected readings beyond `confirm`. All but one must agree, and a failed attempt drops two."""
_MOST_WORSENING = 6.0
"""The rise in the summed NIS of the accepted readings that makes them twenty times less likely."""
_OFF_TANGENT = 1e4
"""So many variances of a reading are too far from what a search's linearisation made of it."""
_SEARCH_COST = 400
"""The entries that a full search is paid off over."""
_MOST_COST = 3 * _SEARCH_COST
"""Past this, attempts are few and hasty, or a mistuned nonlinear filter would do little but search."""

STRETCHED, JUMPED, DRIVEN, LOST = range(4)
"""Ever more doubt: the measured states are less certain than they seemed; they are unknown; what drives them
is as uncertain as at first, too; and all of that is unknown."""


@kernel
def tells_all(f: Filter, state: State, reading: Reading, sensor: int) -> bool:
    """After `observe`: whether the reading has a field for each state in doubt, and names no anchor."""
    states = needs = 0
    for i in range(reading.m):
        field = field_of(reading, i)
        states |= first_doubted(f, state.device.profile, sensor, field.direct)
        needs |= field.needs
    return not needs and count_bits(states) <= reading.m


@kernel
def follow_streak(f: Filter, state: State, step: Step, entry: Entry, readings: int, moving: bool) -> bool:
    """Move the estimate to the last readings of a sensor that tells all. They span `step.entries`.

    A step or a new speed is best estimated from all of them. Anything else goes by the last, and if the
    quantity is `moving` its rates are made uncertain. False if the model has no value there.
    """
    span, belief, profile = step.span, state.belief, state.device.profile
    save(state, entry)
    survey(f, profile, span, entry, step.entries, IN_RUN)
    found = readings > 1 and state.carry.search_cost <= _MOST_COST
    found = found and _find_agreement(f, state, step, readings, 1)
    if not found:
        survey(f, profile, span, entry, 1, IN_RUN)
        refilter(f, state, step, span.doubted, span.reveals & ~span.direct if moving else 0, True)
        found = span.status == USABLE and not span.rejected and is_sound(belief.x, belief.P, belief.n)
    if found:
        _adopt(state, step, entry)
    else:
        _give_up(state, entry)
    return found


@kernel
def _give_up(state: State, entry: Entry) -> None:
    """Go back to the estimate that was saved before the attempt."""
    state.belief.unknown = 0
    load_estimate(state, entry)
    load_inputs(state, entry)


@kernel
def try_recovery(f: Filter, state: State, step: Step, entry: Entry) -> bool:
    """For a run of `confirm` + `SPARE` rejected readings. True if the estimate moved to them."""
    span, carry = step.span, state.carry
    save(state, entry)
    survey(f, state.device.profile, span, entry, carry.run_length, IN_RUN)
    others = other_sensors(f, state, entry, span.first.time)
    tried = others != AWAITED and (carry.search_cost <= _MOST_COST or is_unbroken(carry, span.first, entry))
    agreed = tried and _find_agreement(f, state, step, f.rules[entry.sensor].confirm + SPARE - 1, 2)
    if agreed and span.worsening <= _MOST_WORSENING:
        _adopt(state, step, entry)
        return True
    _give_up(state, entry)
    if agreed and others == CONFIRMING:
        state.tracks[entry.sensor].faulty = True
        end_run(carry)
    else:
        shorten_run(carry, entry, span.contradicted if agreed else NO_ENTRY)
    return False


@kernel
def _find_agreement(f: Filter, state: State, step: Step, readings: int, checks: int) -> bool:
    """With the least doubt that will do. So many rejected readings must agree, and `checks` of them be more
    than is needed to fit."""
    span, hasty = step.span, state.carry.search_cost > _MOST_COST
    # What has a prior is first given the chance to explain the readings by a small shift.
    least = STRETCHED if checks > 1 and not span.doubted & ~f.declared else JUMPED
    most = LOST if span.reveals != span.doubted else JUMPED
    found = False
    for doubt in range(DRIVEN if hasty else least, (DRIVEN if hasty else most) + 1):
        _refilter_with(f, state, step, doubt, hasty)
        found = _agrees(f, state, step, readings, checks, doubt)
        if found:
            break
    if span.searched and not hasty:
        state.carry.search_cost += _SEARCH_COST
    return found


@kernel
def _refilter_with(f: Filter, state: State, step: Step, doubt: int, hasty: bool) -> None:
    """Biases and scales only ever go back to their priors."""
    span = step.span
    if doubt == STRETCHED:
        span.stretch = sqrt(span.last.nis)
        refilter(f, state, step, 0, 0, hasty)
        span.stretch = 0.0
    elif doubt == JUMPED:
        refilter(f, state, step, span.doubted, 0, hasty)
    elif doubt == DRIVEN:
        refilter(
            f, state, step, span.doubted | span.reveals & state.device.profile.blank, span.reveals, hasty
        )
    else:
        refilter(f, state, step, span.reveals, 0, hasty)


@kernel
def _agrees(f: Filter, state: State, step: Step, readings: int, checks: int, doubt: int) -> bool:
    """After `refilter`: whether its result can be built on."""
    belief, span = state.belief, step.span
    stuck = checks > 1 and state.carry.run_total >= STUCK_AT
    half_agree = span.passed >= (readings + 1) // 2 and span.worsening <= _MOST_WORSENING
    if not (span.agreed >= readings or (stuck and half_agree)) or span.checked < checks:
        return False
    if (doubt == LOST and belief.unknown and not stuck) or not is_sound(belief.x, belief.P, belief.n):
        return False
    return not _is_ruled_out(f, state, step) and (not span.searched or _is_on_tangent(belief, step))


@kernel
def _is_ruled_out(f: Filter, state: State, step: Step) -> bool:
    """Whether the result moves a state by more of its prior's standard deviations than the reading was off.

    A battery's model that is 0.2 V off near empty is not mended by a charge of −185%.
    """
    belief, span, prior = state.belief, step.span, state.device.profile.prior
    difference(belief, belief.x, f.shape.x[span.last], span.offset)
    for i in range(belief.n):
        if has(f.declared & span.doubted, i):
            allowed = variance_at(f.shape, prior, i) + variance_at(f.shape, span.last, i)
            if square(span.offset[i]) > span.last.nis * allowed:
                return True
    return False


@kernel
def _is_on_tangent(belief: Belief, step: Step) -> bool:
    """Whether the last reading, where the result lies, is anywhere near what the search's path made of it.

    Readings that barely tell a direction, such as ranges to one anchor, can send the result far along it.
    """
    n, reading, point, misses = belief.n, step.reading, step.span.point, step.search.misses
    if observe(reading, point) != USABLE:
        return True
    miss_at(reading, belief.x, misses)
    difference(belief, belief.x, point, step.span.offset)
    for i in range(reading.m):
        gap = misses[i] - reading.r[i]
        for j in range(n):
            gap += reading.H[i * n + j] * step.span.offset[j]
        if not square(wrap(gap, field_of(reading, i).period)) <= _OFF_TANGENT * reading.R[i * reading.m + i]:
            return False
    return True


@kernel
def _adopt(state: State, step: Step, entry: Entry) -> None:
    """Make the span's result the estimate."""
    span, step.event = step.span, Event.RECOVERED.value
    belief, n, spread = state.belief, state.belief.n, 0.0
    if belief.unknown:
        # What the readings leave open may be off by as much as what they corrected.
        difference(belief, belief.x, state.shape.x[entry], span.offset)
        for i in range(n):
            if has(span.unknown, i):
                spread = max(spread, square(span.offset[i]) + variance_at(state.shape, entry, i))
        add_scaled(belief.P, spread, belief.D, n * n)
        belief.unknown = 0
    end_run(state.carry)
    state.carry.flags &= ~HANDED_OVER
    entry.flags |= UPSET
    if not span.rejected:
        track = state.tracks[entry.sensor]
        entry.outcome, track.accepted, track.faulty = Outcome.FUSED.value, True, False
