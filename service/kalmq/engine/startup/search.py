"""Where to linearise when nonlinear readings must fix unknown states.

The state at the span's start is x + G θ, with a unit column in G for each unknown state and the Cholesky
factor of P for the rest. Levenberg–Marquardt steps from several starts minimise Huber's loss of all the
span's readings, plus θ² for the states that have a prior.
"""

import math

from kalmq.engine.memory.groups import STARTS, Filter, Search, Span, State, Step
from kalmq.engine.memory.records import OUTLYING, Entry
from kalmq.engine.startup.spans import begin, follow, visit
from kalmq.estimators.groups import Belief, difference, shifted
from kalmq.estimators.motion.prediction import LIGHT_EFFORT
from kalmq.estimators.observation import USABLE, miss_at, observe
from kalmq.kernels.algebra import (
    add_scaled,
    apply,
    cholesky,
    copy,
    dot,
    fill,
    has,
    isolate,
    multiply,
    solve,
)
from kalmq.kernels.maths import divide, power, sqrt, square
from kalmq.kernels.native import Floats, kernel, row
from kalmq.kernels.randomness import normal
from kalmq.kernels.rotations import combine, states_of

_STEPS = 40
_HASTY_STEPS = 6
"""The most that one descent takes, in a full search and in a hasty one."""
_BUDGET = 20_000
"""Steps of prediction for one search."""
_HUBER = 2.0
"""Beyond so many standard deviations a miss costs in proportion to its size, not to its square."""
_NO_VALUE = 1e12
"""The cost of a reading for which the model has no value."""
_MARGIN = 0.5
"""A later start must beat the best by this much, so that a tie goes to the one nearest the old estimate."""
_RIVAL = 9.0
"""A solution whose cost is within this of the best's cannot be ruled out."""
_ADRIFT = 0.04
"""An angle whose standard deviation is more than this share of a turn, 14°, is adrift."""


@kernel
def _place(belief: Belief, s: Search, theta: Floats, point: Floats) -> None:
    """point = x + G θ."""
    apply(s.basis, theta, point, belief.n)
    shifted(belief, s.origin, point, point)


@kernel
def _add_reading(f: Filter, step: Step, entry: Entry) -> float:
    """Add one reading to the normal equations, and return its cost."""
    n, s, reading, slope = f.model.n, step.search, step.reading, step.span.offset
    entry.flags &= ~OUTLYING
    if observe(reading, step.span.point) != USABLE:
        return _NO_VALUE
    cost = squares = 0.0
    for field in range(reading.m):
        h, variance = row(reading.H, field, n), reading.R[field * reading.m + field]
        # The field's slope by θ, and its variance with the process noise since the span's start.
        fill(slope, 0.0, n)
        for i in range(n):
            variance += h[i] * dot(row(s.noise, i, n), h, n)
            add_scaled(slope, h[i], row(s.sensitivity, i, n), n)
        miss = divide(abs(reading.r[field]), sqrt(variance))
        cost += miss * miss if miss <= _HUBER else _HUBER * (2.0 * miss - _HUBER)
        squares += miss * miss
        weight = divide(min(1.0, divide(_HUBER, miss)), variance)
        add_scaled(s.gradient, weight * reading.r[field], slope, n)
        for i in range(n):
            add_scaled(row(s.normal, i, n), weight * slope[i], slope, n)
        s.reach = max(s.reach, abs(reading.z[field]))
    if squares > f.gate[reading.m]:
        entry.flags |= OUTLYING
    return cost


@kernel
def _misfit(f: Filter, state: State, step: Step, theta: Floats) -> float:
    """The cost of θ. Leaves its normal equations, and the end of its path in the span's point."""
    n, s, span = f.model.n, step.search, step.span
    cost = 0.0
    _place(state.belief, s, theta, span.point)
    copy(s.basis, s.sensitivity, n * n)
    fill(s.noise, 0.0, n * n)
    fill(s.normal, 0.0, n * n)
    for i in range(n):
        weight = 0.0 if has(span.unknown, i) else 1.0
        s.normal[i * n + i], s.gradient[i] = weight, -weight * theta[i]
        cost += weight * square(theta[i])
    entry = span.first
    while True:
        weighed = visit(f, state, step, entry, s.noise, LIGHT_EFFORT)
        multiply(f.estimator.motion.F, s.sensitivity, span.product, n)
        copy(span.product, s.sensitivity, n * n)
        if weighed:
            cost += _add_reading(f, step, entry)
        if entry == span.last:
            return cost if math.isfinite(cost) else math.inf
        entry = entry.later


@kernel
def _descend(f: Filter, state: State, step: Step, end: Floats) -> float:
    """From `trial` to a minimum in `theta`. Returns its cost, and puts the end of its path in `end`."""
    n, s, span = f.model.n, step.search, step.span
    cost, damping = math.inf, 1e-3
    fill(s.scales, 0.0, n)
    for attempt in range(_HASTY_STEPS if span.hasty else _STEPS):
        found = _misfit(f, state, step, s.trial)
        # While the noise moves with the first steps, their costs are not on one scale.
        if found < cost or attempt == 0 or (attempt <= 2 and span.noise_varies and found < _NO_VALUE):
            cost, damping = found, max(0.1 * damping, 1e-10)
            copy(s.trial, s.theta, n)
            copy(span.point, end, n)
            copy(s.normal, s.kept_normal, n * n)
            copy(s.gradient, s.kept_gradient, n)
        else:
            damping = max(10.0 * damping, 1e-3)
        copy(s.kept_normal, s.normal, n * n)
        for i in range(n):
            s.scales[i] = max(0.5 * s.scales[i], s.normal[i * n + i])
            s.normal[i * n + i] += damping * s.scales[i]
        cholesky(s.normal, span.product, n)
        copy(s.kept_gradient, s.trial, n)
        solve(span.product, s.trial, n)
        if not dot(s.trial, s.kept_gradient, n) > 1e-6 or f.estimator.motion.spent > _BUDGET:
            break
        # The slopes of an unknown rotation are those at the point, however far that is from the origin.
        combine(s.trial, s.theta, 1.0, s.trial, s.no_periods, f.model.rotations & span.unknown, n)
    return cost


