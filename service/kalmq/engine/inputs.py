"""*Leading* inputs describe the interval that ends at their stamp, as an IMU's do.

Other inputs hold from their stamp on. A filter has at most one sensor of this kind, its *leader*.
"""

from kalmq.engine.batch import NO_TIME
from kalmq.engine.memory.checkpoints import carry_of
from kalmq.engine.memory.groups import Filter, State
from kalmq.engine.memory.records import FROM_PRIOR, OUTAGE, Entry
from kalmq.estimators.groups import evaluate
from kalmq.estimators.motion.linear import linearise
from kalmq.estimators.observation import set_inputs
from kalmq.kernels.algebra import copy, has
from kalmq.kernels.maths import square
from kalmq.kernels.native import Floats, kernel
from kalmq.kernels.rotations import combine

_OUTAGE_S = 2.0
"""A silence longer than this, and than `OUTAGE` intervals, is not bridged."""
_MISSED = 2.5
"""A gap of more than so many usual intervals means that samples are missing."""


@kernel
def longest_bridge(f: Filter, state: State) -> float:
    """For how many seconds an input stands in for those that are missing."""
    return max(_OUTAGE_S, OUTAGE * state.tracks[f.leader].interval)


@kernel
def is_cut_off(f: Filter, state: State, time: int) -> bool:
    """Whether their sensor has never reported, or has been silent too long to bridge."""
    track = state.tracks[f.leader]
    if track.last == NO_TIME:
        return True
    return track.interval > 0.0 and (time - track.last) / 1e9 > longest_bridge(f, state)


@kernel
def must_wait(f: Filter, state: State, entry: Entry, cut_off: bool) -> bool:
    """Whether the model cannot be brought to this reading's time, or started from it."""
    if entry.sensor == f.leader:
        return state.carry.at == NO_TIME and f.opening_fields & ~entry.present != 0
    return cut_off or state.carry.at == NO_TIME


@kernel
def lead_into(f: Filter, entry: Entry, x: Floats, P: Floats) -> None:
    """With the inputs and the estimate of the entry before: prepare the prediction to this one."""
    if entry.sensor != f.leader or not entry.used:
        return
    model, motion, n = f.model, f.estimator.motion, f.model.n
    sensor = model.sensors[entry.sensor]
    values, fields = f.shape.values[entry], entry.used & ~sensor.averaged
    if entry.flags & FROM_PRIOR or not entry.earlier:
        # There is no interval yet, but initial values may come from the inputs, as a tilt does from gravity.
        set_inputs(model, sensor, values, fields, x)
        if model.opened:
            evaluate(model, model.opening_part, x, values, model.evaluated)
        for i in range(n):
            if has(model.opened, i):
                x[i] = model.evaluated[i]
        return
    track = f.shape.tracks[entry.earlier][entry.sensor]
    # If another sensor's reading fell into this interval, so many seconds of it were predicted with the
    # inputs of the interval before.
    owed = (carry_of(f.shape, entry.earlier).at - track.last) / 1e9
    gap = (entry.time - track.last) / 1e9
    missed = gap - track.interval if gap > _MISSED * track.interval > 0.0 else 0.0
    if owed <= 0.0 and missed == 0.0:
        set_inputs(model, sensor, values, fields, x)
        return
    # The change of each state's rate with the new inputs makes up for those seconds. Over the seconds without
    # samples, the rate may have been either, and half the change is added as a standard deviation.
    change = motion.spare_x
    linearise(motion, x)
    copy(motion.dynamics, change, n)
    set_inputs(model, sensor, values, fields, x)
    linearise(motion, x)
    for i in range(n):
        change[i] = motion.dynamics[i] - change[i]
        P[i * n + i] += square(0.5 * missed * change[i])
        change[i] *= max(owed, 0.0)
    combine(change, x, 1.0, x, model.periods, model.rotations, n)
