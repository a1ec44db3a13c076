"""Sums and differences of states, some of which may be rotations.

A rotation R is held as its rotation vector, in three places of the state. Its error δ is about the
axes of the reference frame: the truth is exp(δ) R. `rotations` has the bit of each one's first place.
"""

import math

from kalmq.kernels.algebra import has, wrap
from kalmq.kernels.maths import cos, sin, sqrt, square
from kalmq.kernels.native import Floats, kernel, part, small_kernel

_TINY = 1e-300
"""Keeps the length of a rotation vector above zero, so that it can be divided by."""


@small_kernel
def states_of(rotations: int) -> int:
    """From the bit of each rotation's first place to the bits of all three."""
    return 0b111 * rotations


@kernel
def compose(a: Floats, b: Floats, sign: float, out: Floats) -> None:
    """out = log(exp(a) exp(sign b)), through quaternions. `out` may be `a` or `b`."""
    first = sqrt(square(a[0]) + square(a[1]) + square(a[2]) + _TINY)
    second = sqrt(square(b[0]) + square(b[1]) + square(b[2]) + _TINY)
    # Each as a quaternion (w, x, y, z): the cosine of half its angle, and its axis times the sine.
    aw, s = cos(0.5 * first), sin(0.5 * first) / first
    bw, t = cos(0.5 * second), sign * sin(0.5 * second) / second
    ax, ay, az, bx, by, bz = s * a[0], s * a[1], s * a[2], t * b[0], t * b[1], t * b[2]
    w = aw * bw - ax * bx - ay * by - az * bz
    x = aw * bx + ax * bw + ay * bz - az * by
    y = aw * by + ay * bw + az * bx - ax * bz
    z = aw * bz + az * bw + ax * by - ay * bx
    length = sqrt(x * x + y * y + z * z + _TINY)
    # q and −q are the same rotation. The sign of w picks the one that turns by at most half a turn.
    scale = math.copysign(2.0 * math.atan2(length, abs(w)), w) / length
    out[0], out[1], out[2] = scale * x, scale * y, scale * z


@kernel
def _combine(a: Floats, b: Floats, sign: float, out: Floats, periods: Floats, rotations: int, n: int) -> None:
    i = 0
    while i < n:
        if has(rotations, i):
            compose(part(a, i, 3), part(b, i, 3), sign, part(out, i, 3))
            i += 3
        else:
            out[i] = wrap(a[i] + sign * b[i], periods[i])
            i += 1


@small_kernel
def combine(a: Floats, b: Floats, sign: float, out: Floats, periods: Floats, rotations: int, n: int) -> None:
    """out = a + sign b. Rotations do not commute: to add a shift to a state, give the shift as `a`."""
    if rotations:
        _combine(a, b, sign, out, periods, rotations, n)
    else:
        for i in range(n):
            out[i] = wrap(a[i] + sign * b[i], periods[i])
