"""Among three or more sensors of one quantity, the majority wins.

A sensor that drifts or freezes may never surprise the filter, which takes the error for a change in the
others' biases or noise. So the sensors' own values are compared, each less its usual offset. What a sensor is
off from their median, by more than the others usually are, is its *excess*, and is taken off its readings.

A sensor votes once the others have reported since its last vote. Their values then lie in time between two of
its own, so a real change, which some see sooner than others, puts none of them off.
"""

import math

from kalmq.engine.gate.others import is_reporting
from kalmq.engine.memory.groups import Filter, State
from kalmq.engine.memory.records import Ballot, Entry
from kalmq.estimators.groups import Reading
from kalmq.kernels.algebra import median
from kalmq.kernels.maths import divide, sign, square
from kalmq.kernels.native import kernel

NO_VOTE = -1
QUORUM = 3
_FIRST_VOTES = 20.0
"""So many only show a sensor's usual offset."""
_RECENT_VOTES = 4.0
"""How far off a sensor is now is the average of about so many."""
_USUAL = 3.0
"""A sensor may be off by so many times as much as the others usually are."""


@kernel
def vote(f: Filter, state: State, reading: Reading, entry: Entry) -> None:
    """After `observe`, for a sensor that votes. This sets the excess of its next readings."""
    own, track = state.ballots[entry.sensor], state.tracks[entry.sensor]
    slope = reading.H[f.rules[entry.sensor].votes_on]
    own.value = divide(reading.z[0], slope)
    values, voters, spread = f.sorting, 1, 0.0
    values[0] = 0.5 * (own.value + own.before) - own.offset
    for other in range(f.shape.sensors):
        if _takes_part(f, state, other, entry):
            if state.tracks[other].last < own.time:
                return
            values[voters] = state.ballots[other].value - state.ballots[other].offset
            voters, spread = voters + 1, spread + state.ballots[other].spread
    middle = values[0]
    off = middle - median(values, voters)
    if voters >= QUORUM and abs(off) < 1e100:
        # The median may lie anywhere between the sensor's two values.
        _note_vote(own, sign(off) * max(abs(off) - 0.5 * abs(own.value - own.before), 0.0), track.accepted)
        noise = divide(reading.R[0], square(slope)) / (2.0 * _RECENT_VOTES - 1.0)
        track.excess = slope * _excess(own, square(_USUAL) * (spread / (voters - 1) + noise))
    own.before, own.time = own.value, entry.time


@kernel
def _takes_part(f: Filter, state: State, other: int, entry: Entry) -> bool:
    """Whether another sensor measures the same quantity, and is still reporting."""
    is_sibling = other != entry.sensor and f.rules[other].votes_on == f.rules[entry.sensor].votes_on
    has_value = math.isfinite(state.ballots[other].value)
    return is_sibling and has_value and is_reporting(state.tracks[other], entry.time)


@kernel
def _note_vote(own: Ballot, off: float, accepted: int) -> None:
    """A sudden fault is left to the gate. So while a sensor is rejected, its excess can only shrink."""
    recent = own.recent + (off - own.recent) / _RECENT_VOTES
    if not own.votes:
        own.offset += off
    elif accepted or abs(recent) < abs(own.recent):
        own.recent = recent


@kernel
def _excess(own: Ballot, limit: float) -> float:
    """Nearly all that it is off by if the square of that is far over the limit, and nothing if it is within.

    Then the vote shows what is usual. That is a mean over all time, so that no drift is slow enough for it.
    """
    if own.votes >= _FIRST_VOTES and square(own.recent) > limit:
        return own.recent - limit / own.recent
    own.votes += 1.0
    own.offset += own.recent / own.votes
    own.spread += (square(own.recent) - own.spread) / own.votes
    return 0.0
