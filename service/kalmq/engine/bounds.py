"""A state's `range`."""

from kalmq.engine.memory.groups import Filter
from kalmq.estimators.groups import Belief, shifted
from kalmq.kernels.algebra import has
from kalmq.kernels.native import kernel


@kernel
def keep_within_bounds(f: Filter, belief: Belief) -> None:
    """Move to the most probable state on the bound, so that a trend which led past it is corrected too."""
    n, x, shift = belief.n, belief.x, f.estimator.motion.shift
    for sweep in range(2):
        for i in range(f.model.stated):
            inside = min(max(x[i], f.ranges[2 * i]), f.ranges[2 * i + 1])
            if has(f.bounded, i) and not belief.periods[i] and abs(inside - x[i]) > 0.0:
                if not sweep and belief.P[i * n + i] > 0.0:
                    scale = (inside - x[i]) / belief.P[i * n + i]
                    for j in range(n):
                        shift[j] = scale * belief.P[i * n + j]
                    shifted(belief, x, shift, x)
                x[i] = inside


@kernel
def wrap_into_ranges(f: Filter, belief: Belief) -> None:
    """For publishing. The filter itself keeps such states about zero."""
    for i in range(f.visible):
        period, low = belief.periods[i], f.ranges[2 * i]
        if has(f.bounded, i) and period:
            wrapped = low + (belief.x[i] - low) % period
            belief.x[i] = wrapped if wrapped < low + period else low
