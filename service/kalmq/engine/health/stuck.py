"""A field is stuck if it has kept one value for far longer than it ever has, and has no reason to rest."""

from kalmq.engine.batch import NO_TIME
from kalmq.engine.health.peaks import leeway
from kalmq.engine.memory.vitals import LATELY, Vitals, Watch
from kalmq.kernels.native import kernel, small_kernel

_LONGER = 2.0
"""A run must be so many times the longest before."""
_FEWEST_CHANGES = 8
"""A field that has changed less often may be a setting, or a switch."""
_NEAR_ZERO = 0.05
"""A value within this share of the largest is off, dark, dry or standing."""
_NEVER_OFF = 0.5
"""That is no rest for a field that has always kept above this share of its largest value, such as a
thermometer that now sends 0."""
_ALWAYS = 300
"""Values."""
_FROZEN_FIXES = 10
_FROZEN_M = 200.0
"""A fix is frozen once it has been sent so often, while the receiver's speed adds up to this distance."""


@small_kernel
def rests_at(own: Vitals, watch: Watch, value: float) -> bool:
    """Whether this is a value at which the quantity may well stay."""
    if watch.is_fix or watch.takes_turns:
        return False
    has_been_off = own.smallest <= _NEVER_OFF * own.largest or own.count < _ALWAYS
    return (
        abs(value) <= _NEAR_ZERO * own.largest and has_been_off
    ) or not watch.lowest < value < watch.highest


@kernel
def _end_run(own: Vitals, watch: Watch, time: int) -> None:
    """A run that ends by itself is usual from then on, even if it was taken for a fault."""
    if own.run and not rests_at(own, watch, own.value):
        own.longest_run = max(own.longest_run, own.run)
    if own.run >= LATELY:
        own.smallest = min(own.smallest, abs(own.value))
    own.changes += own.run > 0
    own.run, own.run_began, own.travelled, own.stuck_since = 0, time, 0.0, NO_TIME
    own.residual_before = own.residual


@kernel
def note_run(own: Vitals, watch: Watch, value: float, repeats: bool, time: int) -> None:
    if not repeats:
        _end_run(own, watch, time)
    # To switch on or off says nothing of the last digit.
    if value and own.value and 0.0 < abs(value - own.value) < own.digit:
        own.digit = abs(value - own.value)
    own.value, own.run = value, own.run + 1


@kernel
def judge_run(own: Vitals, watch: Watch, shortest: int, time: int) -> None:
    """`shortest` is `stuck_after`. Once stuck, a field stays so until its value changes."""
    if not watch.may_stick:
        own.stuck_since = NO_TIME
        return
    if watch.is_fix:
        # A receiver that stands may repeat its fix for days.
        found = own.run >= _FROZEN_FIXES and own.travelled >= _FROZEN_M
    else:
        is_long = own.run >= max(float(shortest), _LONGER * leeway(own) * own.longest_run)
        found = is_long and own.changes >= _FEWEST_CHANGES and not rests_at(own, watch, own.value)
        # A coarse sensor is at rest while its siblings have moved the estimate by less than its last digit.
        found &= not (watch.after >= 0 and abs(own.residual - own.residual_before) < own.digit)
    if found and own.stuck_since == NO_TIME:
        own.stuck_since = time
