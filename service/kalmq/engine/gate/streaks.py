"""How a sensor's surprises in a row, its *streak*, go together, and what becomes of them.

All of it compares the innovation at hand with the sensor's last surprise, which `State.rejected` keeps.
"""

from kalmq.engine.gate.precedents import note_change, note_fault
from kalmq.engine.memory.groups import Filter, State, Step
from kalmq.engine.memory.records import IN_RUN, MOST_COUNTED, Entry, Streak
from kalmq.kernels.maths import divide, sqrt, square
from kalmq.kernels.native import kernel, row

UNRELATED, CAME_BACK, WENT_ON = range(3)
"""What a reading does after a change was followed."""

_EXACT = 100.0
"""The most by which a reading that repeats the last surprise, to within its noise, favours a change."""
_ROUGH = 10.0
"""The same for one that is only near it."""
_CHANCES = 4.0
"""Past `confirm` surprises that counts so many times less, since long junk has many chances to be near."""
_NEAR = 0.3
"""A reading has come back if it is within this share of the jump from where the estimate was."""
_NOISE = 2.0
"""It may be so many standard deviations further off than that."""
_FASTER = 3.0
"""A change goes on if the next surprise is at most so many times the last."""


@kernel
def _length(f: Filter, state: State, step: Step, sensor: int, now: float, last: float) -> float:
    """Of `now` times the innovation plus `last` times the last surprise, in standard deviations."""
    surprise, total = row(state.rejected, sensor, f.shape.fields), 0.0
    for i in range(step.reading.m):
        combined = now * step.innovation[i] + last * surprise[step.reading.slot[i]]
        total += divide(square(combined), step.update.variances[i])
    return sqrt(total)


@kernel
def is_like_last_surprise(f: Filter, state: State, step: Step, sensor: int) -> bool:
    """Whether the reading is nearer to the last surprise than to the prediction."""
    return _length(f, state, step, sensor, 1.0, -1.0) < _length(f, state, step, sensor, 1.0, 0.0)


@kernel
def _has_come_back(f: Filter, state: State, step: Step, sensor: int) -> bool:
    """After a change was followed: whether the reading is where the estimate was before."""
    from_new, from_old = _length(f, state, step, sensor, 1.0, 0.0), _length(f, state, step, sensor, 1.0, 1.0)
    return from_old < min(from_new, _NEAR * from_new + _NOISE)


@kernel
def _goes_on(f: Filter, state: State, step: Step, sensor: int) -> bool:
    """After a change was followed: whether the reading is off the same way again, and not by far more.

    Such innovations lie between 0 and `_FASTER` times the last surprise, so within half that of the middle.
    """
    half = 0.5 * _FASTER
    return _length(f, state, step, sensor, 1.0, -half) < _length(f, state, step, sensor, 0.0, half)


@kernel
def note_followed(streak: Streak, is_watched: bool) -> None:
    """The estimate has moved to the streak, which is over."""
    streak.followed = streak.agreeing if is_watched else 0
    streak.length = streak.agreeing = streak.out_of_reach = 0


@kernel
def watch_change(f: Filter, state: State, step: Step, sensor: int, surprising: bool) -> int:
    """For a reading soon after a change was followed. If it comes back, that was a fault after all."""
    streak = state.streaks[sensor]
    readings, streak.followed = streak.followed, 0
    if _has_come_back(f, state, step, sensor):
        note_fault(f, state, sensor, readings)
        return CAME_BACK
    if surprising and _goes_on(f, state, step, sensor):
        note_change(f, state, sensor)
        return WENT_ON
    # Any other surprise leaves the matter open for good.
    if not surprising and readings >= f.rules[sensor].confirm:
        note_change(f, state, sensor)
    elif not surprising:
        streak.followed = readings + 1
    return UNRELATED


@kernel
def end_streak(f: Filter, state: State, step: Step, sensor: int) -> None:
    """For a reading that fits. Either it has come back, or the prediction has grown wide enough for it."""
    streak = state.streaks[sensor]
    if is_like_last_surprise(f, state, step, sensor):
        note_change(f, state, sensor)
    else:
        note_fault(f, state, sensor, streak.length)
    streak.length = streak.agreeing = streak.out_of_reach = 0


@kernel
def extend_streak(f: Filter, state: State, step: Step, sensor: int) -> None:
    """For a surprise. If it does not agree with those before, the agreeing ones start again from it."""
    streak, reading = state.streaks[sensor], step.reading
    if streak.out_of_reach and f.reach.totals and not step.out_of_reach:
        # The total is back. A far place, though, comes within reach by mere waiting, and is no truer for it.
        streak.length = 0
    agreement = streak.agreement * _likelihood_ratio(f, state, step, sensor) if streak.length else 0.0
    streak.seconds = reading.gap + (streak.seconds if streak.length else 0.0)
    streak.length = min(streak.length + 1, MOST_COUNTED)
    if agreement >= 1.0:
        streak.agreeing, streak.agreement = min(streak.agreeing + 1, MOST_COUNTED), min(agreement, 1e100)
    else:
        streak.agreeing, streak.agreement, streak.moving = 1, 1.0, False
        streak.size = sqrt(step.update.nis / f.surprise[reading.m])
        streak.out_of_reach = step.out_of_reach
    remember_surprise(f, state, step, sensor)


@kernel
def remember_surprise(f: Filter, state: State, step: Step, sensor: int) -> None:
    for i in range(step.reading.m):
        row(state.rejected, sensor, f.shape.fields)[step.reading.slot[i]] = step.innovation[i]


@kernel
def _likelihood_ratio(f: Filter, state: State, step: Step, sensor: int) -> float:
    """Of the reading, after a change and as junk, or 0 if it does not agree with the last at all.

    Junk falls anywhere within about its own distance from the prediction. After a jump the reading is near
    the last, and after a start of movement it is further off in proportion to the time. How near is judged
    from how near it is, but that is no nearer than the noise of two readings allows.
    """
    streak, size = state.streaks[sensor], _length(f, state, step, sensor, 1.0, 0.0)
    growth = 1.0 + step.reading.gap / streak.seconds if streak.seconds > 0.0 else 1.0
    from_jump, from_movement = (
        _length(f, state, step, sensor, 1.0, -1.0),
        _length(f, state, step, sensor, 1.0, -growth),
    )
    streak.moving = from_movement < from_jump
    apart = min(from_jump, from_movement)
    if apart >= size:
        return 0.0
    ratio = size / max(apart, sqrt(2.0))
    if 0.5 * square(apart) <= f.surprise[step.reading.m]:
        return min(ratio, _EXACT)
    is_long = streak.length >= f.rules[sensor].confirm
    return min(ratio, _ROUGH) / (_CHANCES if is_long else 1.0)


@kernel
def find_streak(step: Step, last: Entry, entries: int, most: int) -> int:
    """Its length up to `most`, within so many entries of the run. `step.oldest` becomes its first."""
    entry, length = last, 0
    for back in range(entries):
        if entry.sensor == last.sensor and entry.freedom:
            if not entry.flags & IN_RUN or length == most:
                break
            length, step.oldest, step.entries = length + 1, entry, back + 1
        entry = entry.earlier
        if not entry:
            break
    return length
