"""Trends that are meant over a given time: the slope of a straight line through a level's recent estimates.

A Kalman filter would weigh each change of the level by the noise that it has learnt at that moment, and take
a sudden one for a jump. A tank that is drawn from twice a day would then have no trend. So the filter itself
keeps such a trend at 0, and the slope takes its place in what is published and forecast.
"""

from kalmq.engine.batch import NO_TIME
from kalmq.engine.memory.groups import Filter, TrendRule
from kalmq.engine.memory.records import Entry, Line
from kalmq.estimators.groups import UNKNOWN_STD, Belief
from kalmq.kernels.algebra import isolate, wrap
from kalmq.kernels.maths import divide, exp, sqrt, square
from kalmq.kernels.native import kernel, small_kernel

_SLOPE_DOUBT = 1.2
"""For a level that wanders at random, a slope's variance is this times the scatter about the line over the
variance of the times."""
_REFILL = 6.0
"""A level that is off the line by so many times its scatter, against the trend, has been refilled."""


@kernel
def extend_lines(f: Filter, belief: Belief, before: Entry, entry: Entry, counts: bool) -> None:
    """Give an entry the lines of the one before, with the belief added if it `counts`."""
    for index in range(f.trend_count):
        rule, old, line = f.trends[index], f.shape.lines[before][index], f.shape.lines[entry][index]
        line.time, line.level, line.weight, line.refilling = old.time, old.level, old.weight, old.refilling
        line.age, line.above, line.variance = old.age, old.above, old.variance
        line.tt, line.ty, line.yy = old.tt, old.ty, old.yy
        if counts and entry.time > line.time:
            level, line.variance = belief.x[rule.level], belief.P[rule.level * (belief.n + 1)]
            if line.time != NO_TIME:
                change = wrap(level - line.level, belief.periods[rule.level])
                _add(line, rule, (entry.time - line.time) / 1e9, change)
            line.time, line.level = entry.time, level


@kernel
def _add(line: Line, rule: TrendRule, seconds: float, change: float) -> None:
    """Weighted least squares. Each moment counts alike, and fades by a factor of e in half of `over`."""
    line.age += seconds
    line.above += change
    line.refilling = _is_refill(line, rule, change)
    if line.refilling:
        line.above = _slope(line) * line.age
    kept = exp(divide(-2.0 * seconds, rule.over))
    line.weight = kept * line.weight + 1.0 - kept
    share = divide(1.0 - kept, line.weight) if line.weight > 0.0 else 1.0
    line.tt = (1.0 - share) * (line.tt + share * line.age * line.age)
    line.ty = (1.0 - share) * (line.ty + share * line.age * line.above)
    line.yy = (1.0 - share) * (line.yy + share * line.above * line.above)
    line.age *= 1.0 - share
    line.above *= 1.0 - share


@kernel
def _is_refill(line: Line, rule: TrendRule, change: float) -> bool:
    """Such a change moves the line and leaves its slope. It lasts until the level stops changing."""
    if line.refilling:
        return square(change) > line.variance
    slope = _slope(line)
    is_established = line.weight > 0.4 and square(slope) > _slope_variance(line)
    off = line.above - slope * line.age
    is_far = abs(off) > max(_REFILL * sqrt(_scatter(line)), 0.25 * abs(slope) * rule.over)
    return is_established and is_far and off * slope < 0.0


@small_kernel
def _slope(line: Line) -> float:
    return line.ty / line.tt if line.tt > 0.0 else 0.0


@small_kernel
def _scatter(line: Line) -> float:
    """The variance of the level about the line."""
    return max(line.yy - _slope(line) * line.ty, 0.0) + line.variance


@small_kernel
def _slope_variance(line: Line) -> float:
    unknown = square(UNKNOWN_STD)
    return min(_SLOPE_DOUBT * _scatter(line) / line.tt, unknown) if line.tt > 0.0 else unknown


@kernel
def show_trends(f: Filter, entry: Entry, belief: Belief) -> None:
    for index in range(f.trend_count):
        line, trend = f.shape.lines[entry][index], f.trends[index].trend
        belief.x[trend] = _slope(line)
        isolate(belief.P, trend, _slope_variance(line), belief.n)


@kernel
def hide_trends(f: Filter, belief: Belief) -> None:
    """A recovery, or a state from before the configuration changed, may have given the filter one."""
    for index in range(f.trend_count):
        belief.x[f.trends[index].trend] = 0.0
        isolate(belief.P, f.trends[index].trend, 0.0, belief.n)
