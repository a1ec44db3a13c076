"""The last resort of recovery: a device whose readings keep contradicting its estimate starts again.

Following a change mends the states that a sensor measures. If the cause lies deeper, in a false bias or in a
rotation that is too far off for its linearisation, the readings disagree again at once. And an assumption
is never rejected, so it starts no recovery at all. Both end here, with every state back at its prior.
"""

from kalmq.engine.memory.groups import Filter, State, Step
from kalmq.engine.memory.records import CONTRADICTED, Streak
from kalmq.estimators.observation import field_of
from kalmq.kernels.algebra import fill
from kalmq.kernels.maths import exp, sqrt
from kalmq.kernels.native import kernel, row, small_kernel

_MOST_RELAPSES = 2
"""The device starts again when it has to follow so many changes, each soon after the one before."""
_SOON = 10
"""Accepted readings of the sensor."""
_MEMORY_S = 2.0
"""An assumption's innovations are summed over about this time, since one of them says next to nothing."""
_ABSURD = 18.0
"""That sum, in standard deviations. An assumption is only roughly true, and real IMUs reach 10 to 13."""


@small_kernel
def note_fit(streak: Streak) -> None:
    """For a reading that passed the gate."""
    if streak.probation:
        streak.probation -= 1
        if not streak.probation:
            streak.relapses = 0


@kernel
def note_relapse(f: Filter, state: State, streak: Streak) -> None:
    """After the estimate has followed a change. Without a bias or a scale, that has put everything right."""
    if not f.firm or f.reach.totals:
        return
    streak.relapses += streak.probation > 0
    streak.probation = _SOON
    if streak.relapses >= _MOST_RELAPSES:
        state.carry.flags |= CONTRADICTED


@kernel
def watch_assumptions(f: Filter, state: State, step: Step, sensor: int) -> None:
    """After `score`. Each field keeps a fading sum of its innovations, whose variance is 1 if it holds."""
    reading, sums = step.reading, row(state.rejected, sensor, f.shape.fields)
    kept = exp(-reading.gap / _MEMORY_S)
    for i in range(reading.m):
        if field_of(reading, i).density:
            slot = reading.slot[i]
            sums[slot] = kept * sums[slot] + sqrt(1.0 - kept * kept) * step.update.whitened[i]
            if abs(sums[slot]) > _ABSURD:
                state.carry.flags |= CONTRADICTED


@kernel
def clear_contradiction(f: Filter, state: State) -> None:
    """For a device that starts again."""
    for sensor in range(f.shape.sensors):
        streak = state.streaks[sensor]
        streak.relapses = streak.probation = streak.followed = streak.length = 0
    fill(state.rejected, 0.0, f.shape.sensors * f.shape.fields)
