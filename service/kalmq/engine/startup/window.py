"""Starting states that have no prior from the first readings that reveal them.

Those readings form a window. Each new one filters the whole window again, until the states are fixed
well enough for the ordinary filter to go on from there.
"""

import math

from kalmq.engine.batch import NO_TIME, Outcome
from kalmq.engine.memory.checkpoints import ends_outage, keep_innovation, load_estimate, save
from kalmq.engine.memory.groups import Filter, Span, State, Step
from kalmq.engine.memory.records import FORGOT, HANDED_OVER, NO_ENTRY, PATIENCE, STARTED, UNSURE, Carry, Entry
from kalmq.engine.startup.search import is_adrift, is_ambiguous, is_straight, refilter
from kalmq.engine.startup.spans import survey
from kalmq.estimators.groups import Belief
from kalmq.estimators.observation import USABLE
from kalmq.kernels.algebra import add_scaled, count_bits, has
from kalmq.kernels.maths import square
from kalmq.kernels.native import kernel, small_kernel

_LONGEST_WINDOW = 256
"""Entries, those that only set inputs included."""
_MOST_READINGS = 24
"""After so many that measure something, the window closes with what it has."""
_MOST_OUTLIERS = 0.25
"""A fit that rejects a larger share of its values is not built on."""
_WIDE = 1e8
"""What is still unknown gets this many times the variance of what is known."""
_UNKNOWN_SPEED = 100.0
"""The least standard deviation for it in a geographic model. What is known there is in degrees, and `_WIDE`
times so small a variance would be too little for a speed in metres a second."""
_LOST = 1e6
"""A prediction with so many times the variance of a nonlinear sensor's noise is no place to linearise."""


@small_kernel
def is_lost(state: State, step: Step, entry: Entry) -> bool:
    """After `score`: whether an outage has left the measured states to be found again, as at the start."""
    is_vague = step.reading.sensor.curved != 0 and step.update.surprise > _LOST
    return is_vague and ends_outage(state, step.reading, entry)


@small_kernel
def startable(f: Filter, direct: int, reveals: int) -> int:
    """The states that a reading can start, given those that it measures and those that it reveals.

    An angle that readings only hint at keeps the variance of a whole turn, which beats an infinite one.
    """
    return direct | reveals & ~f.angles


@kernel
def take_into_window(f: Filter, state: State, step: Step, entry: Entry) -> int:
    """Filter the window again with this reading, opening one if need be. Returns what `observe` does."""
    belief, n, span, carry = state.belief, f.model.n, step.span, state.carry
    carry.window = max(carry.window, 1)
    carry.flags &= ~HANDED_OVER
    save(state, entry)
    survey(f, state.device.profile, span, entry, carry.window, 0)
    opened = startable(f, span.direct, span.reveals) & carry.blank
    # An angle that only a later reading measures keeps its whole turn until then.
    late_angles = f.angles & ~span.first_direct
    refilter(f, state, step, opened & ~late_angles, 0, False)
    directions_left, belief.unknown = belief.unknown, 0
    if span.status != USABLE:
        return span.status
    entry.outcome = Outcome.GATED.value if span.rejected else Outcome.FUSED.value
    entry.flags |= FORGOT
    state.tracks[entry.sensor].accepted = not span.rejected
    entry.nis = step.update.nis
    if step.update.absorbed == 0:
        keep_innovation(f, step, entry)

    sure = not span.searched or _is_sure(belief, step)
    done = directions_left == 0 and sure and not is_adrift(f, belief, span)
    if span.searched and not done:
        entry.flags |= UNSURE
    missing = carry.blank & ~opened
    if not sure:
        missing |= opened & span.curved & ~span.plain
    if directions_left:
        for i in range(n):
            if has(opened, i) and belief.D[i * n + i] > 0.0:
                missing |= 1 << i
        _widen_what_is_unknown(f, belief)
    note_progress(f, carry, missing)
    if done or span.readings >= _MOST_READINGS:
        carry.blank &= ~opened
        carry.window = 0
    return USABLE


@kernel
def _widen_what_is_unknown(f: Filter, belief: Belief) -> None:
    """A checkpoint has no D. So a large finite variance stands in for the infinite one."""
    size, least = belief.n * belief.n, square(_UNKNOWN_SPEED) if f.place else 0.0
    add_scaled(belief.P, max(_WIDE * belief.unit, least), belief.D, size)
    if not 0.0 < belief.unit < math.inf:
        add_scaled(belief.P, _WIDE, belief.D, size)


@kernel
def _is_sure(belief: Belief, step: Step) -> bool:
    """Whether a search's result can be built on. A fit with nothing to spare follows an outlier blindly."""
    span = step.span
    spare = span.scalars - 2 * span.outliers > 2 * count_bits(span.unknown)
    trusted = (span.readings == 1 or spare) and span.outliers <= _MOST_OUTLIERS * span.scalars
    return trusted and not is_ambiguous(belief, span, step.search) and is_straight(belief, step)


@kernel
def note_progress(f: Filter, carry: Carry, missing: int) -> None:
    """Begin to publish once every measured state is known, or once waiting is no use."""
    if not missing & f.measured or (carry.waited >= PATIENCE and not missing & f.place):
        carry.flags |= STARTED


@kernel
def age_window(f: Filter, state: State, span: Span, last: Entry) -> None:
    """Count one more entry, or close a window that has grown too long with what it has found so far."""
    carry = state.carry
    if carry.window >= _LONGEST_WINDOW:
        survey(f, state.device.profile, span, last, carry.window, 0)
        carry.blank, carry.window = carry.blank & ~startable(f, span.direct, span.reveals), 0
    if carry.window:
        carry.window += 1


@kernel
def restart(state: State) -> None:
    """Go back to the prior. What is known of the sensors, such as their pace, is kept."""
    load_estimate(state, NO_ENTRY)
    state.carry.at, state.carry.blank = NO_TIME, state.device.profile.blank
    state.carry.flags = state.carry.window = state.carry.waited = 0
