"""A state's `range`."""

from kalmq.engine.memory.groups import Filter
from kalmq.estimators.groups import Belief, shifted
from kalmq.kernels.algebra import has
from kalmq.kernels.native import kernel, small_kernel


@kernel
def keep_within_bounds(f: Filter, belief: Belief) -> None:
    """Move to the most probable state on the bound, so that a trend which led past it is corrected too."""
    n, x, shift = belief.n, belief.x, f.estimator.motion.shift
    for i in range(f.model.stated):
        inside = _clamped(f, belief, i)
        if abs(inside - x[i]) > 0.0:
            if belief.P[i * n + i] > 0.0:
                # This is the Kalman update for a reading of this state that has no noise.
                scale = (inside - x[i]) / belief.P[i * n + i]
                for j in range(n):
                    shift[j] = scale * belief.P[i * n + j]
                shifted(belief, x, shift, x)
            x[i] = inside
    # Moving one state may have taken an earlier one past its own bound.
    for i in range(f.model.stated):
        x[i] = _clamped(f, belief, i)


@small_kernel
def _clamped(f: Filter, belief: Belief, index: int) -> float:
    """The range of an angle says only how it is published."""
    if not has(f.bounded, index) or belief.periods[index]:
        return belief.x[index]
    return min(max(belief.x[index], f.ranges[2 * index]), f.ranges[2 * index + 1])


@kernel
def wrap_into_ranges(f: Filter, belief: Belief) -> None:
    """For publishing. The filter itself keeps such states about zero."""
    for i in range(f.visible):
        period, low = belief.periods[i], f.ranges[2 * i]
        if has(f.bounded, i) and period:
            wrapped = low + (belief.x[i] - low) % period
            belief.x[i] = wrapped if wrapped < low + period else low
