"""Recursive maximum likelihood for θ, the logarithms of the learnt variances.

An innovation r with the variance S says two things about θ: its size, as r²/S − 1 ≈ (∂S/S) δθ ± √2, and its
sign, as r/√S ≈ (h ∂x/√S) δθ ± 1. A small Kalman filter over θ takes both in. The second tells an estimate
that lags from one that chases noise, which the size alone cannot.
"""

import math

from kalmq.estimators.groups import Belief, Reading
from kalmq.estimators.learning.groups import Learner
from kalmq.estimators.learning.slopes import fetch_slopes, own_std, rescale
from kalmq.kernels.algebra import add_scaled, dot, fill, has, in_triangle, quadratic
from kalmq.kernels.maths import divide, exp, log, sqrt, square
from kalmq.kernels.native import Floats, kernel, row

FIRST_DOUBT = 3.0
"""The variance of θ at first, and at most."""
_NOISE_DRIFT = 0.02
"""What a reading adds to it for a process noise."""
_STD_DRIFT = 3e-4
"""The same for a std that makes up all of S, as a sensor changes far more slowly than its quantity's
liveliness does. One with a smaller share drifts the faster, or it could never be found to have grown."""
_LEAST_NOISE = 1e-3
"""A process noise with a smaller share of S falls no further, or it could never come back."""
_LEAST_STD = 1e-2
"""The same for a std."""
_RISE = 0.1
"""Below that share a std's θ rises by this with each reading. If the sensor has grown far noisier, the
process noise has taken the blame, and only so does the std come into view again."""
_MOST_SIZE = 7.0
"""The most r²/S that a reading counts for, so that an outlier can do little."""
_MOST_SIGN = 4.0
"""The same for r/√S."""
_MOST_CHANGE = 1.5
"""The most that one reading changes θ by."""


@kernel
def _take_in(s: Learner, slopes: Floats, first: int, miss: float, variance: float) -> None:
    """As if only the `first` values had a slope."""
    p, gain = s.count, s.gain
    for i in range(p):
        gain[i] = 0.0
        for j in range(first):
            gain[i] += s.doubt[in_triangle(i, j)] * slopes[j]
    total = dot(slopes, gain, first) + variance
    if variance <= total < math.inf:
        add_scaled(s.change, (miss - dot(slopes, s.change, first)) / total, gain, p)
        for i in range(p):
            for j in range(i + 1):
                s.doubt[in_triangle(i, j)] -= gain[i] * gain[j] / total


@kernel
def doubt_again(s: Learner, index: int) -> None:
    """Make one value as uncertain as it was at first."""
    for other in range(s.count):
        s.doubt[in_triangle(index, other)] = FIRST_DOUBT if other == index else 0.0


@kernel
def learn_values(
    s: Learner, belief: Belief, reading: Reading, sensor: int, fields: int, lagging: int
) -> None:
    """From those of the fields in use that are in the first mask. The size of a lag is no sensor's noise."""
    n, p, m = s.model.n, s.count, reading.m
    for index in range(p):
        fetch_slopes(s, index)
        for field in range(m):
            h, S = row(reading.H, field, n), s.spread[field]
            own = s.noise[field] if own_std(s, reading, sensor, field) == index else 0.0
            s.by_spread[field * p + index] = min(divide(max(quadratic(s.dP, h, n) + own, 0.0), S), 1.0)
            s.by_mean[field * p + index] = divide(dot(h, s.dx, n), sqrt(S))
    fill(s.change, 0.0, p)
    for field in range(m):
        if has(fields, field):
            miss = divide(reading.r[field], sqrt(s.spread[field]))
            first = s.noises if has(lagging, field) else p
            _take_in(s, row(s.by_spread, field, p), first, min(miss * miss, _MOST_SIZE) - 1.0, 2.0)
            _take_in(s, row(s.by_mean, field, p), p, min(max(miss, -_MOST_SIGN), _MOST_SIGN), 1.0)
    for index in range(p):
        before = s.model.u[s.first + index]
        _move(s, reading, sensor, fields, index)
        if not s.noises and s.model.u[s.first + index] != before:
            # Nothing else may ever wash out what earlier readings were wrongly worth.
            rescale(s, index, belief, square(divide(s.model.u[s.first + index], before)))


@kernel
def _move(s: Learner, reading: Reading, sensor: int, fields: int, index: int) -> None:
    """Carry out the change of one value, if the reading had any bearing on it."""
    share, drift, least_share, least_change = 0.0, 0.0, 0.0, -_MOST_CHANGE
    if index < s.noises:
        drift, least_share = _NOISE_DRIFT, _LEAST_NOISE
    for field in range(reading.m):
        if has(fields, field):
            share = max(share, s.by_spread[field * s.count + index])
            if own_std(s, reading, sensor, field) == index:
                drift, least_share = min(divide(_STD_DRIFT, share), _NOISE_DRIFT), _LEAST_STD
                least_change = max(least_change, log(divide(s.least[field], s.noise[field])))
    if share <= least_share:
        least_change = max(least_change, 0.0 if index < s.noises else _RISE)
    change = min(max(s.change[index], least_change), _MOST_CHANGE)
    value, at = s.model.u[s.first + index] * exp(0.5 * change), in_triangle(index, index)
    if share > 0.0 and 1e-60 < value < 1e60:
        s.doubt[at] = max(min(s.doubt[at] + drift, FIRST_DOUBT), s.doubt[at])
        s.model.u[s.first + index] = value
