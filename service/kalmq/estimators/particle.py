"""The bootstrap particle filter.

Its own state is a cloud: N weights that sum to 1, then N states.
"""

import math

from kalmq.estimators.groups import Belief, Motion, Reading, Update
from kalmq.estimators.interface import Algorithm
from kalmq.estimators.kalman import MAX_NIS
from kalmq.estimators.motion.prediction import LIGHT_EFFORT, predict
from kalmq.estimators.observation import NO_NOISE, NOT_FINITE, USABLE, field_of, miss_at, observe
from kalmq.estimators.workspace import Workspace
from kalmq.kernels.algebra import add_scaled, cholesky, copy, dot, fill, has, solve_lower, wrap, wrap_all
from kalmq.kernels.maths import cos, divide, exp, log, log1p, sin, sqrt, square
from kalmq.kernels.native import Floats, Structure, kernel, part, row, sized, small_kernel
from kalmq.kernels.randomness import normal, uniform

_RESAMPLE_BELOW = 0.5
"""The cloud is resampled once its effective number of particles, 1 / Σ w², is below this share of N."""
_COLLAPSE_BELOW = 0.02
"""A reading that would take that number below this share is applied in stages."""
_PLENTY = 100.0
"""So many effective particles are no collapse, whatever N is."""
_MAX_STAGES = 30
_ROUGHENING = 0.1
_STAGE_ROUGHENING = 0.25
"""The jitter after resampling, in standard deviations of the cloud: as a rule, and between stages."""


class Swarm(Structure):
    motion: Motion
    count: int
    static: int
    """The states that no process noise reaches."""
    L: Floats = sized("most most")
    spread: Floats = sized("most most")
    offset: Floats = sized("most")
    other: Floats = sized("most")
    logs: Floats = sized("count")
    cloud: Floats = sized("cloud")


def particle(space: Workspace) -> Algorithm:
    count, n = space.spec.config.particles, space.size
    sizes = {"most": max(n, space.fields), "count": count, "cloud": count * (n + 1)}
    return Algorithm(
        Swarm(sizes, motion=space.motion, count=count, static=space.structure.static),
        {"start": _draw, "predict": _predict, "score": _score, "update": _update, "summarise": _summarise},
        state={"weights": [count], "particles": [count, n]},
        spreads_angles=True,
    )


@small_kernel
def _state(s: Swarm, cloud: Floats, index: int) -> Floats:
    return part(cloud, s.count + index * s.motion.n, s.motion.n)


@kernel
def _add_noise(belief: Belief, L: Floats, factor: float, x: Floats, states: int) -> None:
    """Add a draw with the covariance factor² L Lᵀ to these states of x."""
    n = belief.n
    for j in range(n):
        if L[j * n + j] > 0.0:
            draw = factor * normal(belief.random)
            for i in range(j, n):
                if has(states, i):
                    x[i] += L[i * n + j] * draw
    wrap_all(x, belief.periods, n)


@kernel
def _draw(s: Swarm, belief: Belief) -> int:
    # The same reading's seed may go on to a prediction, which must not draw the same numbers.
    belief.random.state = ~belief.random.state
    cholesky(belief.P, s.L, belief.n)
    fill(belief.own, 1.0 / s.count, s.count)
    for index in range(s.count):
        copy(belief.x, _state(s, belief.own, index), belief.n)
        _add_noise(belief, s.L, 1.0, _state(s, belief.own, index), -1)
    return USABLE


@kernel
def _mean(s: Swarm, cloud: Floats, state: int, period: float) -> float:
    """That of an angle is the direction of the mean of unit vectors."""
    along = across = 0.0
    for index in range(s.count):
        weight, value = cloud[index], _state(s, cloud, index)[state]
        if period:
            along += weight * cos(value * math.tau / period)
            across += weight * sin(value * math.tau / period)
        else:
            along += weight * value
    return math.atan2(across, along) * period / math.tau if period else along


@kernel
def _moments(s: Swarm, belief: Belief) -> None:
    """Set x and P to the cloud's mean and covariance."""
    n, cloud, offset = belief.n, belief.own, s.offset
    x, P = belief.x, belief.P
    for i in range(n):
        x[i] = _mean(s, cloud, i, belief.periods[i])
    fill(P, 0.0, n * n)
    for index in range(s.count):
        for i in range(n):
            offset[i] = wrap(_state(s, cloud, index)[i] - x[i], belief.periods[i])
            add_scaled(row(P, i, n), cloud[index] * offset[i], offset, i + 1)
    for i in range(n):
        for j in range(i):
            P[j * n + i] = P[i * n + j]


@kernel
def _summarise(s: Swarm, belief: Belief) -> int:
    """Resampling only adds noise to the moments, so it waits until they are taken."""
    _moments(s, belief)
    if divide(1.0, dot(belief.own, belief.own, s.count) * s.count) < _RESAMPLE_BELOW:
        _resample(s, belief, s.static, _ROUGHENING)
    return USABLE


@kernel
def _predict(s: Swarm, belief: Belief, elapsed: float) -> int:
    """Move each particle along the model, and add a draw of the noise that it gathers on the way."""
    n, motion, noise, shift, before = belief.n, s.motion, s.spread, s.offset, s.other
    if motion.model.linear:
        # One prediction, of the origin, gives the shift, the transition matrix and the noise for all.
        fill(shift, 0.0, n)
        fill(noise, 0.0, n * n)
        predict(motion, shift, noise, elapsed, True, LIGHT_EFFORT)
        cholesky(noise, s.L, n)
    for index in range(s.count):
        x = _state(s, belief.own, index)
        if motion.model.linear:
            copy(x, before, n)
            for i in range(n):
                x[i] = shift[i] + dot(row(motion.F, i, n), before, n)
        else:
            fill(noise, 0.0, n * n)
            predict(motion, x, noise, elapsed, False, LIGHT_EFFORT)
            cholesky(noise, s.L, n)
        _add_noise(belief, s.L, 1.0, x, -1)
    return USABLE


