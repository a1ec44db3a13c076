"""Where to linearise when nonlinear readings must fix unknown states.

The state at the span's start is x + G θ, with a unit column in G for each unknown state and the Cholesky
factor of P for the rest. Levenberg–Marquardt steps from several starts minimise Huber's loss of all the
span's readings, plus θ² for the states that have a prior.
"""

import math

from kalmq.engine.context import Context, carry_of
from kalmq.engine.records import OUTLYING, Entry, entry_at
from kalmq.engine.spans import begin, follow, visit
from kalmq.estimators.algebra import add_scaled, cholesky, copy, dot, fill, has, multiply, solve, wrap
from kalmq.estimators.native import Floats, address_of, after, kernel
from kalmq.estimators.observation import USABLE, miss_at, observe
from kalmq.estimators.prediction import LIGHT_EFFORT
from kalmq.estimators.randomness import normal

_STARTS = 11
_STEPS = 40
_HASTY_STEPS = 6
_BUDGET = 20_000
"""Steps of prediction for one search."""
_HUBER = 2.0
_NO_VALUE = 1e12
"""The cost of a reading for which the model has no value."""
_MARGIN = 0.5
"""A later start must beat the best by this much, so that a tie goes to the one nearest the old estimate."""
_RIVAL = 9.0
"""A solution whose cost is within this of the best's cannot be ruled out."""
_ADRIFT = 0.04
"""Of a turn."""


def buffer_sizes(n: int, fields: int) -> dict[str, int]:
    vectors = ("origin", "point", "offset", "gradient", "kept_gradient", "scales", "theta", "trial", "best")
    matrices = ("basis", "noise", "sensitivity", "product", "normal", "kept_normal")
    return {
        **dict.fromkeys(vectors, n),
        **dict.fromkeys(matrices, n * n),
        "ends": _STARTS * n,
        "costs": _STARTS,
        "misses": 2 * fields,
    }


@kernel
def _place(c: Context, theta: Floats) -> None:
    s, n = c.search, c.w.n
    for i in range(n):
        s.point[i] = s.origin[i] + dot(after(s.basis, i * n), theta, n)


@kernel
def _add_reading(c: Context, entry: Entry) -> float:
    """Add one reading to the normal equations, and return its cost."""
    w, n, s, slope = c.w, c.w.n, c.search, c.search.offset
    entry.flags &= ~OUTLYING
    if observe(w, s.point) != USABLE:
        return _NO_VALUE
    cost = squares = 0.0
    for field in range(w.m):
        h, variance = after(w.H, field * n), w.R[field * w.m + field]
        fill(slope, 0.0, n)
        for i in range(n):
            variance += h[i] * dot(after(s.noise, i * n), h, n)
            add_scaled(slope, h[i], after(s.sensitivity, i * n), n)
        miss = abs(w.r[field]) / math.sqrt(variance)
        cost += miss * miss if miss <= _HUBER else _HUBER * (2.0 * miss - _HUBER)
        squares += miss * miss
        weight = min(1.0, _HUBER / miss) / variance
        add_scaled(s.gradient, weight * w.r[field], slope, n)
        for i in range(n):
            add_scaled(after(s.normal, i * n), weight * slope[i], slope, n)
        s.reach = max(s.reach, abs(w.z[field]))
    if squares > w.gate[w.m]:
        entry.flags |= OUTLYING
    return cost


@kernel
def _misfit(c: Context, theta: Floats) -> float:
    """The cost of θ. Leaves its normal equations, and the end of its path in `point`."""
    w, n, s = c.w, c.w.n, c.search
    _place(c, theta)
    copy(s.basis, s.sensitivity, n * n)
    fill(s.noise, 0.0, n * n)
    fill(s.normal, 0.0, n * n)
    cost = 0.0
    for i in range(n):
        weight = 0.0 if has(c.span.unknown, i) else 1.0
        s.normal[i * n + i], s.gradient[i] = weight, -weight * theta[i]
        cost += weight * theta[i] ** 2
    entry = entry_at(c.span.first)
    while True:
        weighed = visit(c, entry, s.point, s.noise, LIGHT_EFFORT)
        multiply(w.F, s.sensitivity, s.product, n)
        copy(s.product, s.sensitivity, n * n)
        if weighed:
            cost += _add_reading(c, entry)
        if address_of(entry) == c.span.last:
            return cost if math.isfinite(cost) else math.inf
        entry = entry_at(entry.later)


@kernel
def _descend(c: Context, end: Floats) -> float:
    """From `trial` to a minimum in `theta`. Returns its cost, and puts the end of its path in `end`."""
    n, s = c.w.n, c.search
    cost, damping = math.inf, 1e-3
    fill(s.scales, 0.0, n)
    for attempt in range(_HASTY_STEPS if c.span.hasty else _STEPS):
        found = _misfit(c, s.trial)
        # While the noise moves with the first steps, their costs are not on one scale.
        if found < cost or attempt == 0 or (attempt <= 2 and c.span.noise_varies and found < _NO_VALUE):
            cost, damping = found, max(0.1 * damping, 1e-10)
            copy(s.trial, s.theta, n)
            copy(s.point, end, n)
            copy(s.normal, s.kept_normal, n * n)
            copy(s.gradient, s.kept_gradient, n)
        else:
            damping = max(10.0 * damping, 1e-3)
        copy(s.kept_normal, s.normal, n * n)
        for i in range(n):
            s.scales[i] = max(0.5 * s.scales[i], s.normal[i * n + i])
            s.normal[i * n + i] += damping * s.scales[i]
        cholesky(s.normal, s.product, n)
        copy(s.kept_gradient, s.trial, n)
        solve(s.product, s.trial, n)
        if not dot(s.trial, s.kept_gradient, n) > 1e-6 or c.w.spent > _BUDGET:
            break
        add_scaled(s.trial, 1.0, s.theta, n)
    return cost


