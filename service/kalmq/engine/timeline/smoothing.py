"""Smoothed estimates: a backward pass over a timeline's checkpoints."""

from kalmq.engine.inputs import lead_into
from kalmq.engine.memory.checkpoints import brief, elapsed_before, load, load_estimate, load_inputs
from kalmq.engine.memory.groups import Filter, Request, State
from kalmq.engine.memory.records import FORGOT, FROM_PRIOR, JUMPED, UNSURE, UPSET, Entry
from kalmq.engine.timeline.output import has_started, write, yields_estimate
from kalmq.engine.timeline.shown import finished
from kalmq.estimators.smoother import Backward, assign, smooth_back
from kalmq.kernels.algebra import fill, has, identity, is_sound, isolate
from kalmq.kernels.native import kernel

_VAGUE = 1e7
"""A guessed state gets so many times its smoothed variance, and so has no say against the later readings."""


@kernel
def _load_filtered(state: State, back: Backward, entry: Entry) -> None:
    """Load an entry's estimate. States that it only guesses are put at the smoothed ones, and made vague."""
    belief, n, carry = state.belief, state.belief.n, state.carry
    load(state, entry)
    brief(state)
    guessed = 0 if carry.window else carry.blank
    if entry.flags & UNSURE or not (state.model.linear or has_started(state)):
        guessed = belief.vague = -1
    for i in range(n):
        if has(guessed, i):
            belief.x[i] = back.later.x[i]
            isolate(belief.P, i, _VAGUE * back.later.P[i * n + i], n)


@kernel
def step_back(f: Filter, state: State, back: Backward, entry: Entry) -> None:
    """Turn the smoothed belief at an entry into that at the one before. `Motion.cross` gets the gain."""
    belief, gap, gain = state.belief, elapsed_before(f, entry), f.estimator.motion.cross
    forgetting = f.model.forgetting if entry.flags & FORGOT else 1.0
    load_inputs(state, entry.earlier)
    # Where an estimate does not follow from the one before, nothing is carried back across it.
    if not entry.flags & (UPSET | FROM_PRIOR | JUMPED):
        if gap <= 0.0 and forgetting == 1.0:
            identity(gain, belief.n)
            return
        assign(belief, back.later)
        _load_filtered(state, back, entry.earlier)
        lead_into(f, entry, belief.x, belief.P)
        smooth_back(f.estimator, belief, back, gap, forgetting)
        if is_sound(belief.x, belief.P, belief.n):
            return
    load_estimate(state, entry.earlier)
    fill(gain, 0.0, belief.n * belief.n)


@kernel
def smooth_all(f: Filter, state: State, back: Backward, request: Request) -> bool:
    """One estimate per reading, given all of them. False if there is no room."""
    load(state, state.device.last)
    count, entry = 0, state.device.last
    while entry and has_started(state):
        if yields_estimate(entry):
            count += 1
        entry = entry.earlier
    if request.produced + count > request.capacity:
        return False
    start, entry = request.produced, state.device.last
    request.produced += count
    # The pass runs backwards, so the estimates are written from the last place to the first.
    while count:
        if yields_estimate(entry):
            write(f, finished(f, state, state.belief, entry), request, start + count - 1, entry).seq = count
            count -= 1
        if count:
            step_back(f, state, back, entry)
            entry = entry.earlier
    return True
