"""Exact prediction under the model as linearised at the current state.

An interval's effect is a *flow*: a shift d of the state, a transition matrix F and added noise Q,
stored one after the other. Two flows compose into one, so a short one is doubled up to any gap. That
stays finite for damped models, where an exponential of Van Loan's block matrix overflows.
"""

import math

from kalmq.estimators.algebra import add_scaled, copy, dot, fill, identity, multiply, transform
from kalmq.estimators.native import Floats, after, kernel
from kalmq.estimators.work import DYNAMICS, Work, evaluate

_SHORT = 0.5
"""‖A‖ h up to which the series is summed directly."""
_MAX_TERMS = 130


def scratch_size(n: int) -> int:
    return 2 * (n + 2 * n * n) + 2 * n * n + 2 * n


@kernel
def _series(w: Work, h: float, x: Floats, P: Floats) -> None:
    """Add the Taylor series of dx/dt = f + A (x − x₀) and dP/dt = A P + P Aᵀ + Q over h."""
    n = w.n
    A, Q = after(w.dynamics, n), after(w.dynamics, n + n * n)
    term, product = w.for_linear, after(w.for_linear, n * n)
    shift, next_shift = after(product, n * n), after(product, n * n + n)
    copy(w.dynamics, next_shift, n)
    multiply(A, P, product, n)
    add_scaled(product, 0.5, Q, n * n)
    for order in range(1, _MAX_TERMS):
        factor = h / order
        changed = False
        for i in range(n):
            shift[i] = factor * next_shift[i]
            changed |= x[i] + shift[i] != x[i]
            x[i] += shift[i]
            for j in range(i + 1):
                value = factor * (product[i * n + j] + product[j * n + i])
                total = P[i * n + j] + value
                changed |= total != P[i * n + j]
                term[i * n + j] = term[j * n + i] = value
                P[i * n + j] = P[j * n + i] = total
        if not changed:
            return
        multiply(A, term, product, n)
        for i in range(n):
            next_shift[i] = dot(after(A, i * n), shift, n)


@kernel
def _exponential(w: Work, h: float, F: Floats) -> None:
    """F = exp(A h), by its series."""
    n = w.n
    term, product = w.for_linear, after(w.for_linear, n * n)
    identity(F, n)
    identity(term, n)
    for order in range(1, _MAX_TERMS):
        multiply(after(w.dynamics, n), term, product, n)
        changed = False
        for i in range(n * n):
            term[i] = product[i] * (h / order)
            changed |= F[i] + term[i] != F[i]
            F[i] += term[i]
        if not changed:
            return


@kernel
def _compose(w: Work, first: Floats, then: Floats) -> None:
    """Extend the flow `first` by the flow `then`, which may be the same one."""
    n = w.n
    F, saved, scratch = after(then, n), w.for_linear, after(w.for_linear, n * n)
    copy(after(then, n + n * n), saved, n * n)
    transform(F, after(first, n + n * n), scratch, n)
    add_scaled(after(first, n + n * n), 1.0, saved, n * n)
    for i in range(n):
        saved[i] = then[i] + dot(after(F, i * n), first, n)
    copy(saved, first, n)
    multiply(F, after(first, n), scratch, n)
    copy(scratch, after(first, n), n * n)


@kernel
def _apply(w: Work, flow: Floats, x: Floats, P: Floats, track: bool) -> None:
    n = w.n
    add_scaled(x, 1.0, flow, n)
    transform(after(flow, n), P, w.for_linear, n)
    add_scaled(P, 1.0, after(flow, n + n * n), n * n)
    if track:
        _chain(w, after(flow, n))


@kernel
def _chain(w: Work, F: Floats) -> None:
    multiply(F, w.F, w.for_linear, w.n)
    copy(w.for_linear, w.F, w.n * w.n)


@kernel
def advance_continuous(w: Work, x: Floats, P: Floats, seconds: float, track: bool) -> None:
    """Predict x and P. With `track`, also multiply `w.F` by the transition matrix."""
    n = w.n
    evaluate(w, DYNAMICS, x, w.dynamics)
    flow = after(w.for_linear, 2 * n * n + 2 * n)
    norm = 0.0
    if not w.acyclic:
        for i in range(n):
            row = 0.0
            for j in range(n):
                row += abs(w.dynamics[n + i * n + j])
            norm = max(norm, row)
    if not math.isfinite(norm * seconds):
        x[0] = math.nan
        return
    h, doublings = seconds, 0
    while norm * h > _SHORT:
        h, doublings = 0.5 * h, doublings + 1
    if doublings == 0:
        _series(w, h, x, P)
        if track:
            _exponential(w, h, flow)
            _chain(w, flow)
        return
    fill(flow, 0.0, n + 2 * n * n)
    _series(w, h, flow, after(flow, n + n * n))
    _exponential(w, h, after(flow, n))
    for _ in range(doublings):
        _compose(w, flow, flow)
    _apply(w, flow, x, P, track)


@kernel
def advance_discrete(w: Work, x: Floats, P: Floats, steps: int, track: bool) -> None:
    """The same over a whole number of steps, by repeated squaring."""
    n = w.n
    evaluate(w, DYNAMICS, x, w.dynamics)
    if steps == 1:
        fill(x, 0.0, n)
        _apply(w, w.dynamics, x, P, track)
        return
    power = after(w.for_linear, 2 * n * n + 2 * n)
    flow = after(power, n + 2 * n * n)
    copy(w.dynamics, power, n + 2 * n * n)
    add_scaled(power, -1.0, x, n)
    copy(power, flow, n + 2 * n * n)
    steps -= 1
    while steps:
        if steps & 1:
            _compose(w, flow, power)
        steps >>= 1
        if steps:
            _compose(w, power, power)
    _apply(w, flow, x, P, track)
