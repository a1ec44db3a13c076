"""Smoothed estimates: a backward pass over a timeline's checkpoints."""

from kalmq.engine.memory.checkpoints import brief, elapsed_before, load, load_estimate, load_inputs
from kalmq.engine.memory.groups import Filter, Request, State
from kalmq.engine.memory.records import FORGOT, FROM_PRIOR, JUMPED, UNSURE, UPSET, Entry
from kalmq.engine.timeline.output import has_started, write, yields_estimate
from kalmq.engine.timeline.shown import finished
from kalmq.estimators.smoother import Backward, assign, smooth_back
from kalmq.kernels.algebra import has, is_sound, isolate
from kalmq.kernels.native import kernel

_VAGUE = 1e7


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
def _step_back(f: Filter, state: State, back: Backward, entry: Entry) -> None:
    """Turn the smoothed belief at an entry into that at the one before."""
    belief, gap = state.belief, elapsed_before(f, entry)
    forgetting = f.model.forgetting if entry.flags & FORGOT else 1.0
    load_inputs(state, entry.earlier)
    if entry.flags & (UPSET | FROM_PRIOR | JUMPED):
        load_estimate(state, entry.earlier)
    elif gap > 0.0 or forgetting < 1.0:
        assign(belief, back.later)
        _load_filtered(state, back, entry.earlier)
        smooth_back(f.estimator, belief, back, gap, forgetting)
        if not is_sound(belief.x, belief.P, belief.n):
            load_estimate(state, entry.earlier)


@kernel
def smooth_all(f: Filter, state: State, back: Backward, request: Request) -> bool:
    """One estimate per reading, given all of them. False if there is no room."""
    load(state, state.device.last)
    count, entry = 0, state.device.last
    while entry and has_started(state):
        count, entry = count + yields_estimate(entry), entry.earlier
    if request.produced + count > request.capacity:
        return False
    start, entry = request.produced, state.device.last
    request.produced += count
    while count:
        if yields_estimate(entry):
            write(f, finished(f, state, state.belief), request, start + count - 1, entry).seq = count
            count -= 1
        if count:
            _step_back(f, state, back, entry)
            entry = entry.earlier
    return True


@kernel
def _smooth_one(f: Filter, state: State, back: Backward, request: Request, target: Entry) -> bool:
    if request.produced == request.capacity:
        return False
    entry, device = target, state.device
    while entry.later and entry.later.time - f.lag <= target.time:
        entry = entry.later
    load(state, entry)
    if has_started(state):
        while entry != target:
            _step_back(f, state, back, entry)
            entry = entry.earlier
        device.smoothed_seq += 1
        write(
            f, finished(f, state, state.belief), request, request.produced, target
        ).seq = device.smoothed_seq
        request.produced += 1
    device.frontier, device.revised = target, False
    return True


@kernel
def smooth_due(f: Filter, state: State, back: Backward, request: Request) -> bool:
    """For each reading that is now `lag` old, the estimate given those up to `lag` after it.

    If a late reading changes the newest one published, and no other is due, that one is corrected.
    False if there was no room for all.
    """
    device = state.device
    entry = device.frontier.later if device.frontier else device.first
    while entry and entry.time <= device.last.time - f.lag:
        if yields_estimate(entry) and not _smooth_one(f, state, back, request, entry):
            return False
        entry = entry.later
    if device.revised and device.frontier:
        return _smooth_one(f, state, back, request, device.frontier)
    device.revised = False
    return True
