"""The unscented Kalman filter, with van der Merwe's scaled sigma points x ± γ Lⱼ, where L Lᵀ = P.

Every point is handled as its wrapped difference from the central one, so the mean of angles on both
sides of ±π lies between them on the circle. Unlike an average of unit vectors, this also holds under
the negative central weight of a small α.
"""

import math

from kalmq.estimators.groups import Belief, Motion, Reading, Update
from kalmq.estimators.interface import PASS, Algorithm
from kalmq.estimators.motion.prediction import FULL_EFFORT, cross_along_tangent, predict
from kalmq.estimators.observation import USABLE, field_of, miss_at
from kalmq.estimators.workspace import Workspace
from kalmq.kernels.algebra import add_scaled, cholesky, copy, fill, has, solve_upper, wrap, wrap_all
from kalmq.kernels.maths import exp, sqrt, square
from kalmq.kernels.native import Floats, Structure, kernel, row, sized

_LOST = 0.2
"""An angle whose standard deviation is more than this share of a turn, 72°, is lost."""


class Points(Structure):
    motion: Motion
    spread: float
    """γ = α √(n + κ). Each outer point weighs 1 / (2 γ²)."""
    excess: float
    """β − α²."""
    steering: int
    """The angles that other states' motion depends on."""
    turned: Floats = sized("3 n")
    L: Floats = sized("n n")
    noise: Floats = sized("n n")
    point: Floats = sized("n")
    mean: Floats = sized("most")
    offsets: Floats = sized("2 n most")


def unscented(space: Workspace) -> Algorithm:
    given, n = space.spec.config.sigma_points, space.size
    spread, excess = given.alpha * math.sqrt(n + given.kappa), given.beta - given.alpha**2
    points = Points({"n": n, "most": max(n, space.fields)}, motion=space.motion, spread=spread, excess=excess)
    periods, structure = space.spec.equations.dynamics.periods, space.structure
    steering = {driver for state, driver in structure.links if state != driver and periods[driver]}
    points.steering = sum(1 << index for index in steering) & ~structure.place
    return Algorithm(points, {"predict": _predict, "forecast": _predict, "smooth": _predict, "score": _score})


