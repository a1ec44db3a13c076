"""Keeping a tracker in its place while its fixes give no reason to think that it moved.

Between sparse fixes a model of motion lets the place grow so uncertain that the estimate would follow each
fix's error. That is wrong for a receiver that says it stands, and for a phone at rest that falls back on a
cell tower.
"""

import math

from kalmq.engine.memory import records
from kalmq.engine.memory.checkpoints import covariance_at, variance_at
from kalmq.engine.memory.groups import Filter, State, Step
from kalmq.engine.memory.records import Entry
from kalmq.estimators.observation import USABLE, field_of, miss_at, observe
from kalmq.kernels.algebra import copy, has, isolate, wrap
from kalmq.kernels.maths import divide, square
from kalmq.kernels.native import kernel

MOVING, STANDING, HELD = range(3)
"""Values of `Track.resting`. It is STANDING if its receiver says so, and HELD if a coarse fix is not
followed."""

_AGREES = 13.8
"""The NIS that a fix of the same place exceeds once in a thousand times."""
_FORGETTING = 1.1
"""A standing place is the average of about ten fixes, so that creeping is still followed."""
_COARSER = 25.0
"""A fix is coarse if its variance is so many times the estimate's: 5 times in metres."""
_STILL_COARSE = 0.5
"""The same for the fixes after a coarse one, whose updates have left the variance nearer to theirs."""


@kernel
def _coarseness(f: Filter, step: Step, before: Entry) -> float:
    """After `observe`: the fix's variance over an earlier estimate's, or 0 if they are of two places."""
    reading, misses = step.reading, step.search.misses
    nis = coarseness = 0.0
    miss_at(reading, f.shape.x[before], misses)
    for i in range(reading.m):
        for j in range(f.visible):
            if has(field_of(reading, i).direct & f.place, j):
                noise, known = reading.R[i * reading.m + i], variance_at(f.shape, before, j)
                nis += divide(square(misses[i]), noise + known)
                coarseness = max(coarseness, divide(noise, known))
    return coarseness if nis <= _AGREES else 0.0


@kernel
def stay_put(f: Filter, state: State, step: Step, entry: Entry) -> int:
    """After `observe`, whose result it returns. If the track is then `HELD`, the update must not move x."""
    rule, track, before = f.rules[entry.sensor], state.tracks[entry.sensor], entry.earlier
    was = track.resting
    # Without a speed this is NaN, and the fix says neither that it stands nor that it moves.
    speed = f.shape.values[entry][rule.speed] if rule.speed >= 0 else math.nan
    track.resting = STANDING if abs(speed) <= rule.standstill else MOVING
    if not before or entry.flags & records.FROM_PRIOR or state.belief.started:
        return USABLE
    coarseness = _coarseness(f, step, before)
    if not coarseness > 0.0:
        return USABLE
    if was == track.resting == STANDING:
        _undo_prediction(f, state, before)
        entry.flags |= records.JUMPED
        return observe(step.reading, state.belief.x)
    is_coarse = coarseness > (_STILL_COARSE if was == HELD else _COARSER) and not _is_learnt(f, step)
    says_it_moves = speed > rule.standstill >= 0.0
    if is_coarse and not says_it_moves and _would_follow(f, state, before, coarseness):
        track.resting = HELD
        entry.flags |= records.JUMPED
    return USABLE


@kernel
def _is_learnt(f: Filter, step: Step) -> bool:
    """Whether the fix's noise is kalmq's guess. That grows whenever the estimate lags behind."""
    found = False
    for i in range(step.reading.m if f.learner.count else 0):
        found |= field_of(step.reading, i).direct & f.place != 0 and f.learner.noise[i] > 0.0
    return found


@kernel
def _undo_prediction(f: Filter, state: State, before: Entry) -> None:
    """Put the place, and all that is tied to it, back to where it was, with no speed."""
    belief, n = state.belief, f.model.n
    copy(f.shape.budget[before], belief.budget, belief.sources * (n + 1))
    for i in range(n):
        if has(f.tied_to_place, i):
            belief.x[i] = f.shape.x[before][i]
            for j in range(n):
                belief.P[i * n + j] = covariance_at(f.shape, before, i, j)
            belief.P[i * n + i] *= _FORGETTING if has(f.place, i) else 1.0
    for i in range(n):
        if has(f.place_rates, i):
            belief.x[i] = 0.0
            isolate(belief.P, i, belief.P[i * n + i], n)


@kernel
def _would_follow(f: Filter, state: State, before: Entry, coarseness: float) -> bool:
    """Whether the device was at rest, and the prediction is now so vague that the fix would outweigh it."""
    belief, found = state.belief, True
    for i in range(f.visible):
        if has(f.place, i):
            known, moved = variance_at(f.shape, before, i), belief.x[i] - f.shape.x[before][i]
            found &= square(wrap(moved, belief.periods[i])) <= known
            found &= belief.P[i * belief.n + i] > 0.1 * coarseness * known
    return found