@kernel
def _scatter(f: Filter, span: Span, s: Search, start: int) -> None:
    """Put the θ of one start into `trial`. The first start is the estimate so far.

    The others come in opposite pairs, so that one of each crosses any mirror between two solutions. Odd pairs
    lie around the best so far, about as far off as the readings are large. Even pairs lie around the
    estimate, at 10, 100 and so on.
    """
    pair = s.random.state = (start + 1) // 2
    reach = 3.0 * s.reach if pair & 1 else power(10.0, pair // 2)
    for i in range(f.model.n):
        draw = normal(s.random) if start & 1 else -normal(s.random)
        if not has(span.unknown, i):
            s.trial[i] = draw if start else 0.0
        elif has(states_of(f.model.rotations), i):
            s.trial[i] = 1.5 * draw if start else 0.0
        elif has(f.angles, i):
            s.trial[i] = draw * f.model.periods[i] if start else 0.0
        elif has(span.direct & span.curved, i):
            # Even the first is nudged: a guess of 0 often sits on an anchor or an axis of symmetry.
            s.trial[i] = (s.best[i] if pair & 1 else 0.0) + draw * (reach if start else 1e-3)
        else:
            s.trial[i] = 1e-3 if has(span.noise_varies, i) else 0.0


@kernel
def _search(f: Filter, state: State, step: Step) -> None:
    """After `begin`: put the best start in the span's point."""
    n, s, span = f.model.n, step.search, step.span
    x, motion = state.belief.x, f.estimator.motion
    copy(x, s.origin, n)
    cholesky(state.belief.P, s.basis, n)
    for i in range(n):
        if has(span.unknown | (state.carry.blank & ~f.angles), i):
            isolate(s.basis, i, 1.0 if has(span.unknown, i) else 0.0, n)
    fill(s.best, 0.0, n)
    s.winner, s.reach, motion.spent = 0, 0.0, 0
    s.starts = STARTS if (span.curved or f.angles) and not span.hasty else 1
    for start in range(s.starts):
        _scatter(f, span, s, start)
        s.costs[start] = _descend(f, state, step, row(s.ends, start, n))
        if start == 0 or s.costs[start] < s.costs[s.winner] - _MARGIN:
            s.winner = start
            copy(s.theta, s.best, n)
        if motion.spent > _BUDGET:
            s.starts = start + 1
            break
    _misfit(f, state, step, s.best)
    _place(state.belief, s, s.best, span.point)
    for i in range(n):
        if has(span.unknown, i):
            x[i] = span.point[i]


@kernel
def refilter(f: Filter, state: State, step: Step, unknown: int, widened: int, hasty: bool) -> None:
    """After `survey`: filter the span with these states unknown, and those less certain."""
    span, doubted = step.span, unknown | widened
    span.unknown, span.widened, span.hasty = unknown, widened, hasty
    # The Kalman filter alone will do unless a state in doubt enters a reading, or the motion, in a curved
    # way.
    in_curved_reading = doubted & span.curved != 0
    in_curved_motion = not f.model.linear and doubted & ~span.first_direct != 0
    span.searched = in_curved_reading or in_curved_motion
    begin(f, state, span)
    if span.readings > 1 and is_adrift(f, state.belief, span):
        span.searched = True
    if span.searched:
        _search(f, state, step)
    follow(f, state, step)


@kernel
def is_adrift(f: Filter, belief: Belief, span: Span) -> bool:
    """Whether an angle that steers what the span measures is too uncertain to linearise about."""
    if f.model.linear or f.estimator.spreads_angles:
        return False
    for i in range(belief.n):
        wide = belief.P[i * belief.n + i] > square(_ADRIFT * belief.periods[i])
        if wide and has(f.angles & span.reveals, i):
            return True
    return False


@kernel
def is_ambiguous(belief: Belief, span: Span, s: Search) -> bool:
    """After a search: whether the readings fit another place nearly as well, such as a mirror image."""
    n = belief.n
    for start in range(s.starts):
        if not s.costs[start] < s.costs[s.winner] + _RIVAL:
            continue
        difference(belief, row(s.ends, start, n), row(s.ends, s.winner, n), s.trial)
        for i in range(n):
            if has(span.unknown & span.direct, i) and square(s.trial[i]) > _RIVAL * belief.P[i * n + i]:
                return True
    return False


@kernel
def is_straight(belief: Belief, step: Step) -> bool:
    """Whether, one σ from the estimate, the reading at hand leaves its tangent by less than its noise."""
    n, span, reading, misses = belief.n, step.span, step.reading, step.search.misses
    if observe(reading, belief.x) != USABLE:
        return False
    m = reading.m
    cholesky(belief.P, span.product, n)
    for column in range(n):
        for side in range(2):
            for i in range(n):
                span.point[i] = (2 * side - 1) * span.product[i * n + column]
            shifted(belief, belief.x, span.point, span.point)
            miss_at(reading, span.point, row(misses, side, m))
        for i in range(m):
            if not square(0.5 * (misses[i] + misses[m + i]) - reading.r[i]) <= reading.R[i * m + i]:
                return False
    return True