@kernel
def _place(s: Points, belief: Belief, index: int, point: Floats) -> None:
    """The outer point with this index. They come in pairs, one on either side along each column of L."""
    reach = -s.spread if index & 1 else s.spread
    for i in range(belief.n):
        point[i] = belief.x[i] + reach * s.L[i * belief.n + index // 2]


@kernel
def _moments(s: Points, size: int, covariance: Floats) -> None:
    """From the outer points' offsets dⱼ: mean = W Σ dⱼ; add W Σ dⱼ dⱼᵀ + (β − α²) mean meanᵀ."""
    weight, mean = 0.5 / square(s.spread), s.mean
    fill(mean, 0.0, size)
    for index in range(2 * s.motion.n):
        offset = row(s.offsets, index, size)
        add_scaled(mean, weight, offset, size)
        for i in range(size):
            add_scaled(row(covariance, i, size), weight * offset[i], offset, size)
    for i in range(size):
        add_scaled(row(covariance, i, size), s.excess * mean[i], mean, size)


@kernel
def _predict_lost(s: Points, belief: Belief, elapsed: float, angle: int) -> None:
    """For an angle so uncertain that its points would go round the circle and mean nothing.

    Four quarter turns give the mean and spread of what follows from its sine and cosine. The angle is wrong
    in the same way from step to step, so standard deviations add up, not variances.
    """
    n, motion, x, P = belief.n, s.motion, belief.x, belief.P
    period = belief.periods[angle]
    # No angle is less certain than one spread evenly over the turn, with the variance period² / 12.
    excess = sqrt(max(P[angle * n + angle] * 12.0 / square(period), 1.0))
    for i in range(n):
        P[angle * n + i] /= excess
        P[i * n + angle] /= excess
    # The mean of the cosine of the angle's error: the share of the predicted motion that holds on average.
    kept = exp(-0.5 * P[angle * n + angle] * square(math.tau / period))
    for turn in range(3):
        point = row(s.turned, turn, n)
        copy(x, point, n)
        point[angle] += (turn + 1) * period / 4
        fill(s.noise, 0.0, n * n)
        predict(motion, point, s.noise, elapsed, False, FULL_EFFORT)
    copy(P, s.L, n * n)
    predict(motion, x, P, elapsed, True, FULL_EFFORT)
    for i in range(n):
        if i == angle:
            continue
        mean = squares = 0.0
        # The fourth quarter turn is x itself, whose offset is zero.
        for turn in range(3):
            offset = wrap(s.turned[turn * n + i] - x[i], belief.periods[i])
            mean, squares = mean + offset / 4, squares + square(offset) / 4
        before, spread = sqrt(s.L[i * n + i]), (1.0 - square(kept)) * sqrt(max(squares - square(mean), 0.0))
        x[i] += (1.0 - kept) * mean
        if spread:
            P[i * n + i] = max(P[i * n + i], square(before + spread))
    cross_along_tangent(motion, s.L)
    wrap_all(x, belief.periods, n)


@kernel
def _predict(s: Points, belief: Belief, elapsed: float) -> int:
    """Carry each point along the model, and add the noise gathered along the central one."""
    n, motion, L, centre = belief.n, s.motion, s.L, s.point
    if motion.model.linear or belief.vague:
        return PASS
    for i in range(n):
        if has(s.steering, i) and belief.P[i * n + i] > square(_LOST * belief.periods[i]):
            _predict_lost(s, belief, elapsed, i)
            return USABLE
    cholesky(belief.P, L, n)
    copy(belief.x, centre, n)
    fill(belief.P, 0.0, n * n)
    predict(motion, centre, belief.P, elapsed, False, FULL_EFFORT)
    fill(motion.cross, 0.0, n * n)
    for index in range(2 * n):
        point = row(s.offsets, index, n)
        _place(s, belief, index, point)
        fill(s.noise, 0.0, n * n)
        predict(motion, point, s.noise, elapsed, False, FULL_EFFORT)
        reach = -s.spread if index & 1 else s.spread
        for i in range(n):
            # A point may lie more than half a turn out, so wrap only what its offset changed by.
            before = reach * L[i * n + index // 2]
            point[i] = before + wrap(point[i] - centre[i] - before, belief.periods[i])
        for i in range(n):
            add_scaled(row(motion.cross, i, n), 0.5 * L[i * n + index // 2] / reach, point, n)
    _moments(s, n, belief.P)
    for i in range(n):
        belief.x[i] = centre[i] + s.mean[i]
    wrap_all(belief.x, belief.periods, n)
    return USABLE


@kernel
def _score(s: Points, belief: Belief, reading: Reading, update: Update) -> int:
    """Hand the Kalman update the line H = Pxzᵀ P⁻¹ that best fits the points.

    What the line leaves unexplained joins the noise, R + Pzz − H P Hᵀ, so gain and S are the UKF's.
    If a point lies where the sensor's expression has no value, the tangent at the mean serves instead.
    """
    n, m, r, H, offsets = belief.n, reading.m, reading.r, reading.H, s.offsets
    if not reading.sensor.curved:
        return PASS
    cholesky(belief.P, s.L, n)
    for index in range(2 * n):
        offset = row(offsets, index, m)
        _place(s, belief, index, s.point)
        miss_at(reading, s.point, offset)
        for i in range(m):
            field, tangent = field_of(reading, i), 0.0
            if not field.curved:
                # A linear angle may be more than half a turn out. Only what the line does not explain wraps.
                for j in range(n):
                    tangent += H[i * n + j] * (s.point[j] - belief.x[j])
            offset[i] = tangent + wrap(r[i] - offset[i] - tangent, field.period)
            if not math.isfinite(offset[i]):
                return PASS
    _moments(s, m, reading.R)
    for i in range(m):
        r[i] = wrap(r[i] - s.mean[i], field_of(reading, i).period)
        for j in range(n):
            H[i * n + j] = (offsets[2 * j * m + i] - offsets[(2 * j + 1) * m + i]) / (2 * s.spread)
    for i in range(m):
        for k in range(m):
            for j in range(n):
                reading.R[i * m + k] -= H[i * n + j] * H[k * n + j]
    for i in range(m):
        solve_upper(s.L, row(H, i, n), n)
    return PASS
