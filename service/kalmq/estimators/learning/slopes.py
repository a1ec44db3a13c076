"""How the estimate would differ under other noise values: the Kalman filter, differentiated."""

from kalmq.estimators.groups import Belief, Reading
from kalmq.estimators.learning.groups import Learner
from kalmq.estimators.motion.prediction import LIGHT_EFFORT, predict
from kalmq.kernels.algebra import add_scaled, apply, copy, dot, fill, has, transform
from kalmq.kernels.native import kernel, row, small_kernel


@kernel
def fetch_slopes(s: Learner, index: int) -> None:
    """Into `dx` and `dP`."""
    n, at, reach = s.model.n, s.starts[index], s.reach[index]
    fill(s.dx, 0.0, n)
    fill(s.dP, 0.0, n * n)
    for i in range(n):
        if has(reach, i):
            s.dx[i], at = s.slopes[at], at + 1
            for j in range(i + 1):
                if has(reach, j):
                    s.dP[i * n + j] = s.dP[j * n + i] = s.slopes[at]
                    at += 1


@kernel
def _keep_slopes(s: Learner, index: int) -> None:
    n, at, reach = s.model.n, s.starts[index], s.reach[index]
    for i in range(n):
        if has(reach, i):
            s.slopes[at], at = s.dx[i], at + 1
            for j in range(i + 1):
                if has(reach, j):
                    s.slopes[at], at = s.dP[i * n + j], at + 1


@kernel
def rescale(s: Learner, index: int, belief: Belief, factor: float) -> None:
    """The covariance, had one variance always been so many times as large and the gains the same."""
    size = belief.n * belief.n
    fetch_slopes(s, index)
    add_scaled(belief.P, factor - 1.0, s.dP, size)
    add_scaled(s.dP, factor - 1.0, s.dP, size)
    _keep_slopes(s, index)


@small_kernel
def has_diverged(s: Learner) -> bool:
    return s.count > 0 and not dot(s.slopes, s.slopes, s.starts[s.count]) < 1e300


@small_kernel
def forget_slopes(s: Learner) -> None:
    """The estimate was found anew, whatever the noise values."""
    if s.count:
        fill(s.slopes, 0.0, s.starts[s.count])


@kernel
def predict_slopes(s: Learner, belief: Belief, elapsed: float) -> None:
    """Before the belief is predicted: ∂x = F ∂x and ∂P = F ∂P Fᵀ + the value's own share of the noise.

    A process noise that has no value yet is tried at 1.
    """
    n, u, values = belief.n, s.model.u, s.change
    for index in range(s.noises):
        values[index], u[s.first + index] = u[s.first + index], 0.0
    copy(belief.x, s.x, n)
    fill(s.P, 0.0, n * n)
    predict(s.motion, s.x, s.P, elapsed, True, LIGHT_EFFORT)
    for index in range(s.noises):
        added, u[s.first + index] = row(s.added, index, n * n), values[index] or 1.0
        copy(belief.x, s.x, n)
        fill(added, 0.0, n * n)
        predict(s.motion, s.x, added, elapsed, False, LIGHT_EFFORT)
        add_scaled(added, -1.0, s.P, n * n)
        u[s.first + index] = 0.0
    for index in range(s.count):
        fetch_slopes(s, index)
        copy(s.dx, s.x, n)
        apply(s.motion.F, s.x, s.dx, n)
        transform(s.motion.F, s.dP, s.P, n)
        if index < s.noises and values[index]:
            u[s.first + index] = values[index]
            add_scaled(s.dP, 1.0, row(s.added, index, n * n), n * n)
        _keep_slopes(s, index)


@small_kernel
def own_std(s: Learner, reading: Reading, sensor: int, field: int) -> int:
    """The index of the learnt std of a field in use, or -1."""
    return s.slots[sensor * s.fields + reading.slot[field]]


@kernel
def update_slopes(s: Learner, belief: Belief, reading: Reading, sensor: int) -> None:
    """Before the belief takes the reading in. Field by field, with ∂S = h ∂P hᵀ + ∂R:

    ∂x += (∂P hᵀ − K ∂S) r / S − K h ∂x,    ∂P += K ∂S Kᵀ − ∂P hᵀ Kᵀ − K h ∂P.
    """
    n, m, P, shift, v = belief.n, reading.m, s.P, s.x, s.vector
    copy(belief.P, P, n * n)
    fill(shift, 0.0, n)
    for field in range(m):
        h, K = row(reading.H, field, n), row(s.gains, field, n)
        apply(P, h, v, n)
        S = s.spread[field] = max(dot(h, v, n), 0.0) + reading.R[field * m + field]
        s.misses[field] = reading.r[field] - dot(h, shift, n)
        for i in range(n):
            K[i] = v[i] / S
            add_scaled(row(P, i, n), -K[i], v, n)
        add_scaled(shift, s.misses[field], K, n)
    for index in range(s.count):
        fetch_slopes(s, index)
        for field in range(m):
            h, K = row(reading.H, field, n), row(s.gains, field, n)
            apply(s.dP, h, v, n)
            dS = dot(h, v, n) + (s.noise[field] if own_std(s, reading, sensor, field) == index else 0.0)
            seen, weight = dot(h, s.dx, n), s.misses[field] / s.spread[field]
            for i in range(n):
                s.dx[i] += (v[i] - K[i] * dS) * weight - K[i] * seen
                for j in range(i + 1):
                    s.dP[i * n + j] += K[i] * K[j] * dS - v[i] * K[j] - K[i] * v[j]
                    s.dP[j * n + i] = s.dP[i * n + j]
        _keep_slopes(s, index)
