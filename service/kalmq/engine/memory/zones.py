"""The structures that `kalmq.engine.zones` works on."""

from kalmq.engine.batch import NO_TIME
from kalmq.kernels.native import Array, Floats, Ints, Small, Structure, sized

UNDECIDED, OUTSIDE, INSIDE = range(3)
"""Sides of a zone."""
NO_ZONE = -1
FAR = 5.0
"""So many standard deviations from a border, a probability is 0 or 1 to the digits that are published."""
DRAWS = 512


class Presence(Structure):
    """Where a device is with respect to one zone, as of one entry."""

    time: int = NO_TIME
    """When it came to this side, or while it is `crossing`, when that began."""
    side: Small
    crossing: Small
    """It has been clearly on another side, but not yet for as long as the zone asks."""


class Change(Structure):
    """A device has entered or left a zone."""

    row: int
    """Of the request, which names the device."""
    zone: int
    entered: int
    time: int
    seq: int
    probability: float


class Zone(Structure):
    """A condition if it has `margins`, a polygon if it has a `count` of corners, and otherwise a circle."""

    certainty: float
    clear_depth: float
    """The standard deviations beyond a straight border that give this certainty."""
    leaving_depth: float
    duration: int
    first_of_group: int
    next_of_group: int
    centre: int
    """The first of the model's constants that hold its x and y, and for a circle the radius."""
    count: int
    corners: Floats
    """Pairs of x and y from the centre, anticlockwise."""
    half_width: float
    half_height: float
    margins: int
    first_margin: int
    steps: int
    program: Ints
    """See `kalmq.models.equations.Condition`."""


class View(Structure):
    """An estimate as seen from the centre of an area, in metres."""

    east: float
    north: float
    """The metres in a unit of each state."""
    x: float
    y: float
    xx: float
    yx: float
    yy: float
    """The Cholesky factor of its covariance."""
    radius: float
    """Of the circle, or of one around the polygon."""
    start_x: float
    start_y: float
    side_x: float
    side_y: float


class Zones(Structure):
    """All of a filter's, and their scratch."""

    count: int
    each: Array[Zone]
    absent_after: int
    across: int
    up: int
    """The states that areas lie in."""
    geographic: int
    part: int
    """Of the compiled model, which gives the margins of all conditions and then their slopes."""
    margins: int
    widest: int
    """The most margins of one zone."""
    draws: Floats
    """`DRAWS` rows of `widest` standard Gaussian numbers."""
    view: View
    evaluated: Floats = sized("evaluated")
    stds: Floats = sized("widest")
    depths: Floats = sized("widest")
    trial: Floats = sized("widest")
    stack: Floats = sized("widest")
    correlations: Floats = sized("widest widest")
    factor: Floats = sized("widest widest")
    rates: Floats = sized("flow")
    slopes: Floats = sized("n")
    drift: Floats = sized("n")
    growth: Floats = sized("4")
