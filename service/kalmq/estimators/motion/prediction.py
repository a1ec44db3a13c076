"""The extended Kalman filter's prediction, for any model and any gap, in bounded work."""

from kalmq.estimators.groups import DYNAMICS, Motion, evaluate
from kalmq.estimators.motion.integration import integrate
from kalmq.estimators.motion.linear import advance_continuous, advance_discrete
from kalmq.estimators.motion.turning import advance_turning
from kalmq.kernels.algebra import apply, copy, dot, fill, identity, wrap_all
from kalmq.kernels.native import Floats, kernel, part, row

FULL_EFFORT = 5000
"""Steps for one prediction of a nonlinear model."""
LIGHT_EFFORT = 300
"""The same for one of many: a sigma point, a particle, a trial start."""

_LEAP_COST = 5
"""What a linearised piece counts for in `Motion.spent`."""
_PIECES = 8
"""What the steps leave of a gap is crossed in this many linearised pieces."""


@kernel
def _leap(motion: Motion, x: Floats, P: Floats, seconds: float, track: bool) -> None:
    """Cross a stretch in one piece, with the model linearised at its start.

    Afterwards each state's true rate is compared with the tangent's. If they differ by much, the state keeps
    its old value, and only its variance grows. A car that has circled for an hour is then still placed on its
    circle, with a wide uncertainty, and not 36 km along the tangent.
    """
    n, there = motion.n, motion.trial
    motion.spent += _LEAP_COST
    before, shift = row(motion.slopes, 0, n), row(motion.slopes, 1, n)
    copy(x, before, n)
    advance_continuous(motion, x, P, seconds, track)
    fill(there, 0.0, n)
    evaluate(motion.model, DYNAMICS, x, x, there)
    for i in range(n):
        shift[i] = x[i] - before[i]
    for i in range(n):
        tangent = motion.dynamics[i] + dot(part(motion.dynamics, n + i * n, n), shift, n)
        if not abs(there[i] - tangent) * seconds <= 0.5 * abs(shift[i]):
            x[i] = before[i]


@kernel
def predict(motion: Motion, x: Floats, P: Floats, elapsed: float, track: bool, effort: int) -> None:
    """Advance x and P by `elapsed` seconds, or steps of a discrete model, under the held inputs.

    With `track`, `motion.F` becomes the transition matrix.
    """
    if track:
        identity(motion.F, motion.n)
    if elapsed <= 0.0:
        return
    motion.spent += 1
    if motion.model.discrete:
        # A nonlinear model goes step by step while the effort lasts. The rest is taken at once.
        steps = int(elapsed)
        singly = 0 if motion.model.linear else min(steps, effort)
        for _ in range(singly):
            advance_discrete(motion, x, P, 1, track)
        motion.spent += singly
        if steps > singly:
            advance_discrete(motion, x, P, steps - singly, track)
    elif motion.model.rotations:
        advance_turning(motion, x, P, elapsed, track, effort)
    elif motion.model.linear:
        advance_continuous(motion, x, P, elapsed, track)
    else:
        left = integrate(motion, x, P, elapsed, track, effort)
        if left > 0.0:
            for _ in range(_PIECES):
                _leap(motion, x, P, left / _PIECES, track)
    wrap_all(x, motion.model.periods, motion.n)


@kernel
def cross_along_tangent(motion: Motion, before: Floats) -> None:
    """After a tracked prediction from this covariance: `motion.cross` = P Fᵀ."""
    n = motion.n
    for i in range(n):
        apply(motion.F, row(before, i, n), row(motion.cross, i, n), n)
