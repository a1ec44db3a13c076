"""The Kalman update. It fills in an `Update`; the caller applies the gate, then accepts or not.

The fields are decorrelated and taken one at a time, which equals the joint update and inverts nothing.
Each leaves P = (I − K h) P (I − K h)ᵀ + K R Kᵀ (Joseph's form), which holds for any gain K. So it also
serves states that are wholly unknown, where the gain is Koopman's exact limit K = D hᵀ / (h D hᵀ).
"""

from kalmq.estimators.groups import Belief, Reading, Update, difference
from kalmq.estimators.observation import NO_NOISE, USABLE, observe
from kalmq.kernels.algebra import add_scaled, apply, copy, dot, fill
from kalmq.kernels.maths import divide, sqrt, square
from kalmq.kernels.native import Floats, kernel, row, small_kernel
from kalmq.kernels.rotations import combine

MAX_NIS = 1e100
"""It stands in for any larger one, and for NaN, so that sums of NIS stay finite."""
_CANCELLED = 1e-10
"""A difference that is this small a share of its terms is rounding error."""
_WOUND_UP = 1e8
"""A variance has wound up once it is so many times a sensor's noise, or its root is this large."""


@small_kernel
def _joseph(P: Floats, h: Floats, Ph: Floats, K: Floats, R: float, n: int) -> None:
    """P = (I − K h) P (I − K h)ᵀ + K R Kᵀ, given Ph = P hᵀ, in n² operations."""
    # Row by row: M = P − K (P hᵀ)ᵀ, and then M + (R K − M hᵀ) Kᵀ. The last term is zero but for rounding if
    # K is the Kalman gain.
    for i in range(n):
        line, leftover = row(P, i, n), 0.0
        for j in range(n):
            line[j] -= K[i] * Ph[j]
            leftover += line[j] * h[j]
        add_scaled(line, R * K[i] - leftover, K, n)
    for i in range(n):
        for j in range(i):
            P[i * n + j] = P[j * n + i] = 0.5 * (P[i * n + j] + P[j * n + i])


@kernel
def _decorrelate(reading: Reading, n: int) -> None:
    """Gaussian elimination on R, with the same row operations on r and H. R's diagonal then holds it all."""
    m, R = reading.m, reading.R
    for j in range(m):
        for i in range(j + 1, m):
            if R[i * m + j] != 0.0:
                factor = divide(-R[i * m + j], R[j * m + j])
                reading.r[i] += factor * reading.r[j]
                add_scaled(row(reading.H, i, n), factor, row(reading.H, j, n), n)
                add_scaled(row(R, i, m), factor, row(R, j, m), m)


@kernel
def _absorb(belief: Belief, update: Update, h: Floats, S: float, K: Floats) -> bool:
    """If the field sees something unknown, put its gain in K and take that direction out of D."""
    n, D, Dh = belief.n, update.D, update.Dh
    terms = 0.0
    for i in range(n):
        Dh[i] = dot(row(D, i, n), h, n)
        terms += h[i] * h[i] * D[i * n + i]
    seen = dot(h, Dh, n)
    if not seen > _CANCELLED * terms:
        return False
    belief.unit = max(belief.unit, S / seen)
    for i in range(n):
        K[i] = Dh[i] / seen
    for i in range(n):
        before = D[i * n + i]
        add_scaled(row(D, i, n), -K[i], Dh, n)
        if D[i * n + i] <= _CANCELLED * before:
            D[i * n + i] = 0.0
    # A state that is now known keeps no rounding error in its row either.
    for i in range(n):
        for j in range(i):
            gone = D[i * n + i] == 0.0 or D[j * n + j] == 0.0
            D[i * n + j] = D[j * n + i] = 0.0 if gone else D[i * n + j]
    return True


@kernel
def correct(belief: Belief, reading: Reading, update: Update) -> int:
    """Propose the update for r, H and R as they stand, and find its NIS."""
    # Given a constant size, the compiler unrolls the loops, which is much of their cost.
    n = belief.n
    if n == 3:
        return _correct(belief, reading, update, 3)
    if n == 4:
        return _correct(belief, reading, update, 4)
    if n == 5:
        return _correct(belief, reading, update, 5)
    return _correct(belief, reading, update, n)


@small_kernel
def _correct(belief: Belief, reading: Reading, update: Update, n: int) -> int:
    m, P, shift, Ph = reading.m, update.P, update.shift, update.Ph
    copy(belief.P, P, n * n)
    if belief.unknown:
        copy(belief.D, update.D, n * n)
    copy(reading.r, update.innovation, m)
    fill(shift, 0.0, n)
    if m > 1:
        _decorrelate(reading, n)
    nis = 0.0
    update.absorbed, update.surprise = 0, 0.0
    for field in range(m):
        h, R, K = row(reading.H, field, n), reading.R[field * m + field], row(update.gains, field, n)
        if not R > 0.0:
            return NO_NOISE
        for i in range(n):
            Ph[i] = dot(row(P, i, n), h, n)
        S = max(dot(h, Ph, n), 0.0) + R
        # What is left of this field's innovation after the fields before it have shifted the state.
        r = reading.r[field] - dot(h, shift, n)
        if update.absorbed < belief.unknown and _absorb(belief, update, h, S, K):
            update.absorbed += 1
        else:
            for i in range(n):
                K[i] = Ph[i] / S
            update.whitened[field], update.variances[field] = r / sqrt(S), S
            nis += square(update.whitened[field])
            update.surprise = max(update.surprise, S / R)
        add_scaled(shift, r, K, n)
        _joseph(P, h, Ph, K, R, n)
    update.nis = nis if nis < MAX_NIS else MAX_NIS
    combine(shift, belief.x, 1.0, update.x, belief.periods, belief.rotations, n)
    return USABLE


@kernel
def correct_about(belief: Belief, reading: Reading, update: Update, point: Floats) -> int:
    """The same with the sensor linearised at another point: r = z − h(point) − H (x − point)."""
    n = belief.n
    status = observe(reading, point)
    if status != USABLE:
        return status
    difference(belief, point, belief.x, update.shift)
    for j in range(n):
        for i in range(reading.m):
            reading.r[i] += reading.H[i * n + j] * update.shift[j]
    return correct(belief, reading, update)


@kernel
def accept(belief: Belief, update: Update) -> None:
    """Make the proposed update the belief."""
    n = belief.n
    copy(update.x, belief.x, n)
    copy(update.P, belief.P, n * n)
    if belief.unknown:
        copy(update.D, belief.D, n * n)
        belief.unknown -= update.absorbed


@kernel
def forget(belief: Belief, reading: Reading, Ph: Floats) -> None:
    """After `observe`: P /= λ, as in recursive least squares.

    While readings leave a direction unexplored, its variance would grow without end. Once it dwarfs the
    sensor's noise, or any use, only what the reading sees is forgotten.
    """
    n, m, P = belief.n, reading.m, belief.P
    growth = 1.0 / reading.model.forgetting - 1.0
    wound_up = False
    for j in range(n):
        wound_up |= P[j * n + j] > square(_WOUND_UP)
        for i in range(m):
            wound_up |= square(reading.H[i * n + j]) * P[j * n + j] > _WOUND_UP * reading.R[i * m + i]
    if not wound_up:
        add_scaled(P, growth, P, n * n)
        return
    for field in range(m):
        h = row(reading.H, field, n)
        apply(P, h, Ph, n)
        seen = dot(h, Ph, n)
        if seen > 0.0:
            for i in range(n):
                add_scaled(row(P, i, n), growth * Ph[i] / seen, Ph, n)
