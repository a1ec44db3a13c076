"""What the model says about the reading at hand."""

import math

from kalmq.estimators.algebra import has, wrap
from kalmq.estimators.native import Floats, after, kernel, small_kernel
from kalmq.estimators.work import Field, Work, evaluate, field_of, sensor_at

USABLE, NO_NOISE, NOT_FINITE = range(3)


@small_kernel
def usable_std(field: Field, std: float, may_be_zero: bool) -> float:
    """A reported std within the field's bounds; NaN if it is useless and there is no default."""
    if not ((std > 0.0 or (std == 0.0 and may_be_zero)) and std <= field.std_max):
        std = field.std_default
    return field.std_min if std < field.std_min else std


@kernel
def observe(w: Work, x: Floats) -> int:
    """Linearise at x: z, r = z − h(x), H and R over the measuring fields in use."""
    n, sensor, out = w.n, sensor_at(w.sensor), w.evaluated
    count, m = sensor.measuring, 0
    for index in range(count):
        if has(w.used, index):
            w.slot[m] = index
            m += 1
    w.m = m
    evaluate(w, sensor.part, x, out)
    jacobian, covariance = after(out, 3 * count), after(out, 3 * count + count * n)
    for i in range(m):
        index = w.slot[i]
        field = field_of(sensor, index)
        w.z[i] = out[index]
        check = w.r[i] = wrap(out[index] - out[count + index], field.period)
        for j in range(n):
            w.H[i * n + j] = jacobian[index * n + j]
            check += jacobian[index * n + j]
        if not math.isfinite(check):
            return NOT_FINITE
        variance = usable_std(field, out[2 * count + index], sensor.has_covariance != 0) ** 2
        for j in range(m):
            entry = covariance[index * count + w.slot[j]] if sensor.has_covariance else 0.0
            if j == i:
                entry += variance / w.gap if field.density else variance
            w.R[i * m + j] = entry * w.variance_scale
        if not 0.0 < w.R[i * m + i] < math.inf:
            return NO_NOISE
    return USABLE


@kernel
def miss_at(w: Work, x: Floats, out: Floats) -> None:
    """z − h(x), for the fields that `observe` chose."""
    sensor = sensor_at(w.sensor)
    evaluate(w, sensor.part, x, w.evaluated)
    for i in range(w.m):
        index = w.slot[i]
        out[i] = wrap(w.z[i] - w.evaluated[sensor.measuring + index], field_of(sensor, index).period)


@kernel
def set_inputs(w: Work) -> None:
    sensor = sensor_at(w.sensor)
    if w.used >> sensor.measuring:
        evaluate(w, sensor.part + 1, w.x, w.evaluated)
        for index in range(sensor.measuring, sensor.count):
            if has(w.used, index):
                w.u[field_of(sensor, index).input] = w.evaluated[index - sensor.measuring]
