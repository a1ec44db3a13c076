"""What the model says about the reading at hand."""

import math

from kalmq.estimators.groups import Belief, Field, Model, Reading, Sensor, evaluate
from kalmq.kernels.algebra import has, quadratic, wrap
from kalmq.kernels.maths import divide, expm1, sqrt, square
from kalmq.kernels.native import Floats, kernel, part, row, small_kernel

USABLE, NO_NOISE, NOT_FINITE = range(3)
"""What `observe` says of a reading: all is well; its noise is not positive; or the model has no value for
it."""


@small_kernel
def usable_std(field: Field, std: float, may_be_zero: bool) -> float:
    """A reported std within the field's bounds; NaN if it is useless and there is no default."""
    is_large_enough = std > 0.0 or (std == 0.0 and may_be_zero)
    if not (is_large_enough and std <= field.std_max):
        std = field.std_default
    return field.std_min if std < field.std_min else std


@small_kernel
def field_of(reading: Reading, index: int) -> Field:
    """The field with this index among those that `observe` chose."""
    return reading.sensor.fields[reading.slot[index]]


@small_kernel
def measures(reading: Reading) -> bool:
    """Whether any field in use measures something, rather than sets an input."""
    return reading.used & ((1 << reading.sensor.measuring) - 1) != 0


@kernel
def observe(reading: Reading, x: Floats) -> int:
    """Linearise at x: z, r = z − h(x), H and R over the measuring fields in use."""
    n, out = reading.model.n, reading.model.evaluated
    sensor, slot = reading.sensor, reading.slot
    count, m = sensor.measuring, 0
    for index in range(count):
        if has(reading.used, index):
            slot[m] = index
            m += 1
    reading.m = m
    evaluate(reading.model, sensor.part, x, reading.values, out)
    values, expected, stds = row(out, 0, count), row(out, 1, count), row(out, 2, count)
    jacobian, covariance = part(out, 3 * count, count * n), part(out, count * (3 + n), count * count)
    for i in range(m):
        index, field, R = slot[i], field_of(reading, i), row(reading.R, i, m)
        reading.z[i] = values[index]
        reading.r[i] = wrap(values[index] - reading.excess - expected[index], field.period)
        # A sum is finite only if all its terms are.
        total = reading.r[i]
        for j in range(n):
            reading.H[i * n + j] = jacobian[index * n + j]
            total += jacobian[index * n + j]
        if not math.isfinite(total):
            return NOT_FINITE
        variance = square(usable_std(field, stds[index], sensor.has_covariance != 0))
        for j in range(m):
            entry = covariance[index * count + slot[j]] if sensor.has_covariance else 0.0
            if j == i:
                entry += divide(variance, reading.gap) if field.density else variance
            R[j] = entry * reading.variance_scale
        if not 0.0 < R[i] < math.inf:
            return NO_NOISE
    return USABLE


@kernel
def miss_at(reading: Reading, x: Floats, out: Floats) -> None:
    """z − h(x), for the fields that `observe` chose."""
    model, sensor = reading.model, reading.sensor
    evaluate(model, sensor.part, x, reading.values, model.evaluated)
    for i in range(reading.m):
        expected = model.evaluated[sensor.measuring + reading.slot[i]]
        out[i] = wrap(reading.z[i] - reading.excess - expected, field_of(reading, i).period)


@kernel
def set_inputs(model: Model, sensor: Sensor, values: Floats, fields: int, x: Floats) -> None:
    """Hold the values of those of these fields that set inputs."""
    if fields >> sensor.measuring:
        evaluate(model, sensor.part + 1, x, values, model.evaluated)
        for index in range(sensor.measuring, sensor.count):
            if has(fields, index):
                model.u[sensor.fields[index].input] = model.evaluated[index - sensor.measuring]


@kernel
def average_inputs(reading: Reading, belief: Belief) -> None:
    """Move each input that is a running average towards its new value, by the time that has passed.

    Each sees the reading's other inputs as they now are, and all averages as they were.
    """
    model, sensor, n = reading.model, reading.sensor, belief.n
    evaluate(model, sensor.averaging_part, belief.x, reading.values, model.evaluated)
    at = 0
    for index in range(sensor.measuring, sensor.count):
        if not has(sensor.averaged, index):
            continue
        value, time_constant = model.evaluated[at], model.evaluated[at + 1]
        at += 2
        if has(sensor.spreads, index):
            slopes = part(model.evaluated, at, n)
            value = sqrt(max(quadratic(belief.P, slopes, n), 0.0))
            at += n
        if has(reading.used, index):
            weight = -expm1(-reading.gap / time_constant) if time_constant > 0.0 else 1.0
            held = sensor.fields[index].input
            model.u[held] += weight * (value - model.u[held])
