"""What a sensor's earlier surprises turned out to be, and so how likely each explanation of the next one is.

A *surprise* is a reading that is too far from the prediction for the gate. It turns out to be a *change* if
it lasts, and a *fault* if the readings come back. Mild and wild surprises are counted apart, since a lively
quantity often causes the first, and a broken sensor the second.

The weights were chosen on the recordings of docs/accuracy.md.
"""

from kalmq.engine.memory.groups import Filter, State
from kalmq.engine.memory.records import Precedents, Streak
from kalmq.kernels.maths import power, square
from kalmq.kernels.native import kernel, small_kernel

MILD, WILD = range(2)
WILD_SIZE = 3.0
"""A surprise is wild from so many times the gate, which by default is about 12 standard deviations."""
ONE = 1000.0
"""Counts are kept in thousandths."""
FADE = 0.7
"""What is left of the counts at each new case. So they describe about the last three."""
_GRUDGE = 0.9
"""What a change leaves of the wild faults. A sensor that has spiked is trusted again only slowly."""
MOST_FAULT = 4.0
"""What a wild fault counts for. It outweighs several changes: a published spike is worse than a late step."""
LEAST_FAULT = 0.25
"""What a fault counts for among the mild ones, as chance or a lively quantity may well have caused it. A lone
spike counts for more the larger it is, up to `MOST_FAULT`."""
_LONE = 0.5
"""Before a sensor has had any fault, the weight of a lone reading being one. A change has 1."""
_LONE_BY_SIZE = 0.04
"""What is added to that for each multiple of the gate. So one huge reading is never followed."""
_MOST_PAIRED = 0.6
"""Two readings have half the weight of one, and at most this. So one lasting change tips the balance."""
_RARER = 0.1
"""The weight of a fault that lasts `confirm` readings, and the factor for each reading more."""
_LONGEST_JUNK = 3
"""Each surprise past `confirm` makes junk ten times as likely, up to so many times."""


@small_kernel
def _of(state: State, sensor: int, kind: int) -> Precedents:
    return state.precedents[2 * sensor + kind]


@small_kernel
def _kind_of(streak: Streak) -> int:
    return WILD if streak.size > WILD_SIZE else MILD


@kernel
def _fade_faults(own: Precedents, lone_left: float) -> None:
    own.faults = int(lone_left * own.faults)
    own.pairs = int(FADE * own.pairs)
    own.bursts = int(FADE * own.bursts)


@kernel
def note_change(f: Filter, state: State, sensor: int) -> None:
    """The sensor's last surprise has lasted. That shows a lively quantity, whatever its size."""
    if not f.rules[sensor].learns:
        return
    for kind in range(2):
        own = _of(state, sensor, kind)
        own.changes = int(FADE * own.changes + ONE)
        if kind == _kind_of(state.streaks[sensor]):
            _fade_faults(own, _GRUDGE if kind == WILD else FADE)


@kernel
def note_fault(f: Filter, state: State, sensor: int, readings: int) -> None:
    """The sensor's last surprise was over after so many readings."""
    if not f.rules[sensor].learns:
        return
    streak, weight = state.streaks[sensor], LEAST_FAULT
    if readings == 1:
        weight = min(LEAST_FAULT + max(square(streak.size) - 1.0, 0.0), MOST_FAULT)
    _add_fault(_of(state, sensor, MILD), readings, int(weight * ONE))
    if _kind_of(streak) == WILD:
        _add_fault(_of(state, sensor, WILD), readings, int(MOST_FAULT * ONE))


@kernel
def _add_fault(own: Precedents, readings: int, weight: int) -> None:
    own.changes = int(FADE * own.changes)
    _fade_faults(own, FADE)
    own.faults += weight
    own.pairs += weight if readings >= 2 else 0
    own.bursts += weight if readings >= 3 else 0


@kernel
def odds_of_change(state: State, sensor: int, confirm: int) -> float:
    """How many times likelier the sensor's streak is to be a change than a fault.

    With L for `Streak.agreement`, that is changes · L / (steady · L + junk). A *steady* fault repeats its
    wrong value, and so agrees with itself as well as a change does. *Junk* does not.
    """
    streak = state.streaks[sensor]
    own = _of(state, sensor, _kind_of(streak))
    changes, junk = 1.0 + own.changes / ONE, 0.0
    if streak.length > 1:
        past_confirm = min(streak.length - confirm, _LONGEST_JUNK)
        junk = (1.0 + own.faults / ONE) * power(_RARER, 1 - past_confirm)
    return changes / (_steady_faults(own, streak, confirm) + junk / streak.agreement)


@kernel
def _steady_faults(own: Precedents, streak: Streak, confirm: int) -> float:
    """The weight of a fault that has lasted for as many readings as agree."""
    if streak.agreeing >= confirm:
        return (own.bursts / ONE + _RARER) * power(_RARER, streak.agreeing - confirm)
    lone = _LONE + _LONE_BY_SIZE * streak.size
    if streak.agreeing == 1:
        return own.faults / ONE + lone
    return own.pairs / ONE + min(0.5 * lone, _MOST_PAIRED)
