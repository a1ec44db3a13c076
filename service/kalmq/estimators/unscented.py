"""The unscented Kalman filter, with van der Merwe's scaled sigma points x ± γ Lⱼ, where L Lᵀ = P.

Every point is handled as its wrapped difference from the central one, so the mean of angles on both
sides of ±π lies between them on the circle. Unlike an average of unit vectors, this also holds under
the negative central weight of a small α.
"""

import math

from kalmq.estimators.algebra import add_scaled, cholesky, copy, fill, solve_upper, wrap, wrap_all
from kalmq.estimators.kalman import correct
from kalmq.estimators.native import Floats, after, kernel, small_kernel
from kalmq.estimators.observation import miss_at
from kalmq.estimators.prediction import FULL_EFFORT, predict
from kalmq.estimators.work import Work, field_of, sensor_at


def scratch_size(n: int, fields: int) -> int:
    return 2 * n * n + n + (2 * n + 1) * max(n, fields)


@small_kernel
def _spread(w: Work) -> float:
    """γ = α √(n + κ). Each outer point weighs 1 / (2 γ²)."""
    return w.alpha * math.sqrt(w.n + w.kappa)


@kernel
def _place(w: Work, L: Floats, index: int, point: Floats) -> None:
    reach = -_spread(w) if index & 1 else _spread(w)
    for i in range(w.n):
        point[i] = w.x[i] + reach * L[i * w.n + index // 2]


@kernel
def _moments(w: Work, offsets: Floats, size: int, mean: Floats, covariance: Floats) -> None:
    """From the outer points' offsets dⱼ: mean = W Σ dⱼ; add W Σ dⱼ dⱼᵀ + (β − α²) mean meanᵀ."""
    weight = 0.5 / _spread(w) ** 2
    fill(mean, 0.0, size)
    for index in range(2 * w.n):
        offset = after(offsets, index * size)
        add_scaled(mean, weight, offset, size)
        for i in range(size):
            add_scaled(after(covariance, i * size), weight * offset[i], offset, size)
    for i in range(size):
        add_scaled(after(covariance, i * size), (w.beta - w.alpha**2) * mean[i], mean, size)


@kernel
def predict_unscented(w: Work, elapsed: float) -> None:
    """Carry each point along the model, and add the noise gathered along the central one. Sets `w.cross`."""
    n = w.n
    L, noise = w.for_points, after(w.for_points, n * n)
    centre, mean, offsets = after(noise, n * n), after(noise, n * n + n), after(noise, n * n + 2 * n)
    cholesky(w.P, L, n)
    copy(w.x, centre, n)
    fill(w.P, 0.0, n * n)
    predict(w, centre, w.P, elapsed, False, FULL_EFFORT)
    fill(w.cross, 0.0, n * n)
    for index in range(2 * n):
        point = after(offsets, index * n)
        _place(w, L, index, point)
        fill(noise, 0.0, n * n)
        predict(w, point, noise, elapsed, False, FULL_EFFORT)
        reach = -_spread(w) if index & 1 else _spread(w)
        for i in range(n):
            # A point may lie more than half a turn out, so wrap only what its offset changed by.
            before = reach * L[i * n + index // 2]
            point[i] = before + wrap(point[i] - centre[i] - before, w.periods[i])
        for i in range(n):
            add_scaled(after(w.cross, i * n), 0.5 * L[i * n + index // 2] / reach, point, n)
    _moments(w, offsets, n, mean, w.P)
    for i in range(n):
        w.x[i] = centre[i] + mean[i]
    wrap_all(w.x, w.periods, n)


@kernel
def correct_unscented(w: Work) -> int:
    """After `observe`: the Kalman update for the line H = Pxzᵀ P⁻¹ that best fits the points.

    What the line leaves unexplained joins the noise, R + Pzz − H P Hᵀ, so gain and S are the UKF's.
    If a point lies where the sensor's expression has no value, the tangent at the mean serves instead.
    """
    n, m, sensor = w.n, w.m, sensor_at(w.sensor)
    L, point = w.for_points, after(w.for_points, 2 * n * n)
    mean, offsets = after(point, n), after(point, n + m)
    cholesky(w.P, L, n)
    for index in range(2 * n):
        offset = after(offsets, index * m)
        _place(w, L, index, point)
        miss_at(w, point, offset)
        for i in range(m):
            along = 0.0
            for j in range(n):
                along += w.H[i * n + j] * (point[j] - w.x[j])
            field = field_of(sensor, w.slot[i])
            tangent = 0.0 if field.curved else along
            offset[i] = tangent + wrap(w.r[i] - offset[i] - tangent, field.period)
            if not math.isfinite(offset[i]):
                return correct(w)
    _moments(w, offsets, m, mean, w.R)
    for i in range(m):
        w.r[i] = wrap(w.r[i] - mean[i], field_of(sensor, w.slot[i]).period)
        for j in range(n):
            w.H[i * n + j] = (offsets[2 * j * m + i] - offsets[(2 * j + 1) * m + i]) / (2 * _spread(w))
    for i in range(m):
        for k in range(m):
            for j in range(n):
                w.R[i * m + k] -= w.H[i * n + j] * w.H[k * n + j]
    for i in range(m):
        solve_upper(L, after(w.H, i * n), n)
    return correct(w)
