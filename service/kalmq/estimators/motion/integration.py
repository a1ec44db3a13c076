"""dx/dt = f(x, u), dP/dt = A P + P Aᵀ + Q and dF/dt = A F, by Dormand and Prince's embedded 5(4) pair."""

import math

from kalmq.estimators.groups import Motion
from kalmq.estimators.motion.linear import linearise, matrix_of
from kalmq.kernels.algebra import copy, multiply
from kalmq.kernels.maths import power, sqrt
from kalmq.kernels.native import Floats, constant_array, kernel, row, small_kernel

_TOLERANCE = 1e-8
_IN_ONE_STEP = 50.0
"""A step over the whole gap may err this much more, since no errors add up."""
_SPARE_STEPS = 50
_STEPS_A_SECOND = 2000
_SHORTEST_STEP = 1e-8
"""A gap gets the spare steps and so many for each of its seconds, and none shorter than this. So one absurd
input, such as a turn rate of 10⁹, does not make every later reading dear."""

_WEIGHTS = constant_array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = constant_array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


@small_kernel
def _slope_of_size(motion: Motion, y: Floats, out: Floats, n: int) -> None:
    """dx/dt and dP/dt. Only the entries of A that can be other than zero are visited."""
    links, dynamics, P, dP = motion.model.links, motion.dynamics, matrix_of(y, 0, n), matrix_of(out, 0, n)
    copy(dynamics, out, n)
    copy(matrix_of(dynamics, 1, n), dP, n * n)
    for link in range(motion.model.link_count):
        i, k = links[2 * link], links[2 * link + 1]
        a = dynamics[n + i * n + k]
        for j in range(n):
            term = a * P[k * n + j]
            dP[i * n + j] += term
            dP[j * n + i] += term


@kernel
def _slope(motion: Motion, y: Floats, out: Floats, track: bool) -> None:
    """The time derivative of y = (x, P, F)."""
    n = motion.n
    linearise(motion, y)
    # Given a constant size, the compiler unrolls the loops, which is much of their cost.
    if n == 3:
        _slope_of_size(motion, y, out, 3)
    elif n == 4:
        _slope_of_size(motion, y, out, 4)
    elif n == 5:
        _slope_of_size(motion, y, out, 5)
    else:
        _slope_of_size(motion, y, out, n)
    if track:
        multiply(matrix_of(motion.dynamics, 0, n), matrix_of(y, 1, n), matrix_of(out, 1, n), n)


@small_kernel
def _stage(stage: int, y: Floats, slopes: Floats, size: int, h: float, trial: Floats) -> None:
    """trial = y + h Σ weight × slope."""
    for i in range(size):
        total = 0.0
        for earlier in range(stage + 1):
            total += _WEIGHTS[6 * stage + earlier] * slopes[earlier * size + i]
        trial[i] = y[i] + h * total


@kernel
def _error(n: int, y: Floats, trial: Floats, slopes: Floats, size: int, h: float) -> float:
    """The largest error in a mean or a variance, as a multiple of what is tolerated.

    Each state is judged on its own scale, so neither units nor a far-away origin matter.
    """
    worst = 0.0
    for i in range(n):
        at = n + i * n + i
        in_mean = in_variance = 0.0
        for stage in range(7):
            in_mean += _ERROR[stage] * slopes[stage * size + i]
            in_variance += _ERROR[stage] * slopes[stage * size + at]
        if not math.isfinite(in_mean + in_variance):
            return math.inf
        std, moved = sqrt(abs(y[at])), abs(trial[i] - y[i])
        scale = moved + min(abs(y[i]), moved + std) + 1e-3 * std + 1e-7 * abs(y[i])
        if scale > 0.0:
            worst = max(worst, abs(h * in_mean) / scale)
        if y[at] > 0.0:
            worst = max(worst, abs(h * in_variance) / max(y[at], trial[at]))
        elif slopes[at] > 0.0:
            # The state is known exactly, so its scale is the noise of this step.
            worst = max(worst, abs(in_variance) / slopes[at])
    return worst / _TOLERANCE


@kernel
def integrate(motion: Motion, x: Floats, P: Floats, seconds: float, track: bool, attempts: int) -> float:
    """Predict x, P and, with `track`, `motion.F`. Returns the seconds left when the attempts ran out."""
    n = motion.n
    size = n + (2 if track else 1) * n * n
    y, trial, slopes = motion.flow, motion.trial, motion.slopes
    copy(x, y, n)
    copy(P, matrix_of(y, 0, n), n * n)
    copy(motion.F, matrix_of(y, 1, n), size - n - n * n)
    _slope(motion, y, slopes, track)
    left = h = seconds
    for _ in range(int(min(attempts, _SPARE_STEPS + seconds * _STEPS_A_SECOND))):
        motion.spent += 1
        # Written out, so that each stage is compiled with its own weights.
        _stage(0, y, slopes, size, h, trial)
        _slope(motion, trial, row(slopes, 1, size), track)
        _stage(1, y, slopes, size, h, trial)
        _slope(motion, trial, row(slopes, 2, size), track)
        _stage(2, y, slopes, size, h, trial)
        _slope(motion, trial, row(slopes, 3, size), track)
        _stage(3, y, slopes, size, h, trial)
        _slope(motion, trial, row(slopes, 4, size), track)
        _stage(4, y, slopes, size, h, trial)
        _slope(motion, trial, row(slopes, 5, size), track)
        _stage(5, y, slopes, size, h, trial)
        _slope(motion, trial, row(slopes, 6, size), track)
        error = _error(n, y, trial, slopes, size, h)
        if error <= (_IN_ONE_STEP if h == seconds else 1.0):
            y, trial = trial, y
            left -= h
            if left <= 0.0:
                break
            # The last slope of one step is the first of the next.
            copy(row(slopes, 6, size), slopes, size)
        # The error of a step goes with the fifth power of its length.
        h = min(left, h * min(5.0, max(0.1, 0.9 * power(error, -0.2))))
        if h < min(_SHORTEST_STEP, 1e-6 * left):
            break
    copy(y, x, n)
    copy(matrix_of(y, 0, n), P, n * n)
    copy(matrix_of(y, 1, n), motion.F, size - n - n * n)
    return left
