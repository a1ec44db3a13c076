"""Writing estimates, and the details of a reading, for the caller."""

import math

from kalmq.engine.batch import NO_TIME, OWN_CLOCK_BELOW_NS, ZONE_NUMBERS, Outcome
from kalmq.engine.inputs import longest_bridge
from kalmq.engine.memory.checkpoints import bind, brief, elapsed, grid_time, load, load_estimate
from kalmq.engine.memory.groups import Filter, Output, Request, State, Step
from kalmq.engine.memory.records import STARTED, Entry
from kalmq.engine.silence import rest
from kalmq.engine.timeline.shown import shown
from kalmq.engine.trends import show_trends
from kalmq.engine.zones.telling import write_absence, write_zones
from kalmq.estimators.groups import OUTPUTS, UNKNOWN_STD, Belief, evaluate
from kalmq.estimators.interface import forecast
from kalmq.estimators.observation import USABLE, measures, observe
from kalmq.kernels.algebra import copy, is_sound, quadratic, wrap
from kalmq.kernels.maths import sqrt
from kalmq.kernels.native import Floats, kernel, part, row, small_kernel


@small_kernel
def yields_estimate(entry: Entry) -> bool:
    """Whether it was fused or gated, rather than invalid or ignored."""
    return entry.outcome <= Outcome.GATED.value


@small_kernel
def has_started(state: State) -> bool:
    return state.carry.flags & STARTED != 0


@kernel
def _derive(f: Filter, belief: Belief, mean: Floats, std: Floats) -> None:
    """The outputs g(x), with the variance G P Gᵀ. One that has no value here reads 0 ± `UNKNOWN_STD`."""
    model, n = f.model, f.model.n
    evaluate(model, OUTPUTS, belief.x, belief.x, model.evaluated)
    for index in range(model.outputs):
        variance = quadratic(belief.P, part(model.evaluated, model.outputs + index * n, n), n)
        value = f.centres[index] + wrap(model.evaluated[index] - f.centres[index], model.periods[n + index])
        mean[index] = value if math.isfinite(value) else 0.0
        std[index] = sqrt(max(variance, 0.0)) if math.isfinite(value + variance) else UNKNOWN_STD


@small_kernel
def zones_of_estimate(f: Filter, request: Request, index: int) -> Floats:
    """They are the last of its numbers."""
    count = ZONE_NUMBERS * f.zones.count
    return part(request.numbers, (index + 1) * request.numbers_each - count, count)


@kernel
def write(f: Filter, belief: Belief, request: Request, index: int, entry: Entry) -> Output:
    """The belief as the estimate with this index, for an entry of the row at hand. The caller adds a seq."""
    n, visible, outputs, out = belief.n, f.visible, f.model.outputs, request.heads[index]
    out.row, out.time, out.age = request.cursor, entry.time, 0.0
    out.sensor, out.outcome, out.nis = entry.sensor, entry.outcome, entry.nis
    numbers, names = row(request.numbers, index, request.numbers_each), visible + outputs
    mean, std = row(numbers, 0, names), row(numbers, 1, names)
    for i in range(visible):
        mean[i], std[i] = belief.x[i], sqrt(belief.P[i * n + i])
    if outputs:
        _derive(f, belief, part(mean, visible, outputs), part(std, visible, outputs))
    if f.with_covariance:
        for i in range(visible):
            copy(row(belief.P, i, n), part(numbers, 2 * names + i * visible, visible), visible)
    if f.zones.count:
        write_zones(f, belief, entry, zones_of_estimate(f, request, index))
    return out


@kernel
def write_newest(
    f: Filter, state: State, step: Step, request: Request, newest: Entry, looks_ahead: bool
) -> Output:
    """The loaded estimate, which is that of `newest`, with the `seq` and outcome of the device's last
    answer."""
    device = state.device
    out = write(f, shown(f, state, step, newest, looks_ahead), request, request.produced, newest)
    out.seq, out.sensor, out.outcome, out.nis = device.seq, device.sensor, device.outcome, device.nis
    out.time = state.carry.time
    if device.absent:
        write_absence(f, zones_of_estimate(f, request, request.produced))
    request.produced += 1
    return out


@kernel
def write_details(state: State, step: Step, entry: Entry, details: Floats) -> None:
    """Right after `filter_entry`: the innovation, residual, normalised innovation and log det S."""
    shape, reading, fields = state.shape, step.reading, state.shape.fields
    out = row(details, entry.row, 3 * fields + 1)
    bind(shape, reading, entry, state.tracks[entry.sensor])
    reading.gap = 1.0
    if not measures(reading) or observe(reading, state.belief.x) != USABLE:
        return
    for i in range(reading.m):
        slot = reading.slot[i]
        out[fields + slot] = reading.r[i]
        if entry.freedom:
            out[slot], out[2 * fields + slot] = step.innovation[i], shape.normalised[entry][slot]
            out[3 * fields] = step.log_determinant


@kernel
def write_forecast(f: Filter, state: State, step: Step, request: Request) -> None:
    """The loaded estimate, predicted to `now` + `horizon`. If that is not finite, it stands in itself."""
    device, belief, carry = state.device, state.belief, state.carry
    # A repeat that was ignored still shows that the device is alive.
    heard = device.last.time if device.last.outcome == Outcome.IGNORED.value else carry.time
    # The age of a stamp on the device's own clock can only be told from its arrival.
    by_arrival = heard < OWN_CLOCK_BELOW_NS <= request.now
    since = device.received if by_arrival else heard
    if by_arrival and device.newest_received != NO_TIME:
        since = device.newest_received
    age = max(request.now - since, 0) + request.horizon
    gap = elapsed(f, carry.at, grid_time(f, carry.at, heard + age))
    if f.leader >= 0:
        gap = min(gap, longest_bridge(f, state))
    if gap > 0.0:
        brief(state)
        show_trends(f, device.last, belief)
        forecast(f.estimator, belief, gap)
        rest(f, state, step, device.last, heard + age)
    if not is_sound(belief.x, belief.P, belief.n):
        load_estimate(state, device.last)
    out = write_newest(f, state, step, request, device.last, request.horizon > 0)
    out.time, out.age = since + age, age / 1e9


@kernel
def write_history(f: Filter, state: State, step: Step, request: Request) -> None:
    """The estimate at each of the newest entries, from the newest back, and their values."""
    entry, width = state.device.last, f.shape.width
    while entry and request.produced < request.capacity:
        load(state, entry)
        if not has_started(state):
            return
        write(f, shown(f, state, step, entry, False), request, request.produced, entry)
        copy(f.shape.values[entry], row(request.values, request.produced, width), width)
        request.produced += 1
        entry = entry.earlier
