"""A state's `range`."""

from kalmq.engine.memory.groups import Filter
from kalmq.estimators.groups import Belief
from kalmq.kernels.algebra import add_scaled, has, wrap_all
from kalmq.kernels.native import kernel, row


@kernel
def keep_within_bounds(f: Filter, belief: Belief) -> None:
    """Move to the most probable state on the bound, so that a trend which led past it is corrected too."""
    n, x = belief.n, belief.x
    for sweep in range(2):
        for i in range(f.visible):
            inside = min(max(x[i], f.ranges[2 * i]), f.ranges[2 * i + 1])
            if has(f.bounded, i) and not belief.periods[i] and abs(inside - x[i]) > 0.0:
                if not sweep and belief.P[i * n + i] > 0.0:
                    add_scaled(x, (inside - x[i]) / belief.P[i * n + i], row(belief.P, i, n), n)
                    wrap_all(x, belief.periods, n)
                x[i] = inside


@kernel
def wrap_into_ranges(f: Filter, belief: Belief) -> None:
    """For publishing. The filter itself keeps such states about zero."""
    for i in range(f.visible):
        period, low = belief.periods[i], f.ranges[2 * i]
        if has(f.bounded, i) and period:
            wrapped = low + (belief.x[i] - low) % period
            belief.x[i] = wrapped if wrapped < low + period else low