@kernel
def _scatter(c: Context, start: int) -> None:
    """The first start is the estimate so far.

    The others lie around it or the best in opposite pairs, so that one of each crosses any mirror between.
    """
    w, s, pair = c.w, c.search, (start + 1) // 2
    reach = 3.0 * s.reach if pair & 1 else 10.0 ** (pair // 2)
    w.random = pair
    for i in range(w.n):
        draw = normal(w) if start & 1 else -normal(w)
        if not has(c.span.unknown, i):
            s.trial[i] = draw if start else 0.0
        elif has(c.angles, i):
            s.trial[i] = draw * w.periods[i] if start else 0.0
        elif has(c.span.direct & c.span.curved, i):
            # Even the first is nudged: a guess of 0 often sits on an anchor or an axis of symmetry.
            s.trial[i] = (s.best[i] if pair & 1 else 0.0) + draw * (reach if start else 1e-3)
        else:
            s.trial[i] = 1e-3 if has(c.span.noise_varies, i) else 0.0


@kernel
def _search(c: Context) -> None:
    """After `begin`: put the best start in `point`."""
    w, n, s = c.w, c.w.n, c.search
    copy(w.x, s.origin, n)
    cholesky(w.P, s.basis, n)
    for i in range(n):
        if has(c.span.unknown | carry_of(c.state).blank & ~c.angles, i):
            for j in range(n):
                s.basis[i * n + j] = s.basis[j * n + i] = 0.0
            s.basis[i * n + i] = 1.0 if has(c.span.unknown, i) else 0.0
    fill(s.best, 0.0, n)
    s.winner, s.reach, w.spent = 0, 0.0, 0
    s.starts = _STARTS if (c.span.curved or c.angles) and not c.span.hasty else 1
    for start in range(s.starts):
        _scatter(c, start)
        s.costs[start] = _descend(c, after(s.ends, start * n))
        if start == 0 or s.costs[start] < s.costs[s.winner] - _MARGIN:
            s.winner = start
            copy(s.theta, s.best, n)
        if w.spent > _BUDGET:
            s.starts = start + 1
            break
    _misfit(c, s.best)
    _place(c, s.best)
    for i in range(n):
        w.x[i] = s.point[i] if has(c.span.unknown, i) else w.x[i]


@kernel
def refilter(c: Context, unknown: int, widened: int, hasty: bool) -> None:
    """After `survey`: filter the span with these states unknown, and those less certain."""
    span, doubted = c.span, unknown | widened
    span.unknown, span.widened, span.hasty = unknown, widened, hasty
    span.searched = doubted & span.curved != 0 or (not c.w.linear and doubted & ~span.first_direct != 0)
    begin(c)
    if span.readings > 1 and is_adrift(c):
        span.searched = True
    if span.searched:
        _search(c)
    follow(c)


@kernel
def is_adrift(c: Context) -> bool:
    """Whether an angle that steers what the span measures is too uncertain to linearise about."""
    w = c.w
    for i in range(0 if w.linear or w.particles else w.n):
        if has(c.angles & c.span.reveals, i) and w.P[i * w.n + i] > (_ADRIFT * w.periods[i]) ** 2:
            return True
    return False


@kernel
def is_ambiguous(c: Context) -> bool:
    """After `refilter`: whether the readings fit another place nearly as well, such as a mirror image."""
    w, n, s = c.w, c.w.n, c.search
    for start in range(s.starts if c.span.searched else 0):
        for i in range(n if s.costs[start] < s.costs[s.winner] + _RIVAL else 0):
            apart = wrap(s.ends[start * n + i] - s.ends[s.winner * n + i], w.periods[i])
            if has(c.span.unknown & c.span.direct, i) and apart**2 > _RIVAL * w.P[i * n + i]:
                return True
    return False


@kernel
def is_straight(c: Context) -> bool:
    """Whether, one σ from the estimate, the reading at hand leaves its tangent by less than its noise."""
    w, n, s = c.w, c.w.n, c.search
    if observe(w, w.x) != USABLE:
        return False
    cholesky(w.P, s.product, n)
    for column in range(n):
        for side in range(2):
            for i in range(n):
                s.point[i] = w.x[i] + (2 * side - 1) * s.product[i * n + column]
            miss_at(w, s.point, after(s.misses, side * w.m))
        for i in range(w.m):
            if not (0.5 * (s.misses[i] + s.misses[w.m + i]) - w.r[i]) ** 2 <= w.R[i * w.m + i]:
                return False
    return True
