"""What a model rules out, however sure or unsure the filter is: a journey too fast, and a total that falls.

Both are judged from the last good reading of the state, its `Sighting`, and not from the estimate.
"""

import math

from kalmq.engine.batch import NO_TIME, Outcome
from kalmq.engine.memory.checkpoints import bind
from kalmq.engine.memory.groups import Filter, State
from kalmq.engine.memory.records import Entry, Sighting
from kalmq.estimators.groups import Belief, Reading
from kalmq.estimators.observation import USABLE, field_of, observe
from kalmq.kernels.algebra import has, wrap
from kalmq.kernels.maths import cos, divide, sqrt, square
from kalmq.kernels.native import kernel, small_kernel
from kalmq.models.spec import METRES_A_DEGREE

_SIGMAS = 4.0
"""Two readings may differ by so many of their standard deviations through noise alone."""
_RESET = 0.1
"""A total that falls below this share of itself has been reset."""


@small_kernel
def _is_read(f: Filter, reading: Reading, field: int, limited: int) -> bool:
    """Whether the field gives the limited state with this index, and no other of them."""
    return field_of(reading, field).direct & f.reach.states == 1 << f.reach.indices[limited]


@kernel
def _sight(f: Filter, belief: Belief, reading: Reading, limited: int, time: int) -> Sighting:
    """After `observe`: what the reading alone says of a limited state. It has no time if that is nothing."""
    seen, index = f.reach.seen, f.reach.indices[limited]
    seen.time = NO_TIME
    for field in range(reading.m):
        slope = reading.H[field * belief.n + index]
        if _is_read(f, reading, field, limited) and slope != 0.0:
            seen.time, seen.value = time, belief.x[index] + reading.r[field] / slope
            seen.variance = divide(reading.R[field * reading.m + field], square(slope))
    return seen


@small_kernel
def _has_fallen(seen: Sighting, good: Sighting) -> bool:
    return seen.value < good.value - _SIGMAS * sqrt(seen.variance + good.variance)


@kernel
def is_out_of_reach(f: Filter, state: State, reading: Reading, entry: Entry) -> bool:
    """After `observe`."""
    squared_degrees, since = 0.0, entry.time
    for limited in range(f.reach.count):
        seen, good = _sight(f, state.belief, reading, limited, entry.time), state.sightings[limited]
        index = f.reach.indices[limited]
        if seen.time == NO_TIME or good.time == NO_TIME:
            continue
        if has(f.place, index):
            moved = abs(wrap(seen.value - good.value, f.model.periods[index]))
            moved = max(moved - _SIGMAS * sqrt(seen.variance + good.variance), 0.0)
            squared_degrees += square(moved if has(f.latitude, index) else moved * _narrowing(f, state))
            since = min(since, good.time)
        elif _has_fallen(seen, good) and seen.value > _RESET * good.value:
            return True
    # Fixes may share a stamp in whole seconds, and those of a backlog may have none.
    seconds = max((entry.time - since) / 1e9, reading.gap, 1.0)
    return METRES_A_DEGREE * sqrt(squared_degrees) > f.reach.speed * seconds


@kernel
def _narrowing(f: Filter, state: State) -> float:
    """A degree of longitude, in degrees of latitude."""
    for index in range(f.visible):
        if has(f.latitude, index):
            return cos(math.radians(state.belief.x[index]))
    return 1.0


@kernel
def note_reach(f: Filter, state: State, reading: Reading, entry: Entry) -> None:
    """After any reading has been filtered."""
    if entry.outcome == Outcome.FUSED.value and f.model.sensors[entry.sensor].direct & f.reach.states:
        bind(f.shape, reading, entry, state.tracks[entry.sensor])
        reading.gap = reading.gap or 1.0
        if observe(reading, state.belief.x) == USABLE:
            _note_sightings(f, state, reading, entry)
    if f.reach.totals:
        _note_peaks(f, state)


@kernel
def _note_sightings(f: Filter, state: State, reading: Reading, entry: Entry) -> None:
    for limited in range(f.reach.count):
        seen, good = _sight(f, state.belief, reading, limited, entry.time), state.sightings[limited]
        if seen.time != NO_TIME:
            if _has_fallen(seen, good):
                # A fall that the estimate has followed is a reset.
                good.peak = -math.inf
            good.time, good.value, good.variance = seen.time, seen.value, seen.variance


@kernel
def _note_peaks(f: Filter, state: State) -> None:
    for limited in range(f.reach.count):
        index, good = f.reach.indices[limited], state.sightings[limited]
        if has(f.reach.totals & ~state.carry.blank, index):
            good.peak = max(good.peak, min(state.belief.x[index], good.value))


@kernel
def keep_totals_rising(f: Filter, state: State, belief: Belief, looks_ahead: bool) -> None:
    """For publishing. A total does not run ahead of its last reading either, as it could not come back."""
    for limited in range(f.reach.count):
        index, good = f.reach.indices[limited], state.sightings[limited]
        if has(f.reach.totals, index):
            most = math.inf if looks_ahead else good.value
            belief.x[index] = max(good.peak, min(belief.x[index], most))
