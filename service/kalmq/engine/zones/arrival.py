"""When a device will enter a zone, if its states go on changing at their present rates.

Either kind of zone is reduced to one quantity that has to rise, whose slopes by the state are `zones.slopes`:
the margin of the comparison that turns last, or the distance along the way.
"""

import math

from kalmq.engine.memory.groups import Filter
from kalmq.engine.memory.zones import Zone
from kalmq.engine.zones.areas import way_into_area
from kalmq.engine.zones.conditions import combined, margin_of, slopes_of
from kalmq.estimators.groups import Belief
from kalmq.estimators.motion.linear import linearise, matrix_of
from kalmq.kernels.algebra import add_scaled, apply, copy, dot, fill, quadratic
from kalmq.kernels.maths import cos, divide, sin, sqrt, square
from kalmq.kernels.native import Floats, kernel, row

_ON_ITS_WAY = 1.28
"""The rate of approach must be so many standard deviations above 0, which makes it 90% sure."""
_REACH = 1.96
"""In standard deviations: of the range, and of the heading within which a device counts as aiming for a
place."""
_LATEST = 100.0
"""An end of the range beyond so many times the expected time is left open."""
_WIDENING = 1.5
_HALVINGS = 16


@kernel
def find_rates(f: Filter, belief: Belief) -> None:
    """f, A and Q into `zones.rates`, per second also for a discrete model."""
    motion, rates, n = f.estimator.motion, f.zones.rates, belief.n
    linearise(motion, belief.x)
    copy(motion.dynamics, rates, n + 2 * n * n)
    if f.step:
        for i in range(n):
            rates[i] -= belief.x[i]
            rates[n + i * n + i] -= 1.0
        for i in range(n + 2 * n * n):
            rates[i] *= 1e9 / f.step


@kernel
def write_arrival(f: Filter, zone: Zone, belief: Belief, out: Floats) -> None:
    """After `find_rates` and `depth_in`, from outside: the expected, earliest and latest time, if any."""
    zones, n = f.zones, belief.n
    seconds = _time_to_condition(f, zone, belief) if zone.margins else _time_to_area(f, zone, belief)
    if not seconds < math.inf:
        return
    rate = dot(zones.slopes, zones.rates, n)
    if not rate > _ON_ITS_WAY * _rate_std(f, belief):
        return
    _find_growth(f, belief, rate)
    late = seconds
    while late < _LATEST * seconds and _is_possible(zones.growth, seconds, late):
        late *= _WIDENING
    out[0] = seconds
    out[1] = 0.0 if _is_possible(zones.growth, seconds, 0.0) else _last_possible(zones.growth, seconds, 0.0)
    out[2] = _last_possible(zones.growth, seconds, late) if late < _LATEST * seconds else math.nan


@kernel
def _time_to_condition(f: Filter, zone: Zone, belief: Belief) -> float:
    """The first time at which a comparison turns and the whole condition then holds."""
    zones, n, soonest = f.zones, belief.n, math.inf
    for turning in range(zone.margins):
        rate = dot(slopes_of(zones, zone, turning, n), zones.rates, n)
        seconds = divide(-margin_of(zones, zone, turning), rate)
        if not 0.0 <= seconds < soonest:
            continue
        for index in range(zone.margins):
            change = seconds * dot(slopes_of(zones, zone, index, n), zones.rates, n)
            zones.trial[index] = rate if index == turning else margin_of(zones, zone, index) + change
        if combined(zones, zone, zones.trial) > 0.0:
            soonest = seconds
            fill(zones.slopes, 0.0, n)
            add_scaled(zones.slopes, math.copysign(1.0, rate), slopes_of(zones, zone, turning, n), n)
    return soonest


@kernel
def _time_to_area(f: Filter, zone: Zone, belief: Belief) -> float:
    """Straight on; or failing that, turned towards the centre as far as the heading is uncertain."""
    zones, view = f.zones, f.zones.view
    vx, vy = view.east * zones.rates[zones.across], view.north * zones.rates[zones.up]
    if vx == 0.0 and vy == 0.0:
        return math.inf
    seconds, towards = way_into_area(view, zone, vx, vy), -view.x * vx - view.y * vy
    if not seconds < math.inf and towards > 0.0:
        _point(f, -vy, vx)
        doubt = divide(_REACH * _rate_std(f, belief), vx * vx + vy * vy)
        turn = min(max(math.atan2(vy * view.x - vx * view.y, towards), -doubt), doubt)
        seconds = way_into_area(view, zone, vx * cos(turn) - vy * sin(turn), vx * sin(turn) + vy * cos(turn))
    _point(f, vx, vy)
    return seconds


@kernel
def _point(f: Filter, dx: float, dy: float) -> None:
    """Make the quantity the distance along a direction on the plane."""
    zones = f.zones
    fill(zones.slopes, 0.0, f.model.n)
    zones.slopes[zones.across], zones.slopes[zones.up] = dx * zones.view.east, dy * zones.view.north


@kernel
def _rate_std(f: Filter, belief: Belief) -> float:
    """Of the quantity. It leaves the slopes of its rate in `zones.drift`."""
    zones, n = f.zones, belief.n
    fill(zones.drift, 0.0, n)
    for i in range(n):
        add_scaled(zones.drift, zones.slopes[i], row(matrix_of(zones.rates, 0, n), i, n), n)
    return sqrt(max(quadratic(belief.P, zones.drift, n), 0.0))


@kernel
def _find_growth(f: Filter, belief: Belief, rate: float) -> None:
    """The quantity's variance over its squared rate, as the coefficients of a cubic in the time."""
    zones, n, growth = f.zones, belief.n, f.zones.growth
    Q, product = matrix_of(zones.rates, 1, n), f.estimator.motion.shift
    apply(belief.P, zones.slopes, product, n)
    growth[0], growth[1] = dot(product, zones.slopes, n), 2.0 * dot(product, zones.drift, n)
    apply(Q, zones.slopes, product, n)
    growth[1] += dot(product, zones.slopes, n)
    growth[2] = quadratic(belief.P, zones.drift, n) + dot(product, zones.drift, n)
    growth[3] = quadratic(Q, zones.drift, n) / 3.0
    for power in range(4):
        growth[power] = divide(growth[power], rate * rate)


@kernel
def _is_possible(growth: Floats, expected: float, time: float) -> bool:
    """Whether the border lies within the quantity's 95% band at that time."""
    variance = growth[0] + time * (growth[1] + time * (growth[2] + time * growth[3]))
    return square(time - expected) <= square(_REACH) * variance


@kernel
def _last_possible(growth: Floats, expected: float, impossible: float) -> float:
    possible = expected
    for _ in range(_HALVINGS):
        middle = 0.5 * (possible + impossible)
        if _is_possible(growth, expected, middle):
            possible = middle
        else:
            impossible = middle
    return possible
