"""Circles and polygons. Every kernel but the first works on the view that `look_at` leaves."""

import math

from kalmq.engine.memory.zones import FAR, View, Zone, Zones
from kalmq.estimators.groups import Belief
from kalmq.kernels.algebra import wrap
from kalmq.kernels.maths import cos, divide, exp, sin, sqrt, square
from kalmq.kernels.native import Floats, constant_array, kernel, small_kernel

_EQUATOR_DEGREE_M = 111_319.49
_ECCENTRICITY_SQUARED = 6.694380e-3
"""Both of WGS84."""
_LEAST_VARIANCE = 1e-18
_RAYS = 64
_DIRECTIONS = constant_array(
    [(math.cos(turn), math.sin(turn)) for turn in ((ray + 0.37) * math.tau / _RAYS for ray in range(_RAYS))]
)
"""Evenly spread, and turned a little so that none runs along a square's side or through its corner."""


@kernel
def look_at(zones: Zones, zone: Zone, constants: Floats, belief: Belief) -> View:
    """The estimate on a plane in metres, with the zone's centre as its origin."""
    view, across, up, n = zones.view, zones.across, zones.up, belief.n
    centre_up = constants[zone.centre + 1]
    view.east = view.north = 1.0
    if zones.geographic:
        latitude = math.radians(0.5 * (belief.x[up] + centre_up))
        bend = 1.0 - _ECCENTRICITY_SQUARED * square(sin(latitude))
        across_the_meridian = divide(_EQUATOR_DEGREE_M, sqrt(bend))
        view.east = across_the_meridian * cos(latitude)
        view.north = divide(across_the_meridian * (1.0 - _ECCENTRICITY_SQUARED), bend)
    view.x = view.east * wrap(belief.x[across] - constants[zone.centre], belief.periods[across])
    view.y = view.north * (belief.x[up] - centre_up)
    view.xx = sqrt(max(square(view.east) * belief.P[across * n + across], _LEAST_VARIANCE))
    view.yx = divide(view.east * view.north * belief.P[up * n + across], view.xx)
    view.yy = sqrt(max(square(view.north) * belief.P[up * n + up] - square(view.yx), _LEAST_VARIANCE))
    if zone.count:
        view.radius = sqrt(square(view.east * zone.half_width) + square(view.north * zone.half_height))
    else:
        view.radius = constants[zone.centre + 2]
    return view


@kernel
def depth_in_area(view: View, zone: Zone) -> float:
    """How many standard deviations the estimate lies inside, or if negative outside."""
    distance = sqrt(square(view.x) + square(view.y))
    widest = sqrt(square(view.xx) + square(view.yx) + square(view.yy))
    if distance - view.radius > FAR * widest:
        return -FAR
    if zone.count:
        return _depth_in_polygon(view, zone)
    if distance <= view.radius:
        return divide(view.radius - distance, widest)
    radial = divide(math.hypot(view.x * view.xx + view.y * view.yx, view.y * view.yy), distance)
    return divide(view.radius - distance, radial)


@kernel
def caution(view: View) -> float:
    """A factor on the depth that leaving takes: 1 for a sharp estimate, and up to 1.7 for a vague one.

    A sharp one can only be wrong across the nearest border. A vague one misses the zone in any direction.
    """
    std = sqrt(0.5 * (square(view.xx) + square(view.yx) + square(view.yy)))
    return 1.0 + divide(0.7 * std, std + view.radius)


@small_kernel
def _take_side(view: View, zone: Zone, index: int) -> None:
    """Put a side into the view: from the estimate to its start, and from there to its end."""
    start, end = 2 * index, 2 * (index + 1) if index + 1 < zone.count else 0
    view.start_x = view.east * zone.corners[start] - view.x
    view.start_y = view.north * zone.corners[start + 1] - view.y
    view.side_x = view.east * (zone.corners[end] - zone.corners[start])
    view.side_y = view.north * (zone.corners[end + 1] - zone.corners[start + 1])


@small_kernel
def _meets_side(view: View, dx: float, dy: float) -> float:
    """At which multiple of a direction from the estimate the side lies, or infinity."""
    facing = dx * view.side_y - dy * view.side_x
    along = divide(view.start_x * dy - view.start_y * dx, facing)
    distance = divide(view.start_x * view.side_y - view.start_y * view.side_x, facing)
    return distance if 0.0 <= along < 1.0 and distance >= 0.0 else math.inf


@small_kernel
def _is_way_in(view: View, dx: float, dy: float) -> bool:
    """The corners run anticlockwise, so the inside is to the left of each side."""
    return dx * view.side_y < dy * view.side_x


@kernel
def _depth_in_polygon(view: View, zone: Zone) -> float:
    nearest, inside = math.inf, False
    for index in range(zone.count):
        _take_side(view, zone, index)
        if _meets_side(view, _DIRECTIONS[0], _DIRECTIONS[1]) < math.inf:
            inside = not inside
        # The same side, in standard deviations.
        u, du = divide(view.start_x, view.xx), divide(view.side_x, view.xx)
        v, dv = divide(view.start_y - view.yx * u, view.yy), divide(view.side_y - view.yx * du, view.yy)
        share = min(max(divide(-u * du - v * dv, du * du + dv * dv), 0.0), 1.0)
        nearest = min(nearest, square(u + share * du) + square(v + share * dv))
    return sqrt(nearest) if inside else -sqrt(nearest)


@small_kernel
def _meets_circle(view: View, dx: float, dy: float, way: float) -> float:
    """At which multiple of a direction its line enters (`way` −1) or leaves (+1). NaN if it passes by."""
    length, towards = dx * dx + dy * dy, -view.x * dx - view.y * dy
    half_chord = sqrt(length * square(view.radius) - square(view.x * dy - view.y * dx))
    return divide(towards + way * half_chord, length)


@small_kernel
def _beyond(distance: float) -> float:
    """The share of a plane's Gaussian that lies further out than so many standard deviations."""
    return exp(-0.5 * square(max(distance, 0.0))) if distance < FAR else 0.0


@kernel
def probability_of_area(view: View, zone: Zone, inside: bool) -> float:
    """Exact along each of some rays from the estimate, and averaged over them."""
    total = float(_RAYS) if inside and zone.count else 0.0
    for index in range(max(zone.count, 1)):
        if zone.count:
            _take_side(view, zone, index)
        for ray in range(_RAYS):
            dx = view.xx * _DIRECTIONS[2 * ray]
            dy = view.yx * _DIRECTIONS[2 * ray] + view.yy * _DIRECTIONS[2 * ray + 1]
            if zone.count:
                share = _beyond(_meets_side(view, dx, dy))
                total += share if _is_way_in(view, dx, dy) else -share
            else:
                total += _beyond(_meets_circle(view, dx, dy, -1.0)) - _beyond(
                    _meets_circle(view, dx, dy, 1.0)
                )
    return min(max(total / _RAYS, 0.0), 1.0)


@kernel
def way_into_area(view: View, zone: Zone, dx: float, dy: float) -> float:
    """From outside: the multiple of a direction at which it enters, or infinity."""
    if not _meets_circle(view, dx, dy, 1.0) > 0.0:
        return math.inf
    if not zone.count:
        return max(_meets_circle(view, dx, dy, -1.0), 0.0)
    nearest = math.inf
    for index in range(zone.count):
        _take_side(view, zone, index)
        nearest = min(nearest, _meets_side(view, dx, dy))
    return nearest
