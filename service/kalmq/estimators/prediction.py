"""The extended Kalman filter's prediction, for any model and any gap, in bounded work."""

from kalmq.estimators.algebra import copy, dot, fill, identity, wrap_all
from kalmq.estimators.integration import integrate
from kalmq.estimators.linear import advance_continuous, advance_discrete
from kalmq.estimators.native import Floats, after, kernel
from kalmq.estimators.work import DYNAMICS, Work, evaluate

FULL_EFFORT = 5000
"""Steps for one prediction of a nonlinear model."""
LIGHT_EFFORT = 300
"""The same for one of many: a sigma point, a particle, a trial start."""

_LEAP_COST = 5
_PIECES = 8
"""What the steps leave of a gap is crossed in this many linearised pieces."""


@kernel
def _leap(w: Work, x: Floats, P: Floats, seconds: float, track: bool) -> None:
    """Follow the tangent. A state for which it proves false, as on a circle, only gains its variance."""
    n, before = w.n, w.for_integration
    w.spent += _LEAP_COST
    shift, there = after(before, n), after(before, 2 * n)
    copy(x, before, n)
    advance_continuous(w, x, P, seconds, track)
    fill(there, 0.0, n)
    evaluate(w, DYNAMICS, x, there)
    for i in range(n):
        shift[i] = x[i] - before[i]
    for i in range(n):
        tangent = w.dynamics[i] + dot(after(w.dynamics, n + i * n), shift, n)
        if not abs(there[i] - tangent) * seconds <= 0.5 * abs(shift[i]):
            x[i] = before[i]


@kernel
def predict(w: Work, x: Floats, P: Floats, elapsed: float, track: bool, effort: int) -> None:
    """Advance x and P by `elapsed` seconds, or steps of a discrete model, under the inputs `w.u`.

    With `track`, `w.F` becomes the transition matrix.
    """
    if track:
        identity(w.F, w.n)
    if elapsed <= 0.0:
        return
    w.spent += 1
    if w.discrete:
        steps = int(elapsed)
        for _ in range(0 if w.linear else min(steps, effort)):
            advance_discrete(w, x, P, 1, track)
            steps, w.spent = steps - 1, w.spent + 1
        if steps:
            advance_discrete(w, x, P, steps, track)
    elif w.linear:
        advance_continuous(w, x, P, elapsed, track)
    else:
        left = integrate(w, x, P, elapsed, track, effort)
        for _ in range(_PIECES if left > 0.0 else 0):
            _leap(w, x, P, left / _PIECES, track)
    wrap_all(x, w.periods, w.n)
