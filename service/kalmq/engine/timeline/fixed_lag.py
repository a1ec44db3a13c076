"""Fixed-lag estimates, at a cost for each reading that does not depend on the lag.

Time is cut into blocks of one lag, and the last entry of a block is its *pivot*. A backward pass gives each
earlier entry its estimate as of the pivot, and its gain B on the pivot's. Each later entry then says by how
much the readings up to it have changed the pivot's estimate, and that change d is carried back:

    x += B dx,    P += B dP Bᵀ

So a reading takes part in two backward steps. What is kept in `Shape.smoothed` is not stored, since it only
depends on the checkpoints.
"""

from kalmq.engine.memory.checkpoints import carry_of, load, load_estimate
from kalmq.engine.memory.groups import Filter, Request, State
from kalmq.engine.memory.records import STARTED, UNSURE, Entry
from kalmq.engine.memory.shape import Shape
from kalmq.engine.timeline.output import write, yields_estimate
from kalmq.engine.timeline.shown import finished
from kalmq.engine.timeline.smoothing import step_back
from kalmq.estimators.groups import Belief
from kalmq.estimators.smoother import Backward, add_change, assign, subtract
from kalmq.kernels.algebra import copy, identity, is_sound, multiply
from kalmq.kernels.native import Floats, kernel, part, small_kernel

_NEGLIGIBLE = 1e-100
"""A gain that decayed further would end among the denormal numbers, which are slow."""


# An entry's part `smoothed` holds the number of a backward pass, then a gain, then x, P and an error budget.


@small_kernel
def _gain(state: State, entry: Entry) -> Floats:
    return part(state.shape.smoothed[entry], 1, state.belief.n * state.belief.n)


@small_kernel
def forget_pass(shape: Shape, entry: Entry) -> None:
    """For an entry that was filtered again. Passes are numbered from 1."""
    shape.smoothed[entry][0] = 0.0


@small_kernel
def _is_linked(state: State, entry: Entry) -> bool:
    """Whether it is the present pivot, or holds the change of that one."""
    return state.shape.smoothed[entry][0] == state.device.passes


@kernel
def _keep(state: State, entry: Entry, belief: Belief) -> None:
    n, kept = belief.n, state.shape.smoothed[entry]
    at, budget_size = 1 + n * n, belief.sources * (n + 1)
    copy(belief.x, part(kept, at, n), n)
    copy(belief.P, part(kept, at + n, n * n), n * n)
    copy(belief.budget, part(kept, at + n + n * n, budget_size), budget_size)


@kernel
def _recall(state: State, entry: Entry, belief: Belief) -> None:
    n, kept = belief.n, state.shape.smoothed[entry]
    at, budget_size = 1 + n * n, belief.sources * (n + 1)
    copy(part(kept, at, n), belief.x, n)
    copy(part(kept, at + n, n * n), belief.P, n * n)
    copy(part(kept, at + n + n * n, budget_size), belief.budget, budget_size)


@kernel
def _chain(first: Floats, second: Floats, gain: Floats, n: int) -> None:
    """The gain over two stretches in a row."""
    multiply(first, second, gain, n)
    for i in range(n * n):
        gain[i] = 0.0 if abs(gain[i]) < _NEGLIGIBLE else gain[i]


@kernel
def _follows_a_guess(f: Filter, entry: Entry) -> bool:
    """A step back from here depends on the later estimate in more than a linear way. So it is a pivot too."""
    before, after = carry_of(f.shape, entry.earlier), carry_of(f.shape, entry)
    unsure = entry.earlier.flags & UNSURE != 0 or not before.flags & STARTED
    return unsure or before.window != 0 or after.window != 0 or before.blank != after.blank


@kernel
def _pass_back(f: Filter, state: State, back: Backward, pivot: Entry, target: Entry) -> None:
    """Make an entry the pivot, and give each from there back to the target its estimate and its gain."""
    belief, entry = state.belief, pivot
    state.device.passes += 1
    load(state, pivot)
    assign(belief, back.later)
    # So far no later reading has changed the pivot's estimate: its change is zero.
    subtract(belief, back.later)
    _keep(state, pivot, back.later)
    identity(_gain(state, pivot), belief.n)
    f.shape.smoothed[pivot][0] = state.device.passes
    while entry != target:
        step_back(f, state, back, entry)
        _chain(f.estimator.motion.cross, _gain(state, entry), _gain(state, entry.earlier), belief.n)
        entry = entry.earlier
        _keep(state, entry, belief)


@kernel
def _link(f: Filter, state: State, back: Backward, entry: Entry) -> None:
    """Add what one more reading says of the pivot."""
    belief, change = state.belief, back.later
    load(state, entry)
    step_back(f, state, back, entry)
    _chain(_gain(state, entry.earlier), f.estimator.motion.cross, _gain(state, entry), belief.n)
    assign(belief, change)
    load_estimate(state, entry.earlier)
    subtract(belief, change)
    _recall(state, entry.earlier, belief)
    add_change(belief, _gain(state, entry.earlier), change, True)
    _keep(state, entry, belief)
    f.shape.smoothed[entry][0] = state.device.passes


@kernel
def _smooth(f: Filter, state: State, back: Backward, target: Entry, newest: Entry) -> None:
    """Load the target's estimate, given the readings up to the newest."""
    device, belief = state.device, state.belief
    block = target.time // f.lag
    if block != device.block:
        # A new number unlinks every entry from the last block's pivot.
        device.block = block
        device.passes += 1
    # Go back to an entry that is linked, or make the pivot. Then link the entries from there to the newest.
    entry = newest
    while not _is_linked(state, entry):
        if entry.time // f.lag == block or _follows_a_guess(f, entry):
            _pass_back(f, state, back, entry, target)
        else:
            entry = entry.earlier
    while entry != newest:
        entry = entry.later
        _link(f, state, back, entry)
    load(state, target)
    if not _is_linked(state, target):
        _recall(state, target, belief)
    _recall(state, newest, back.later)
    add_change(belief, _gain(state, target), back.later, False)
    for i in range(belief.n):
        belief.P[i * belief.n + i] = max(belief.P[i * belief.n + i], 0.0)
    if not is_sound(belief.x, belief.P, belief.n):
        load_estimate(state, target)


@kernel
def _publish(f: Filter, state: State, back: Backward, request: Request, target: Entry) -> bool:
    """Write the target's estimate, given the readings up to `lag` after it. False if there is no room."""
    if request.produced == request.capacity:
        return False
    device = state.device
    newest = device.reach if device.reach and device.reach.time >= target.time else target
    while newest.later and newest.later.time - f.lag <= target.time:
        newest = newest.later
    if carry_of(f.shape, newest).flags & STARTED:
        _smooth(f, state, back, target, newest)
        device.smoothed_seq += 1
        out = write(f, finished(f, state, state.belief, target), request, request.produced, target)
        out.seq = device.smoothed_seq
        request.produced += 1
    device.frontier, device.reach, device.revised = target, newest, False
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
        if yields_estimate(entry) and not _publish(f, state, back, request, entry):
            return False
        entry = entry.later
    if device.revised and device.frontier:
        return _publish(f, state, back, request, device.frontier)
    device.revised = False
    return True
