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
from kalmq.kernels.maths import divide, exp, sqrt, square
from kalmq.kernels.native import Floats, kernel, row

FIRST_DOUBT = 3.0
"""The variance of θ at first, and at most."""
_NOISE_DRIFT, _STD_DRIFT = 0.02, 3e-4
"""What a reading adds to it: a quantity's liveliness changes far sooner than its sensor does."""
_FULL_SHARE = 0.1
"""A process noise with a smaller share of S takes many readings to show, and may drift the less for each."""
_LEAST_NOISE, _LEAST_STD = 1e-3, 1e-2
"""A value with a smaller share falls no further, or it could never come back."""
_FAINT_SHARE, _PULL = 0.03, 0.2
"""A fainter process noise is drawn down: it shows so slowly that the first guess would linger."""
_SHARE_DRIFT = 1e-5
"""The variance that a reading adds to a std's share, which in θ is much when that is small."""
_MOMENTUM = 0.1
"""A value that moves was not as certain as it seemed."""
_MOST_SIZE, _MOST_SIGN, _MOST_CHANGE = 7.0, 4.0, 1.5
"""These bound what an outlier can do."""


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
def learn_values(
    s: Learner, belief: Belief, reading: Reading, sensor: int, fields: int, leaning: int, with_sign: bool
) -> None:
    """From those of the fields in use that are in the mask. A lag's size is no sensor's noise."""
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
            first = s.noises if has(leaning, field) else p
            _take_in(s, row(s.by_spread, field, p), first, min(miss * miss, _MOST_SIZE) - 1.0, 2.0)
            if with_sign:
                _take_in(s, row(s.by_mean, field, p), p, min(max(miss, -_MOST_SIGN), _MOST_SIGN), 1.0)
    for index in range(p):
        share, own_share = 0.0, 0.0
        for field in range(m):
            found = s.by_spread[field * p + index] if has(fields, field) else 0.0
            share, own_share = (
                max(share, found),
                found if own_std(s, reading, sensor, field) == index else own_share,
            )
        if share > 0.0:
            before = s.model.u[s.first + index]
            _move(s, index, share, own_share)
            if not s.noises:
                # Nothing else may ever wash out what earlier readings were wrongly worth.
                rescale(s, index, belief, square(divide(s.model.u[s.first + index], before)))


@kernel
def _move(s: Learner, index: int, share: float, own_share: float) -> None:
    doubt, change = s.doubt[in_triangle(index, index)], s.change[index]
    if index < s.noises:
        change -= _PULL * doubt * share if share < _FAINT_SHARE else 0.0
        drift, least = _NOISE_DRIFT * min(share / _FULL_SHARE, 1.0), _LEAST_NOISE
    else:
        drift = (
            min(max(_STD_DRIFT, divide(_SHARE_DRIFT, square(own_share))), _NOISE_DRIFT) if own_share else 0.0
        )
        least = _LEAST_STD if own_share else 0.0
    change = min(max(change, -_MOST_CHANGE if share > least else 0.0), _MOST_CHANGE)
    value = s.model.u[s.first + index] * exp(0.5 * change)
    if 1e-60 < value < 1e60:
        s.doubt[in_triangle(index, index)] = max(
            min(doubt + drift + _MOMENTUM * square(change), FIRST_DOUBT), doubt
        )
        s.model.u[s.first + index] = value
