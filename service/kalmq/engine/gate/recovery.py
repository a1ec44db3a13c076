"""The way back when it is the estimate that is wrong.

A run of rejected readings is filtered again as if the states in doubt were unknown. If they agree with each
other, and the accepted readings fit no worse, that becomes the estimate. If another sensor's fit worse, the
rejected sensor is the faulty one.
"""

from kalmq.engine.batch import Event, Outcome
from kalmq.engine.gate.others import AWAITED, CONFIRMING, other_sensors
from kalmq.engine.gate.runs import STUCK_AT, end_run, is_unbroken, shorten_run
from kalmq.engine.memory.checkpoints import load_estimate, save, variance_at
from kalmq.engine.memory.groups import Filter, State, Step
from kalmq.engine.memory.records import HANDED_OVER, IN_RUN, NO_ENTRY, UPSET, Entry
from kalmq.engine.startup.search import refilter
from kalmq.engine.startup.spans import survey
from kalmq.estimators.groups import Belief, difference
from kalmq.estimators.observation import USABLE, field_of, miss_at, observe
from kalmq.kernels.algebra import add_scaled, has, is_sound, wrap
from kalmq.kernels.maths import square
from kalmq.kernels.native import kernel

SPARE = 5
"""Rejected readings beyond `confirm`. All but one must agree, and a failed attempt drops two."""
_MOST_WORSENING = 6.0
_OFF_TANGENT = 1e4
"""In variances of the reading."""
_SEARCH_COST = 400
MOST_COST = 3 * _SEARCH_COST
"""Past this, attempts are few and hasty, or a mistuned nonlinear filter would do little but search."""


@kernel
def try_recovery(f: Filter, state: State, step: Step, entry: Entry) -> None:
    span, carry = step.span, state.carry
    save(state, entry)
    survey(f, state.device.profile, span, entry, carry.run_length, IN_RUN)
    others = other_sensors(f, state, entry, span.first.time)
    tried = others != AWAITED and (carry.search_cost <= MOST_COST or is_unbroken(carry, span.first, entry))
    agreed = tried and find_agreement(f, state, step, f.rules[entry.sensor].confirm + SPARE - 1, 2)
    if agreed and span.worsening <= _MOST_WORSENING:
        adopt(state, step, entry)
        return
    state.belief.unknown = 0
    load_estimate(state, entry)
    if agreed and others == CONFIRMING:
        state.tracks[entry.sensor].faulty = True
        end_run(carry)
    else:
        shorten_run(carry, entry, span.contradicted if agreed else NO_ENTRY)


@kernel
def find_agreement(f: Filter, state: State, step: Step, readings: int, checks: int) -> bool:
    """Doubt ever more: the measured states, then somewhat all that drives them, then that wholly.

    Biases and scales only ever go back to their priors.

    So many rejected readings must agree, and so many of them be more than is needed to fit.
    """
    belief, span = state.belief, step.span
    found, stuck = False, checks > 1 and state.carry.run_total >= STUCK_AT
    hasty = state.carry.search_cost > MOST_COST
    for level in range(int(hasty), 2 if hasty else 3 if span.reveals != span.doubted else 1):
        unknown = span.doubted if level == 0 else span.doubted | span.reveals & state.device.profile.blank
        refilter(f, state, step, span.reveals if level == 2 else unknown, span.reveals * (level == 1), hasty)
        enough = span.agreed >= readings
        enough |= stuck and span.passed >= (readings + 1) // 2 and span.worsening <= _MOST_WORSENING
        settled = stuck or level < 2 or not belief.unknown
        found = enough and settled and span.checked >= checks and is_sound(belief.x, belief.P, belief.n)
        found = found and (not span.searched or _is_on_tangent(belief, step))
        if found:
            break
    if span.searched and not hasty:
        state.carry.search_cost += _SEARCH_COST
    return found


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
def adopt(state: State, step: Step, entry: Entry) -> None:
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
