"""Moving a device's state between its entries and the buffers that the estimators work in."""

from kalmq.engine.batch import NO_TIME
from kalmq.engine.memory.groups import Filter, State, Step
from kalmq.engine.memory.records import HANDED_OVER, OUTAGE, QUEUED, Carry, Device, Entry, Track
from kalmq.engine.memory.shape import Shape
from kalmq.estimators.groups import Reading
from kalmq.kernels.algebra import copy, in_triangle
from kalmq.kernels.maths import log
from kalmq.kernels.native import kernel, part, small_kernel

_LONGEST_AVERAGE = 20.0
"""A noise `density` is averaged over at most so many of the sensor's usual intervals, since a reading after
an outage is no more exact than its neighbours."""


@small_kernel
def carry_of(shape: Shape, entry: Entry) -> Carry:
    return shape.carry[entry][0]


@small_kernel
def variance_at(shape: Shape, entry: Entry, index: int) -> float:
    return shape.P[entry][in_triangle(index, index)]


@small_kernel
def covariance_at(shape: Shape, entry: Entry, i: int, j: int) -> float:
    return shape.P[entry][in_triangle(i, j)]


@small_kernel
def select(state: State, device: Device) -> None:
    """Make it the device at hand."""
    state.device, state.model.constants = device, device.profile.constants


@kernel
def load_estimate(state: State, entry: Entry) -> None:
    """x, P and the error budget alone, from an entry's checkpoint or with none from the prior."""
    entry = entry or state.device.profile.prior
    n, P = state.belief.n, state.belief.P
    copy(state.shape.x[entry], state.belief.x, n)
    copy(state.shape.budget[entry], state.belief.budget, state.belief.sources * (n + 1))
    for i in range(n):
        packed = part(state.shape.P[entry], i * (i + 1) // 2, i + 1)
        for j in range(i + 1):
            P[i * n + j] = P[j * n + i] = packed[j]


@kernel
def load(state: State, entry: Entry) -> None:
    """An entry's checkpoint, or with none that of a new device."""
    entry, shape = entry or state.device.profile.prior, state.shape
    copy(shape.checkpoint[entry], state.checkpoint, shape.checkpoint_size)
    copy(shape.own[entry], state.belief.own, shape.own_size)
    load_estimate(state, entry)


@kernel
def save(state: State, entry: Entry) -> None:
    """Make the loaded checkpoint the entry's."""
    n, P, shape = state.belief.n, state.belief.P, state.shape
    copy(state.checkpoint, shape.checkpoint[entry], shape.checkpoint_size)
    copy(state.belief.own, shape.own[entry], shape.own_size)
    for i in range(n):
        packed = part(shape.P[entry], i * (i + 1) // 2, i + 1)
        for j in range(i + 1):
            # Mirrored, so that going on from here equals going on after `load`, to the last bit.
            packed[j] = P[j * n + i] = P[i * n + j]


@small_kernel
def load_inputs(state: State, entry: Entry) -> None:
    copy(state.shape.u[entry], state.model.u, state.model.inputs)


@small_kernel
def brief(state: State) -> None:
    """Tell the estimator what the checkpoint says of the belief."""
    state.belief.started, state.belief.vague = state.carry.flags & HANDED_OVER, state.carry.blank


@small_kernel
def grid_time(f: Filter, at: int, time: int) -> int:
    """The moment that a reading describes, given that of the reading before."""
    return at + (time - at + f.step // 2) // f.step * f.step if f.step else time


@small_kernel
def elapsed(f: Filter, start: int, end: int) -> float:
    """Seconds, or steps of a discrete model."""
    return float((end - start) // f.step) if f.step else (end - start) / 1e9


@small_kernel
def pause_before(f: Filter, entry: Entry, track: Track) -> int:
    """The time that is put in before a reading of a backlog. `track` is as for `bind`."""
    if not entry.flags & QUEUED or track.last == NO_TIME:
        return 0
    return grid_time(f, 0, max(int(track.interval * 1e9) - (entry.time - track.last), 0))


@kernel
def elapsed_before(f: Filter, entry: Entry) -> float:
    """From the entry before to this one, both already filtered."""
    start = carry_of(f.shape, entry.earlier).at
    pause = pause_before(f, entry, f.shape.tracks[entry.earlier][entry.sensor])
    return 0.0 if start == NO_TIME else elapsed(f, start - pause, carry_of(f.shape, entry).at)


@kernel
def bind(shape: Shape, reading: Reading, entry: Entry, track: Track) -> None:
    """Make an entry's reading the one at hand. `track` is its sensor's, from the checkpoint before it."""
    reading.sensor, reading.values = reading.model.sensors[entry.sensor], shape.values[entry]
    reading.used, reading.variance_scale, reading.excess = entry.used, track.scale, track.excess
    reading.gap = 0.0 if track.last == NO_TIME else (entry.time - track.last) / 1e9
    if track.interval > 0.0:
        least = track.interval if entry.flags & QUEUED else 0.0
        reading.gap = min(max(reading.gap, least), _LONGEST_AVERAGE * track.interval)


@small_kernel
def ends_outage(state: State, reading: Reading, entry: Entry) -> bool:
    """After `bind`: whether the sensor has been silent for far longer than usual."""
    return reading.gap > OUTAGE * state.tracks[entry.sensor].interval > 0.0


@kernel
def keep_innovation(f: Filter, step: Step, entry: Entry) -> None:
    """Put the proposed update's NIS and normalised innovations in the entry, and keep the rest to report."""
    reading, update = step.reading, step.update
    entry.nis, entry.freedom, step.log_determinant = update.nis, reading.m, 0.0
    for i in range(reading.m):
        f.shape.normalised[entry][reading.slot[i]] = update.whitened[i]
        step.innovation[i] = update.innovation[i]
        if f.with_details:
            step.log_determinant += log(update.variances[i])
