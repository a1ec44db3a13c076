"""The Kalman update. It proposes `x_new` and `P_new`; the caller applies the gate, then accepts or not.

The fields are decorrelated and taken one at a time, which equals the joint update and inverts nothing.
Each leaves P = (I − K h) P (I − K h)ᵀ + K R Kᵀ (Joseph's form), which holds for any gain K. So it also
serves states that are wholly unknown, where the gain is Koopman's exact limit K = D hᵀ / (h D hᵀ).
"""

import math

from kalmq.estimators.algebra import add_scaled, copy, dot, fill, wrap, wrap_all
from kalmq.estimators.native import Floats, after, kernel, small_kernel
from kalmq.estimators.observation import NO_NOISE, USABLE, observe
from kalmq.estimators.work import Work

MAX_NIS = 1e100
_CANCELLED = 1e-10
"""A difference that is this small a share of its terms is rounding error."""
_CONVERGED = 1e-6
"""The iterated update stops at a step of this many standard deviations."""
_WOUND_UP = 1e8


def scratch_size(n: int) -> int:
    return 5 * n


@small_kernel
def _joseph(P: Floats, h: Floats, Ph: Floats, K: Floats, R: float, n: int) -> None:
    """P = (I − K h) P (I − K h)ᵀ + K R Kᵀ, given Ph = P hᵀ, in n² operations."""
    for i in range(n):
        row, leftover = after(P, i * n), 0.0
        for j in range(n):
            row[j] -= K[i] * Ph[j]
            leftover += row[j] * h[j]
        add_scaled(row, R * K[i] - leftover, K, n)
    for i in range(n):
        for j in range(i):
            P[i * n + j] = P[j * n + i] = 0.5 * (P[i * n + j] + P[j * n + i])


@kernel
def _decorrelate(w: Work) -> None:
    """Gaussian elimination on R, with the same row operations on r and H. R's diagonal then holds it all."""
    n, m, R = w.n, w.m, w.R
    for j in range(m):
        for i in range(j + 1, m):
            if R[i * m + j] != 0.0:
                factor = -R[i * m + j] / R[j * m + j]
                w.r[i] += factor * w.r[j]
                add_scaled(after(w.H, i * n), factor, after(w.H, j * n), n)
                add_scaled(after(R, i * m), factor, after(R, j * m), m)


@kernel
def _absorb(w: Work, h: Floats, K: Floats, S: float) -> bool:
    """If the field sees something unknown, put its gain in K and take that direction out of D."""
    n, D, Dh = w.n, w.D_new, after(w.for_update, 3 * w.n)
    terms = 0.0
    for i in range(n):
        Dh[i] = dot(after(D, i * n), h, n)
        terms += h[i] * h[i] * D[i * n + i]
    seen = dot(h, Dh, n)
    if not seen > _CANCELLED * terms:
        return False
    w.unit = max(w.unit, S / seen)
    for i in range(n):
        K[i] = Dh[i] / seen
    for i in range(n):
        before = D[i * n + i]
        add_scaled(after(D, i * n), -K[i], Dh, n)
        if D[i * n + i] <= _CANCELLED * before:
            D[i * n + i] = 0.0
    for i in range(n):
        for j in range(i):
            gone = D[i * n + i] == 0.0 or D[j * n + j] == 0.0
            D[i * n + j] = D[j * n + i] = 0.0 if gone else D[i * n + j]
    return True


@kernel
def correct(w: Work) -> int:
    """Propose the update for r, H and R as they stand, and find its NIS."""
    # Given a constant size, the compiler unrolls the loops, which is much of their cost.
    if w.n == 3:
        return _correct(w, 3)
    if w.n == 4:
        return _correct(w, 4)
    return _correct(w, 5) if w.n == 5 else _correct(w, w.n)


@small_kernel
def _correct(w: Work, n: int) -> int:
    m, P = w.m, w.P_new
    shift, Ph, K = w.for_update, after(w.for_update, n), after(w.for_update, 2 * n)
    copy(w.P, P, n * n)
    if w.unknown:
        copy(w.D, w.D_new, n * n)
    copy(w.r, w.innovation, m)
    fill(shift, 0.0, n)
    if m > 1:
        _decorrelate(w)
    nis, w.absorbed, w.surprise = 0.0, 0, 0.0
    for field in range(m):
        h, R = after(w.H, field * n), w.R[field * m + field]
        if not R > 0.0:
            return NO_NOISE
        for i in range(n):
            Ph[i] = dot(after(P, i * n), h, n)
        S = max(dot(h, Ph, n), 0.0) + R
        r = w.r[field] - dot(h, shift, n)
        if w.absorbed < w.unknown and _absorb(w, h, K, S):
            w.absorbed += 1
        else:
            for i in range(n):
                K[i] = Ph[i] / S
            w.whitened[field], w.variances[field] = r / math.sqrt(S), S
            nis += w.whitened[field] ** 2
            w.surprise = max(w.surprise, S / R)
        add_scaled(shift, r, K, n)
        _joseph(P, h, Ph, K, R, n)
    w.nis = nis if nis < MAX_NIS else MAX_NIS
    for i in range(n):
        w.x_new[i] = w.x[i] + shift[i]
    wrap_all(w.x_new, w.periods, n)
    return USABLE


@kernel
def correct_about(w: Work, point: Floats) -> int:
    """The same with the sensor linearised at another point: r = z − h(point) − H (x − point)."""
    n = w.n
    status = observe(w, point)
    if status != USABLE:
        return status
    for j in range(n):
        offset = wrap(point[j] - w.x[j], w.periods[j])
        for i in range(w.m):
            w.r[i] += w.H[i * n + j] * offset
    return correct(w)


@kernel
def iterate(w: Work) -> int:
    """After `correct`: Gauss–Newton steps towards the most probable state."""
    n, point = w.n, after(w.for_update, 4 * w.n)
    for _ in range(w.iterations - 1):
        copy(w.x_new, point, n)
        if correct_about(w, point) != USABLE:
            return correct_about(w, w.x)
        settled = True
        for i in range(n):
            settled &= wrap(w.x_new[i] - point[i], w.periods[i]) ** 2 <= _CONVERGED**2 * w.P_new[i * n + i]
        if settled:
            break
    return USABLE


@kernel
def accept(w: Work) -> None:
    n = w.n
    copy(w.x_new, w.x, n)
    copy(w.P_new, w.P, n * n)
    if w.unknown:
        copy(w.D_new, w.D, n * n)
        w.unknown -= w.absorbed


@kernel
def forget(w: Work) -> None:
    """After `observe`: P /= λ, as in recursive least squares.

    While readings leave a direction unexplored, its variance would grow without end. Once it dwarfs the
    sensor's noise, or any use, only what the reading sees is forgotten.
    """
    n, m, P, growth = w.n, w.m, w.P, 1.0 / w.forgetting - 1.0
    wound_up = False
    for j in range(n):
        wound_up |= P[j * n + j] > _WOUND_UP**2
        for i in range(m):
            wound_up |= w.H[i * n + j] ** 2 * P[j * n + j] > _WOUND_UP * w.R[i * m + i]
    if not wound_up:
        add_scaled(P, growth, P, n * n)
        return
    Ph = w.for_update
    for field in range(m):
        h = after(w.H, field * n)
        for i in range(n):
            Ph[i] = dot(after(P, i * n), h, n)
        seen = dot(h, Ph, n)
        for i in range(n if seen > 0.0 else 0):
            add_scaled(after(P, i * n), growth * Ph[i] / seen, Ph, n)
