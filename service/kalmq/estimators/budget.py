"""The error budget: what the errors that are declared `systematic`, and not estimated, do to the estimate.

This is consider analysis. Each *source* is one unknown constant of unit variance: a field's error for one
anchor, a sensor's common error, or that of its stamps. The belief
carries the shift s that it causes in the state: a prediction makes it F s, and an update with the gain K
adds K (g − H s), where g is the source's size in that reading. The estimate's covariance is P + Σ s sᵀ.
The filter itself never reads any of it.
"""

import math

from kalmq.estimators.groups import DYNAMICS, Belief, Field, Reading, Update, evaluate
from kalmq.estimators.observation import field_of
from kalmq.kernels.algebra import add_scaled, apply, copy, dot, fill, has
from kalmq.kernels.native import Floats, bits_of, kernel, part, row, small_kernel
from kalmq.kernels.randomness import mix

_HUGE = 1e200


@small_kernel
def shift_of(belief: Belief, source: int) -> Floats:
    """A source's row holds the anchor that it belongs to, and then this."""
    return part(belief.budget, source * (belief.n + 1) + 1, belief.n)


@kernel
def carry_budget(belief: Belief, F: Floats, scratch: Floats) -> None:
    for source in range(belief.sources):
        shift = shift_of(belief, source)
        apply(F, shift, scratch, belief.n)
        copy(scratch, shift, belief.n)
        if not dot(shift, shift, belief.n) < _HUGE:
            fill(shift, 0.0, belief.n)


@kernel
def add_budget(belief: Belief, P: Floats) -> None:
    for source in range(belief.sources):
        shift = shift_of(belief, source)
        for i in range(belief.n if dot(shift, shift, belief.n) < _HUGE else 0):
            add_scaled(row(P, i, belief.n), shift[i], shift, belief.n)


@kernel
def _source_of(belief: Belief, reading: Reading, field: Field) -> int:
    """The values that `measures` reads tell anchors apart. A new one takes the place of the faintest."""
    n, key, column = belief.n, 0, 0
    while field.needs >> column:
        key = mix(key ^ bits_of(reading.values[column])) if has(field.needs, column) else key
        column += 1
    anchor, chosen, faintest = 1.0 + (key & 0xFFFFFFFFFFFF), field.first_source, math.inf
    for source in range(field.first_source, field.first_source + field.sources):
        if belief.budget[source * (n + 1)] == anchor:
            return source
        weight = 0.0 if belief.budget[source * (n + 1)] else -1.0
        for i in range(n):
            weight += shift_of(belief, source)[i] ** 2 / (belief.P[i * n + i] or math.inf)
        if weight < faintest:
            chosen, faintest = source, weight
    belief.budget[chosen * (n + 1)] = anchor
    return chosen


@kernel
def charge_budget(belief: Belief, reading: Reading, update: Update) -> None:
    """After `correct`, for an update that is accepted."""
    n, m, sensor, R, g = belief.n, reading.m, reading.sensor, reading.R, update.sizes
    if sensor.latency_source >= 0:
        fill(update.rates, 0.0, n)
        evaluate(reading.model, DYNAMICS, update.x, update.x, update.rates)
        add_scaled(update.rates, -1.0 * reading.model.discrete, update.x, n)
    evaluate(reading.model, sensor.part + 1, update.x, reading.values, reading.model.evaluated)
    sizes = part(reading.model.evaluated, sensor.count - sensor.measuring, 2 * sensor.measuring)
    for i in range(m):
        field = field_of(reading, i)
        update.sources[i] = _source_of(belief, reading, field) if field.sources else -1
    for source in range(belief.sources):
        shift = shift_of(belief, source)
        for i in range(m):
            common = source == sensor.common_source
            size = sizes[2 * reading.slot[i] + common]
            g[i] = size if (common or source == update.sources[i]) and abs(size) < 1e100 else 0.0
            # The row operations that decorrelated the fields, which R's upper triangle still shows.
            for j in range(i):
                g[i] -= R[j * m + i] / R[j * m + j] * g[j]
            h = row(reading.H, i, n)
            if source == sensor.latency_source:
                g[i] = sensor.latency_std * dot(h, update.rates, n)
            add_scaled(shift, g[i] - dot(h, shift, n), row(update.gains, i, n), n)
