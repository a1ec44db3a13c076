"""Writing estimates, and the details of a reading, for the caller."""

import math

from kalmq.engine.batch import NO_TIME, OWN_CLOCK_BELOW_NS, Outcome
from kalmq.engine.checkpoints import bind, elapsed, grid_time, load, load_estimate, measures
from kalmq.engine.context import Context, Output, carry_of, normalised_of, output_at
from kalmq.engine.records import STARTED, Device, Entry
from kalmq.estimators.algebra import copy, dot, is_sound, wrap
from kalmq.estimators.native import Floats, address_of, after, floats_at, kernel, small_kernel, words
from kalmq.estimators.observation import USABLE, observe
from kalmq.estimators.prediction import FULL_EFFORT, predict
from kalmq.estimators.prior import UNKNOWN_STD
from kalmq.estimators.unscented import predict_unscented
from kalmq.estimators.work import OUTPUTS, UKF, Work, evaluate

OUTPUT = words(Output)


@small_kernel
def yields_estimate(entry: Entry) -> bool:
    return entry.outcome <= Outcome.GATED.value


@small_kernel
def has_started(c: Context) -> bool:
    return carry_of(c.state).flags & STARTED != 0


@kernel
def _derive(w: Work, mean: Floats, std: Floats) -> None:
    """The outputs g(x), with the variance G P Gᵀ. One that has no value here reads 0 ± `UNKNOWN_STD`."""
    n = w.n
    evaluate(w, OUTPUTS, w.x, w.evaluated)
    for index in range(w.outputs):
        slope, variance = after(w.evaluated, w.outputs + index * n), 0.0
        for i in range(n):
            variance += slope[i] * dot(after(w.P, i * n), slope, n)
        value = wrap(w.evaluated[index], w.periods[n + index])
        mean[index] = value if math.isfinite(value) else 0.0
        std[index] = math.sqrt(max(variance, 0.0)) if math.isfinite(value + variance) else UNKNOWN_STD


@kernel
def write(c: Context, index: int, row: int, time: int) -> Output:
    """`w.x` and `w.P` as the estimate with this index. The caller adds its seq, sensor, outcome and NIS."""
    w, n, visible = c.w, c.w.n, c.visible
    out = output_at(c.out + 8 * index * c.output_words)
    out.row, out.time, out.age = row, time, 0.0
    mean = floats_at(address_of(out) + 8 * OUTPUT)
    std = after(mean, visible + w.outputs)
    for i in range(visible):
        mean[i], std[i] = w.x[i], math.sqrt(w.P[i * n + i])
    if w.outputs:
        _derive(w, after(mean, visible), after(std, visible))
    for i in range(visible if c.with_covariance else 0):
        copy(after(w.P, i * n), after(std, visible + w.outputs + i * visible), visible)
    return out


@kernel
def write_newest(c: Context, device: Device, row: int, time: int) -> Output:
    out = write(c, c.produced, row, time)
    out.seq, out.sensor, out.outcome, out.nis = device.seq, device.sensor, device.outcome, device.nis
    c.produced += 1
    return out


@kernel
def write_details(c: Context, entry: Entry) -> None:
    """Right after `step`: the innovation, residual, normalised innovation and log det S."""
    w, fields = c.w, c.shape.fields
    out = after(c.details, entry.row * (3 * fields + 1))
    bind(c, entry, c.state)
    w.gap = 1.0
    if not measures(c) or observe(w, w.x) != USABLE:
        return
    for i in range(w.m):
        slot = w.slot[i]
        out[fields + slot] = w.r[i]
        if entry.freedom:
            out[slot], out[2 * fields + slot] = c.innovation[i], normalised_of(c, entry)[slot]
            out[3 * fields] = c.log_determinant


@kernel
def write_forecast(c: Context, device: Device, row: int) -> None:
    """The estimate predicted to `c.now` + `c.horizon`. If that is not finite, the newest one stands in."""
    w, carry = c.w, carry_of(c.state)
    load(c, device.last)
    if not has_started(c):
        return
    by_arrival = carry.time < OWN_CLOCK_BELOW_NS <= c.now
    since = device.received if by_arrival else carry.time
    if by_arrival and device.newest_received != NO_TIME:
        since = device.newest_received
    age = max(c.now - since, 0)
    gap = elapsed(c, carry.at, grid_time(c, carry.at, carry.time + age + c.horizon))
    if w.estimator == UKF and not w.linear and not carry.blank and gap > 0.0:
        predict_unscented(w, gap)
    else:
        predict(w, w.x, w.P, gap, False, FULL_EFFORT)
    if not is_sound(w.x, w.P, w.n):
        load_estimate(c, device.last)
    write_newest(c, device, row, since + age + c.horizon).age = (age + c.horizon) / 1e9
