"""Starting states that have no prior from the first readings that reveal them.

Those readings form a window. Each new one filters the whole window again, until the states are fixed
well enough for the ordinary filter to go on from there.
"""

import math

from kalmq.engine.batch import Outcome
from kalmq.engine.checkpoints import keep_innovation, save
from kalmq.engine.context import Context, carry_of, track_of
from kalmq.engine.records import FORGOT, HAS_CLOUD, STARTED, UNSURE, Entry
from kalmq.engine.search import is_adrift, is_ambiguous, is_straight, refilter
from kalmq.engine.spans import survey
from kalmq.estimators.algebra import add_scaled, copy, count_bits
from kalmq.estimators.native import kernel, small_kernel
from kalmq.estimators.observation import USABLE

LONGEST_WINDOW = 256
"""Entries, those that only set inputs included."""
_MOST_READINGS = 24
_MOST_OUTLIERS = 0.25
_PATIENCE = 12
"""After so many readings an estimate is published even if some states are still unknown."""
_WIDE = 1e8
"""What is still unknown gets this many times the variance of what is known."""
_UNKNOWN_SPEED = 100.0
"""Beside degrees of latitude, that would be too little for anything in metres."""


@small_kernel
def startable(c: Context, direct: int, reveals: int) -> int:
    """An angle that readings only hint at keeps the variance of a whole turn, which beats an infinite one."""
    return direct | reveals & ~c.angles


@kernel
def start(c: Context, entry: Entry) -> int:
    """Take a reading into the window, opening one if need be. Returns what `observe` does."""
    w, n, span, carry = c.w, c.w.n, c.span, carry_of(c.state)
    carry.window = max(carry.window, 1)
    carry.flags &= ~HAS_CLOUD
    save(c, entry)
    survey(c, entry, int(carry.window), 0)
    opened = startable(c, span.direct, span.reveals) & carry.blank
    refilter(c, opened & startable(c, span.first_direct, opened), 0, False)
    left, w.unknown = w.unknown, 0
    if span.status != USABLE:
        return span.status
    entry.outcome = Outcome.GATED.value if span.rejected else Outcome.FUSED.value
    entry.flags |= FORGOT
    track_of(c, c.state, entry.sensor).confirms = not span.rejected
    entry.nis = w.nis
    if w.absorbed == 0:
        keep_innovation(c, entry)
        copy(w.innovation, c.innovation, w.m)

    sure = not span.searched or _is_sure(c)
    done = left == 0 and sure and not is_adrift(c)
    if span.searched and not done:
        entry.flags |= UNSURE
    missing = carry.blank & ~opened | (0 if sure else opened & span.curved & ~span.plain)
    for i in range(n if left else 0):
        missing |= opened & 1 << i if w.D[i * n + i] > 0.0 else 0
    note_progress(c, missing)
    if left:
        add_scaled(w.P, max(_WIDE * w.unit, _UNKNOWN_SPEED**2 if c.place else 0.0), w.D, n * n)
        if not 0.0 < w.unit < math.inf:
            add_scaled(w.P, _WIDE, w.D, n * n)
    if done or span.readings >= _MOST_READINGS:
        carry.blank &= ~opened
        carry.window = 0
    return USABLE


@kernel
def _is_sure(c: Context) -> bool:
    """Whether a search's result can be built on. A fit with nothing to spare follows an outlier blindly."""
    span = c.span
    spare = span.scalars - 2 * span.outliers > 2 * count_bits(span.unknown)
    trusted = (span.readings == 1 or spare) and span.outliers <= _MOST_OUTLIERS * span.scalars
    return trusted and not is_ambiguous(c) and is_straight(c)


@kernel
def note_progress(c: Context, missing: int) -> None:
    """Begin to publish once every measured state is known, or once waiting is no use."""
    carry = carry_of(c.state)
    if not missing & c.measured or (carry.waited >= _PATIENCE and not missing & c.place):
        carry.flags |= STARTED


@kernel
def count_wait(c: Context) -> None:
    carry = carry_of(c.state)
    carry.waited = min(carry.waited + 1, _PATIENCE)


@kernel
def give_up(c: Context, last: Entry) -> None:
    """Close a window that has grown too long, with what it has found so far."""
    carry = carry_of(c.state)
    survey(c, last, int(carry.window), 0)
    carry.blank &= ~startable(c, c.span.direct, c.span.reveals)
    carry.window = 0
