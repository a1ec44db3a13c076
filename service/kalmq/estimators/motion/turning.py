"""Prediction for a model with rotations: short steps of the midpoint rule, on the manifold.

A step is exact for a constant angular rate. For a rotation, f is that rate in the reference frame.
"""

import math

from kalmq.estimators.groups import Motion
from kalmq.estimators.motion.linear import linearise, matrix_of
from kalmq.kernels.algebra import add_scaled, copy
from kalmq.kernels.native import Floats, kernel, row, small_kernel
from kalmq.kernels.rotations import combine

_LONGEST_STEP_S = 0.0201
"""A little over 20 ms, so that samples at 50 Hz with some jitter still take one step each."""


@small_kernel
def _move(motion: Motion, x: Floats, seconds: float, out: Floats) -> None:
    """out = x + seconds × f, with the f that `linearise` left."""
    for i in range(motion.n):
        motion.shift[i] = seconds * motion.dynamics[i]
    combine(motion.shift, x, 1.0, out, motion.model.periods, motion.model.rotations, motion.n)


@kernel
def _add_product(motion: Motion, scale: float, M: Floats, out: Floats) -> None:
    """out += scale A M."""
    n, links = motion.n, motion.model.links
    for link in range(motion.model.link_count):
        i, k = links[2 * link], links[2 * link + 1]
        if motion.dynamics[n + i * n + k] != 0.0:
            add_scaled(row(out, i, n), scale * motion.dynamics[n + i * n + k], row(M, k, n), n)


@kernel
def _carry(motion: Motion, h: float, M: Floats) -> None:
    """M = (I + A h + A² h² / 2) M."""
    copy(M, motion.term, motion.n * motion.n)
    _add_product(motion, 0.5 * h, M, motion.term)
    _add_product(motion, h, motion.term, M)


@kernel
def advance_turning(motion: Motion, x: Floats, P: Floats, seconds: float, track: bool, effort: int) -> None:
    """Predict x and P in at most `effort` steps. With `track`, carry `motion.F` along."""
    n, middle, Q = motion.n, motion.next_shift, matrix_of(motion.dynamics, 1, motion.n)
    steps = int(min(math.ceil(seconds / _LONGEST_STEP_S), effort))
    h = seconds / steps
    motion.spent += steps - 1
    for _ in range(steps):
        linearise(motion, x)
        _move(motion, x, 0.5 * h, middle)
        linearise(motion, middle)
        _move(motion, x, h, x)
        # P = F (P + Q h / 2) Fᵀ + Q h / 2, as F times the transpose of F (P + Q h / 2).
        add_scaled(P, 0.5 * h, Q, n * n)
        _carry(motion, h, P)
        for i in range(n):
            for j in range(i):
                P[i * n + j], P[j * n + i] = P[j * n + i], P[i * n + j]
        _carry(motion, h, P)
        add_scaled(P, 0.5 * h, Q, n * n)
        if track:
            _carry(motion, h, motion.F)
    for i in range(n):
        for j in range(i):
            P[j * n + i] = P[i * n + j]