@kernel
def _score(s: Swarm, belief: Belief, reading: Reading, update: Update) -> int:
    """The innovation and NIS from the mean and spread of what the particles expect."""
    m, cloud = reading.m, belief.own
    S, miss, mean = s.spread, s.offset, s.other
    total = 0.0
    fill(S, 0.0, m * m)
    fill(mean, 0.0, m)
    for index in range(s.count):
        miss_at(reading, _state(s, cloud, index), miss)
        for i in range(m):
            miss[i] = wrap(miss[i] - reading.r[i], field_of(reading, i).period)
        if math.isfinite(dot(miss, miss, m)):
            total += cloud[index]
            add_scaled(mean, cloud[index], miss, m)
            for i in range(m):
                add_scaled(row(S, i, m), cloud[index] * miss[i], miss, m)
    if not total > 0.0:
        return NOT_FINITE
    update.surprise = 0.0
    for i in range(m):
        update.innovation[i] = wrap(reading.r[i] + mean[i] / total, field_of(reading, i).period)
        for j in range(m):
            S[i * m + j] = (S[i * m + j] - mean[i] * mean[j] / total) / total + reading.R[i * m + j]
        update.surprise = max(update.surprise, divide(S[i * m + i], reading.R[i * m + i]))
    if cholesky(S, s.L, m) < m:
        return NO_NOISE
    copy(update.innovation, update.whitened, m)
    solve_lower(s.L, update.whitened, m)
    for i in range(m):
        update.variances[i] = square(s.L[i * m + i])
    nis = dot(update.whitened, update.whitened, m)
    update.nis, update.absorbed = nis if nis < MAX_NIS else MAX_NIS, 0
    return USABLE


@kernel
def _log_likelihood(reading: Reading, x: Floats, L: Floats) -> float:
    m, r, total = reading.m, reading.r, 0.0
    if observe(reading, x) != USABLE or cholesky(reading.R, L, m) < m:
        return -MAX_NIS
    solve_lower(L, r, m)
    for i in range(m):
        freedom = field_of(reading, i).student_t
        # Scaled by ν − 2, Student's t has unit variance, so `std` keeps its meaning.
        fit = (freedom + 1.0) * log1p(square(r[i]) / (freedom - 2.0)) if freedom else square(r[i])
        total -= 0.5 * fit + log(L[i * m + i])
    return max(total, -MAX_NIS)


@kernel
def _reweigh(s: Swarm, weights: Floats, share: float) -> float:
    """`s.cloud` ∝ weights × likelihoodˢʰᵃʳᵉ. Returns the effective share of particles."""
    count, logs, out = s.count, s.logs, s.cloud
    top, total = -math.inf, 0.0
    for index in range(count):
        if weights[index] > 0.0:
            top = max(top, logs[index])
    for index in range(count):
        out[index] = weights[index] * exp(min(share * (logs[index] - top), 0.0))
        total += out[index]
    for index in range(count):
        out[index] = divide(out[index], total)
    return divide(1.0, dot(out, out, count) * count)


@kernel
def _resample(s: Swarm, belief: Belief, states: int, roughening: float) -> None:
    """Systematic resampling. The given states then get Liu and West's jitter, which keeps their variance."""
    n, count, old = belief.n, s.count, s.cloud
    copy(belief.own, old, count * (n + 1))
    cholesky(belief.P, s.L, n)
    shrink = 1.0 - sqrt(1.0 - square(roughening))
    start, source, reached = uniform(belief.random), 0, old[0]
    for index in range(count):
        while reached < (index + start) / count and source < count - 1:
            source += 1
            reached += old[source]
        x = _state(s, belief.own, index)
        copy(_state(s, old, source), x, n)
        if states:
            for i in range(n):
                if has(states, i):
                    x[i] -= shrink * wrap(x[i] - belief.x[i], belief.periods[i])
            _add_noise(belief, s.L, roughening, x, states)
    fill(belief.own, 1.0 / count, count)


@kernel
def _update(s: Swarm, belief: Belief, reading: Reading, update: Update) -> int:
    """Weigh the cloud by the reading.

    A reading far sharper than the cloud would leave one particle with all the weight and a variance of
    zero. It is applied in stages instead, a share of the log-likelihood at a time, resampling between.
    """
    count, cloud, left = s.count, belief.own, 1.0
    for stage in range(_MAX_STAGES):
        for index in range(count):
            s.logs[index] = _log_likelihood(reading, _state(s, cloud, index), s.L)
        share = left
        effective = _reweigh(s, cloud, share)
        collapses = effective < min(max(_COLLAPSE_BELOW, 3.0 / count), _PLENTY / count)
        if collapses and stage < _MAX_STAGES - 1:
            while effective < 0.4 * _RESAMPLE_BELOW and share > 1e-30:
                share *= 0.5
                effective = _reweigh(s, cloud, share)
        copy(s.cloud, cloud, count)
        left -= share
        if left <= 0.0:
            break
        _moments(s, belief)
        _resample(s, belief, -1, _STAGE_ROUGHENING)
    return USABLE
