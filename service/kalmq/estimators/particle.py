"""The bootstrap particle filter.

A *cloud* holds N weights that sum to 1, then N states. `w.x` and `w.P` are kept equal to its moments.
"""

import math

from kalmq.estimators.algebra import (
    add_scaled,
    cholesky,
    copy,
    dot,
    fill,
    has,
    solve_lower,
    wrap,
    wrap_all,
)
from kalmq.estimators.kalman import MAX_NIS
from kalmq.estimators.native import Floats, after, kernel, small_kernel
from kalmq.estimators.observation import NO_NOISE, NOT_FINITE, USABLE, miss_at, observe
from kalmq.estimators.prediction import LIGHT_EFFORT, predict
from kalmq.estimators.randomness import normal, uniform
from kalmq.estimators.work import Work, field_of, sensor_at

_RESAMPLE_BELOW = 0.5
_COLLAPSE_BELOW = 0.02
"""Shares of N for the effective number of particles."""
_PLENTY = 100.0
"""So many effective particles are no collapse, whatever N is."""
_MAX_STAGES = 30
_ROUGHENING = 0.1
_STAGE_ROUGHENING = 0.25


def scratch_size(n: int, fields: int, particles: int) -> int:
    size = max(n, fields)
    return 2 * size * size + 3 * size + particles * (n + 2)


@small_kernel
def _state(w: Work, cloud: Floats, index: int) -> Floats:
    return after(cloud, w.particles + index * w.n)


@small_kernel
def _scratch(w: Work, index: int) -> Floats:
    """Two matrices (0, 1), three vectors (2 to 4), and the rest (5)."""
    size = max(w.n, w.m)
    return after(w.for_points, min(index, 2) * size * size + max(index - 2, 0) * size)


@kernel
def _add_noise(w: Work, L: Floats, factor: float, x: Floats, states: int) -> None:
    n = w.n
    for j in range(n):
        if L[j * n + j] > 0.0:
            draw = factor * normal(w)
            for i in range(j, n):
                if has(states, i):
                    x[i] += L[i * n + j] * draw
    wrap_all(x, w.periods, n)


@kernel
def draw(w: Work, cloud: Floats) -> None:
    """A new cloud from the Gaussian `w.x`, `w.P`."""
    L = _scratch(w, 0)
    cholesky(w.P, L, w.n)
    fill(cloud, 1.0 / w.particles, w.particles)
    for index in range(w.particles):
        copy(w.x, _state(w, cloud, index), w.n)
        _add_noise(w, L, 1.0, _state(w, cloud, index), -1)


@kernel
def _summarise(w: Work, cloud: Floats) -> None:
    n, offset = w.n, _scratch(w, 2)
    for i in range(n):
        period = w.periods[i]
        along = across = 0.0
        for index in range(w.particles):
            value = _state(w, cloud, index)[i]
            along += cloud[index] * (math.cos(value * math.tau / period) if period else value)
            across += cloud[index] * math.sin(value * math.tau / period) if period else 0.0
        w.x[i] = math.atan2(across, along) * period / math.tau if period else along
    fill(w.P, 0.0, n * n)
    for index in range(w.particles):
        for i in range(n):
            offset[i] = wrap(_state(w, cloud, index)[i] - w.x[i], w.periods[i])
            add_scaled(after(w.P, i * n), cloud[index] * offset[i], offset, i + 1)
    for i in range(n):
        for j in range(i):
            w.P[j * n + i] = w.P[i * n + j]


@kernel
def predict_particles(w: Work, cloud: Floats, elapsed: float) -> None:
    """Move each particle along the model, and add a draw of the noise that it gathers on the way."""
    n, L, noise = w.n, _scratch(w, 0), _scratch(w, 1)
    shift, before = _scratch(w, 2), _scratch(w, 3)
    if w.linear:
        fill(shift, 0.0, n)
        fill(noise, 0.0, n * n)
        predict(w, shift, noise, elapsed, True, LIGHT_EFFORT)
        cholesky(noise, L, n)
    for index in range(w.particles):
        x = _state(w, cloud, index)
        if w.linear:
            copy(x, before, n)
            for i in range(n):
                x[i] = shift[i] + dot(after(w.F, i * n), before, n)
        else:
            fill(noise, 0.0, n * n)
            predict(w, x, noise, elapsed, False, LIGHT_EFFORT)
            cholesky(noise, L, n)
        _add_noise(w, L, 1.0, x, -1)
    _summarise(w, cloud)


