"""Exact prediction under the model as linearised at the current state.

An interval's effect is a *flow*: a shift d of the state, a transition matrix F and added noise Q,
stored one after the other. Two flows compose into one, so a short one is doubled up to any gap. That
stays finite for damped models, where an exponential of Van Loan's block matrix overflows.
"""

import math

from kalmq.estimators.groups import DYNAMICS, Motion, evaluate
from kalmq.kernels.algebra import add_scaled, copy, dot, fill, identity, multiply, transform
from kalmq.kernels.native import Floats, kernel, part, row, small_kernel

_SHORT = 0.5
"""‖A‖ h up to which the series is summed directly."""
_MAX_TERMS = 130
"""A series ends when a term changes nothing. Without feedback that takes at most 2n + 1, for 60 states."""


@small_kernel
def matrix_of(flow: Floats, index: int, n: int) -> Floats:
    """The first or the second of the two matrices that follow a flow's vector."""
    return part(flow, n + index * n * n, n * n)


@small_kernel
def linearise(motion: Motion, x: Floats) -> None:
    """f, A and Q into `motion.dynamics`."""
    evaluate(motion.model, DYNAMICS, x, x, motion.dynamics)


@kernel
def _series(motion: Motion, h: float, x: Floats, P: Floats) -> None:
    """Add the Taylor series of dx/dt = f + A (x − x₀) and dP/dt = A P + P Aᵀ + Q over h."""
    n, term, product = motion.n, motion.term, motion.product
    A, shift, next_shift = matrix_of(motion.dynamics, 0, n), motion.shift, motion.next_shift
    copy(motion.dynamics, next_shift, n)
    multiply(A, P, product, n)
    add_scaled(product, 0.5, matrix_of(motion.dynamics, 1, n), n * n)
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
            next_shift[i] = dot(row(A, i, n), shift, n)


@kernel
def _exponential(motion: Motion, h: float, F: Floats) -> None:
    """F = exp(A h), by its series."""
    n, term, product = motion.n, motion.term, motion.product
    identity(F, n)
    identity(term, n)
    for order in range(1, _MAX_TERMS):
        multiply(matrix_of(motion.dynamics, 0, n), term, product, n)
        changed = False
        for i in range(n * n):
            term[i] = product[i] * (h / order)
            changed |= F[i] + term[i] != F[i]
            F[i] += term[i]
        if not changed:
            return


@kernel
def _compose(motion: Motion, first: Floats, then: Floats) -> None:
    """Extend the flow `first` by the flow `then`, which may be the same one."""
    n, saved = motion.n, motion.term
    F, Q = matrix_of(then, 0, n), matrix_of(first, 1, n)
    copy(matrix_of(then, 1, n), saved, n * n)
    transform(F, Q, motion.product, n)
    add_scaled(Q, 1.0, saved, n * n)
    for i in range(n):
        saved[i] = then[i] + dot(row(F, i, n), first, n)
    copy(saved, first, n)
    _chain(motion, F, matrix_of(first, 0, n))


@kernel
def _apply(motion: Motion, flow: Floats, x: Floats, P: Floats, track: bool) -> None:
    n = motion.n
    add_scaled(x, 1.0, flow, n)
    transform(matrix_of(flow, 0, n), P, motion.product, n)
    add_scaled(P, 1.0, matrix_of(flow, 1, n), n * n)
    if track:
        _chain(motion, matrix_of(flow, 0, n), motion.F)


@kernel
def _chain(motion: Motion, F: Floats, before: Floats) -> None:
    """before = F before."""
    multiply(F, before, motion.product, motion.n)
    copy(motion.product, before, motion.n * motion.n)


@small_kernel
def _largest_row_sum(A: Floats, n: int) -> float:
    norm = 0.0
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += abs(A[i * n + j])
        norm = max(norm, total)
    return norm


@kernel
def advance_continuous(motion: Motion, x: Floats, P: Floats, seconds: float, track: bool) -> None:
    """Predict x and P. With `track`, also multiply `motion.F` by the transition matrix."""
    n, flow = motion.n, motion.flow
    linearise(motion, x)
    # Without feedback the series is finite, and exact over any gap.
    norm = 0.0 if motion.model.acyclic else _largest_row_sum(matrix_of(motion.dynamics, 0, n), n)
    if not math.isfinite(norm * seconds):
        # The caller looks for that.
        x[0] = math.nan
        return
    h, doublings = seconds, 0
    while norm * h > _SHORT:
        h, doublings = 0.5 * h, doublings + 1
    if doublings == 0:
        _series(motion, h, x, P)
        if track:
            _exponential(motion, h, flow)
            _chain(motion, flow, motion.F)
        return
    fill(flow, 0.0, n + 2 * n * n)
    _series(motion, h, flow, matrix_of(flow, 1, n))
    _exponential(motion, h, matrix_of(flow, 0, n))
    for _ in range(doublings):
        _compose(motion, flow, flow)
    _apply(motion, flow, x, P, track)


@kernel
def advance_discrete(motion: Motion, x: Floats, P: Floats, steps: int, track: bool) -> None:
    """The same over a whole number of steps, by repeated squaring."""
    n, power, flow = motion.n, motion.trial, motion.flow
    linearise(motion, x)
    if steps == 1:
        # A discrete f is the next state itself, not a shift.
        fill(x, 0.0, n)
        _apply(motion, motion.dynamics, x, P, track)
        return
    # `power` is the flow of 1, 2, 4, … steps in turn, and `flow` gathers those that the count is made of.
    copy(motion.dynamics, power, n + 2 * n * n)
    add_scaled(power, -1.0, x, n)
    copy(power, flow, n + 2 * n * n)
    steps -= 1
    while steps:
        if steps & 1:
            _compose(motion, flow, power)
        steps >>= 1
        if steps:
            _compose(motion, power, power)
    _apply(motion, flow, x, P, track)
