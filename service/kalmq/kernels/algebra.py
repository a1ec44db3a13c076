"""Small dense matrices, stored by rows. At these sizes a call into BLAS costs more than the arithmetic."""

import math

from kalmq.kernels.maths import rint, sqrt
from kalmq.kernels.native import Floats, kernel, row, small_kernel

_SINGULAR = 1e-13
"""A pivot that is this small a share of its diagonal entry is rounding error."""


@small_kernel
def copy(source: Floats, target: Floats, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@small_kernel
def fill(target: Floats, value: float, count: int) -> None:
    for i in range(count):
        target[i] = value


@small_kernel
def dot(a: Floats, b: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@small_kernel
def add_scaled(target: Floats, factor: float, source: Floats, count: int) -> None:
    """target += factor × source."""
    for i in range(count):
        target[i] += factor * source[i]


@kernel
def apply(A: Floats, v: Floats, out: Floats, n: int) -> None:
    """out = A v."""
    for i in range(n):
        out[i] = dot(row(A, i, n), v, n)


@kernel
def quadratic(A: Floats, v: Floats, n: int) -> float:
    """vᵀ A v."""
    total = 0.0
    for i in range(n):
        total += v[i] * dot(row(A, i, n), v, n)
    return total


@small_kernel
def in_triangle(i: int, j: int) -> int:
    """Where an entry of a symmetric matrix lies in its lower triangle, packed by rows."""
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


@small_kernel
def has(mask: int, index: int) -> bool:
    """Whether a set, given as bits, has this member."""
    return (mask >> index) & 1 != 0


@small_kernel
def count_bits(mask: int) -> int:
    count = 0
    while mask:
        mask &= mask - 1
        count += 1
    return count


@small_kernel
def wrap(value: float, period: float) -> float:
    """Into [−period/2, period/2], unless the period is 0."""
    if period > 0.0 and abs(value) > 0.5 * period:
        return min(max(value - period * rint(value / period), -0.5 * period), 0.5 * period)
    return value


@small_kernel
def wrap_all(x: Floats, periods: Floats, n: int) -> None:
    for i in range(n):
        x[i] = wrap(x[i], periods[i])


@kernel
def identity(A: Floats, n: int) -> None:
    fill(A, 0.0, n * n)
    for i in range(n):
        A[i * n + i] = 1.0


@kernel
def isolate(P: Floats, index: int, diagonal: float, n: int) -> None:
    """Clear one row and column, but for this entry on the diagonal."""
    for j in range(n):
        P[index * n + j] = P[j * n + index] = 0.0
    P[index * n + index] = diagonal


@kernel
def multiply(A: Floats, B: Floats, out: Floats, n: int) -> None:
    """out = A B. Zeros of A are skipped, and most of a Jacobian is zeros."""
    fill(out, 0.0, n * n)
    for i in range(n):
        for k in range(n):
            a = A[i * n + k]
            if a != 0.0:
                for j in range(n):
                    out[i * n + j] += a * B[k * n + j]


@kernel
def transform(F: Floats, P: Floats, scratch: Floats, n: int) -> None:
    """P = F P Fᵀ."""
    multiply(F, P, scratch, n)
    for i in range(n):
        for j in range(i + 1):
            total = 0.0
            for k in range(n):
                total += scratch[i * n + k] * F[j * n + k]
            P[i * n + j] = P[j * n + i] = total


@kernel
def cholesky(P: Floats, L: Floats, n: int) -> int:
    """L Lᵀ = P, with a zero column for each direction in which P is singular. Returns the rank."""
    fill(L, 0.0, n * n)
    rank = 0
    for j in range(n):
        pivot = P[j * n + j]
        for k in range(j):
            pivot -= L[j * n + k] * L[j * n + k]
        if pivot > _SINGULAR * P[j * n + j] and pivot > 0.0:
            rank += 1
            root = L[j * n + j] = sqrt(pivot)
            for i in range(j + 1, n):
                total = P[i * n + j]
                for k in range(j):
                    total -= L[i * n + k] * L[j * n + k]
                L[i * n + j] = total / root
    return rank


@kernel
def solve_lower(L: Floats, b: Floats, n: int) -> None:
    """b = L⁻¹ b, with 0 where L is singular."""
    for i in range(n):
        total = b[i]
        for k in range(i):
            total -= L[i * n + k] * b[k]
        b[i] = total / L[i * n + i] if L[i * n + i] > 0.0 else 0.0


@kernel
def solve_upper(L: Floats, b: Floats, n: int) -> None:
    """b = L⁻ᵀ b, with 0 where L is singular."""
    for i in range(n - 1, -1, -1):
        total = b[i]
        for k in range(i + 1, n):
            total -= L[k * n + i] * b[k]
        b[i] = total / L[i * n + i] if L[i * n + i] > 0.0 else 0.0


@small_kernel
def solve(L: Floats, b: Floats, n: int) -> None:
    """b = (L Lᵀ)⁻¹ b."""
    solve_lower(L, b, n)
    solve_upper(L, b, n)


@kernel
def is_sound(x: Floats, P: Floats, n: int) -> bool:
    """Whether a mean and covariance are finite, with room to square them, and no variance is negative."""
    for i in range(n):
        if not (abs(x[i]) < 1e150 and 0.0 <= P[i * n + i] < 1e250):
            return False
    total = 0.0
    for i in range(n * n):
        total += P[i]
    return math.isfinite(total)


@kernel
def median(values: Floats, count: int) -> float:
    """Of a few values, which this sorts."""
    for i in range(1, count):
        at = i
        while at > 0 and values[at] < values[at - 1]:
            values[at], values[at - 1] = values[at - 1], values[at]
            at -= 1
    return 0.5 * (values[(count - 1) // 2] + values[count // 2])