@kernel
def judge_particles(w: Work, cloud: Floats) -> int:
    """After `observe`: the innovation and NIS from the mean and spread of what the particles expect."""
    m, sensor = w.m, sensor_at(w.sensor)
    L, S, miss, mean = _scratch(w, 0), _scratch(w, 1), _scratch(w, 2), _scratch(w, 3)
    fill(S, 0.0, m * m)
    fill(mean, 0.0, m)
    total = 0.0
    for index in range(w.particles):
        miss_at(w, _state(w, cloud, index), miss)
        for i in range(m):
            miss[i] = wrap(miss[i] - w.r[i], field_of(sensor, w.slot[i]).period)
        if math.isfinite(dot(miss, miss, m)):
            total += cloud[index]
            add_scaled(mean, cloud[index], miss, m)
            for i in range(m):
                add_scaled(after(S, i * m), cloud[index] * miss[i], miss, m)
    if not total > 0.0:
        return NOT_FINITE
    w.surprise = 0.0
    for i in range(m):
        w.innovation[i] = wrap(w.r[i] + mean[i] / total, field_of(sensor, w.slot[i]).period)
        for j in range(m):
            S[i * m + j] = (S[i * m + j] - mean[i] * mean[j] / total) / total + w.R[i * m + j]
        w.surprise = max(w.surprise, S[i * m + i] / w.R[i * m + i])
    if cholesky(S, L, m) < m:
        return NO_NOISE
    copy(w.innovation, w.whitened, m)
    solve_lower(L, w.whitened, m)
    for i in range(m):
        w.variances[i] = L[i * m + i] ** 2
    nis = dot(w.whitened, w.whitened, m)
    w.nis, w.absorbed = nis if nis < MAX_NIS else MAX_NIS, 0
    return USABLE


@kernel
def _log_likelihood(w: Work, x: Floats) -> float:
    m, L = w.m, _scratch(w, 0)
    if observe(w, x) != USABLE or cholesky(w.R, L, m) < m:
        return -MAX_NIS
    solve_lower(L, w.r, m)
    total = 0.0
    for i in range(m):
        freedom = field_of(sensor_at(w.sensor), w.slot[i]).student_t
        # Scaled by ν − 2, Student's t has unit variance, so `std` keeps its meaning.
        fit = (freedom + 1.0) * math.log1p(w.r[i] ** 2 / (freedom - 2.0)) if freedom else w.r[i] ** 2
        total -= 0.5 * fit + math.log(L[i * m + i])
    return max(total, -MAX_NIS)


@kernel
def _reweigh(w: Work, cloud: Floats, logs: Floats, share: float, out: Floats) -> float:
    """out ∝ weights × likelihoodˢʰᵃʳᵉ. Returns the effective share of particles."""
    count, top = w.particles, -math.inf
    for index in range(count):
        top = max(top, logs[index]) if cloud[index] > 0.0 else top
    total = 0.0
    for index in range(count):
        out[index] = cloud[index] * math.exp(min(share * (logs[index] - top), 0.0))
        total += out[index]
    for index in range(count):
        out[index] /= total
    return 1.0 / (dot(out, out, count) * count)


@kernel
def _resample(w: Work, cloud: Floats, states: int, roughening: float) -> None:
    """Systematic resampling. The given states then get Liu and West's jitter, which keeps their variance."""
    n, count, L, old = w.n, w.particles, _scratch(w, 0), after(_scratch(w, 5), w.particles)
    copy(cloud, old, count * (n + 1))
    cholesky(w.P, L, n)
    shrink = 1.0 - math.sqrt(1.0 - roughening**2)
    start, source, reached = uniform(w), 0, old[0]
    for index in range(count):
        while reached < (index + start) / count and source < count - 1:
            source += 1
            reached += old[source]
        x = _state(w, cloud, index)
        copy(_state(w, old, source), x, n)
        if states:
            for i in range(n):
                x[i] -= shrink * wrap(x[i] - w.x[i], w.periods[i]) if has(states, i) else 0.0
            _add_noise(w, L, roughening, x, states)
    fill(cloud, 1.0 / count, count)


@kernel
def update_particles(w: Work, cloud: Floats) -> None:
    """Weigh the cloud by the reading.

    A reading far sharper than the cloud would leave one particle with all the weight and a variance of
    zero. It is applied in stages instead, a share of the log-likelihood at a time, resampling between.
    """
    count, logs = w.particles, _scratch(w, 5)
    weights, left = after(logs, count), 1.0
    for stage in range(_MAX_STAGES):
        for index in range(count):
            logs[index] = _log_likelihood(w, _state(w, cloud, index))
        share = left
        effective = _reweigh(w, cloud, logs, share, weights)
        if effective < min(max(_COLLAPSE_BELOW, 3.0 / count), _PLENTY / count) and stage < _MAX_STAGES - 1:
            while effective < 0.4 * _RESAMPLE_BELOW and share > 1e-30:
                share *= 0.5
                effective = _reweigh(w, cloud, logs, share, weights)
        copy(weights, cloud, count)
        _summarise(w, cloud)
        left -= share
        if left <= 0.0:
            if effective < _RESAMPLE_BELOW:
                _resample(w, cloud, w.static, _ROUGHENING)
            return
        _resample(w, cloud, -1, _STAGE_ROUGHENING)
