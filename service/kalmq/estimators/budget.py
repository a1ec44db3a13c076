"""The error budget: what the errors that are declared `systematic`, and not estimated, do to the estimate.

This is consider analysis. Each *source* is one unknown constant of unit variance: a field's error for one
anchor, a sensor's common error, or that of its stamps. The belief carries the shift s that it causes in the
state: a prediction makes it F s, and an update with the gain K adds K (g − H s), where g is the source's size
in that reading. The estimate's covariance is P + Σ s sᵀ. The filter itself never reads any of it.
"""

import math

from kalmq.estimators.groups import DYNAMICS, Belief, Field, Reading, Update, evaluate
from kalmq.estimators.observation import field_of
from kalmq.kernels.algebra import add_scaled, apply, copy, dot, fill, has
from kalmq.kernels.maths import divide, square
from kalmq.kernels.native import Floats, bits_of, kernel, part, row, small_kernel
from kalmq.kernels.randomness import mix

_HUGE = 1e200
"""A shift whose square is larger has run away with an unstable model, and is dropped."""


@small_kernel
def shift_of(belief: Belief, source: int) -> Floats:
    """A source's row holds the anchor that it belongs to, and then this."""
    return part(belief.budget, source * (belief.n + 1) + 1, belief.n)


@kernel
def carry_budget(belief: Belief, F: Floats, scratch: Floats) -> None:
    """Through a prediction with this transition matrix."""
    for source in range(belief.sources):
        shift = shift_of(belief, source)
        apply(F, shift, scratch, belief.n)
        copy(scratch, shift, belief.n)
        if not dot(shift, shift, belief.n) < _HUGE:
            fill(shift, 0.0, belief.n)


@kernel
def add_budget(belief: Belief, P: Floats) -> None:
    """P += Σ s sᵀ."""
    for source in range(belief.sources):
        shift = shift_of(belief, source)
        if dot(shift, shift, belief.n) < _HUGE:
            for i in range(belief.n):
                add_scaled(row(P, i, belief.n), shift[i], shift, belief.n)


@kernel
def _anchor_of(reading: Reading, field: Field) -> float:
    """A hash of the values that `measures` reads, which tell anchors apart. It is a whole number above 0."""
    key = column = 0
    while field.needs >> column:
        if has(field.needs, column):
            key = mix(key ^ bits_of(reading.values[column]))
        column += 1
    return 1.0 + (key & 0xFFFFFFFFFFFF)


@kernel
def _source_of(belief: Belief, reading: Reading, field: Field) -> int:
    """The field's source for the anchor at hand. A new anchor takes a free one, or else the faintest."""
    n, anchor = belief.n, _anchor_of(reading, field)
    chosen, faintest = field.first_source, math.inf
    for source in range(field.first_source, field.first_source + field.sources):
        if belief.budget[source * (n + 1)] == anchor:
            return source
        weight = 0.0 if belief.budget[source * (n + 1)] else -1.0
        for i in range(n):
            weight += square(shift_of(belief, source)[i]) / (belief.P[i * n + i] or math.inf)
        if weight < faintest:
            chosen, faintest = source, weight
    belief.budget[chosen * (n + 1)] = anchor
    return chosen


@kernel
def charge_budget(belief: Belief, reading: Reading, update: Update) -> None:
    """After `correct`, for an update that is accepted."""
    n, m, sensor = belief.n, reading.m, reading.sensor
    R, g = reading.R, update.sizes
    if sensor.latency_source >= 0:
        # An error in the stamp is one in the reading, by the rate at which the state changes.
        fill(update.rates, 0.0, n)
        evaluate(reading.model, DYNAMICS, update.x, update.x, update.rates)
        if reading.model.discrete:
            add_scaled(update.rates, -1.0, update.x, n)
    evaluate(reading.model, sensor.part + 1, update.x, reading.values, reading.model.evaluated)
    # For each measuring field, the size of its own error and then that of the common one.
    sizes = part(reading.model.evaluated, sensor.count - sensor.measuring, 2 * sensor.measuring)
    for i in range(m):
        field = field_of(reading, i)
        update.sources[i] = _source_of(belief, reading, field) if field.sources else -1
    for source in range(belief.sources):
        shift = shift_of(belief, source)
        for i in range(m):
            size = 0.0
            if source == sensor.common_source:
                size = sizes[2 * reading.slot[i] + 1]
            elif source == update.sources[i]:
                size = sizes[2 * reading.slot[i]]
            g[i] = size if abs(size) < 1e100 else 0.0
            # The row operations that decorrelated the fields, which R's upper triangle still shows.
            for j in range(i):
                g[i] -= divide(R[j * m + i], R[j * m + j]) * g[j]
            h = row(reading.H, i, n)
            if source == sensor.latency_source:
                g[i] = sensor.latency_std * dot(h, update.rates, n)
            add_scaled(shift, g[i] - dot(h, shift, n), row(update.gains, i, n), n)
