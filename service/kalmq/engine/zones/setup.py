"""From a filter's zones to the `Zones` that kernels read."""

from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from kalmq.config.zones import ZoneConfig
from kalmq.engine.batch import nanoseconds
from kalmq.engine.memory.zones import DRAWS, NO_ZONE, View, Zone, Zones
from kalmq.estimators.workspace import Workspace
from kalmq.models.equations import Area, Condition
from kalmq.models.zones import plane_of

_RELUCTANCE = 20
"""Leaving takes so many times less doubt than entering. A device may rest near a border for days, and each of
its readings is a chance to be wrong."""
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53)

_quantile = NormalDist().inv_cdf


def zones_of(space: Workspace) -> Zones:
    config, bound = space.spec.config, space.spec.equations.zones
    each = [_zone(*pair) for pair in zip(config.zones.values(), bound, strict=True)]
    margins, last_of_group = 0, dict[str, int]()
    for index, (zone, own) in enumerate(zip(each, config.zones.values(), strict=True)):
        zone.first_margin, margins = margins, margins + zone.margins
        if own.group in last_of_group:
            before = each[last_of_group[own.group]]
            zone.first_of_group, before.next_of_group = before.first_of_group, index
        elif own.group is not None:
            zone.first_of_group = index
        last_of_group |= {} if own.group is None else {own.group: index}
    widest, states = max((zone.margins for zone in each), default=0), list(config.model.states)
    across, up = (states.index(name) if name in states else 0 for name in plane_of(config))
    return Zones(
        space.sizes | {"widest": widest, "evaluated": margins * (1 + space.size)},
        count=len(each),
        each=each or [Zone()],
        absent_after=nanoseconds(config.absent_after or 0),
        across=across,
        up=up,
        geographic=config.model.geographic,
        part=space.model.opening_part + 1,
        margins=margins,
        widest=widest,
        draws=_draws(widest),
        view=View(),
    )


def _zone(config: ZoneConfig, bound: Area | Condition) -> Zone:
    zone = Zone(
        certainty=config.certainty,
        clear_depth=_quantile(config.certainty),
        leaving_depth=_quantile(1 - (1 - config.certainty) / _RELUCTANCE),
        duration=nanoseconds(config.duration),
        first_of_group=NO_ZONE,
        next_of_group=NO_ZONE,
    )
    if isinstance(bound, Condition):
        zone.attach(
            margins=len(bound.margins), program=np.array(bound.program, np.int64), steps=len(bound.program)
        )
    else:
        corners = np.array(bound.corners).reshape(-1, 2)
        zone.attach(centre=bound.centre, corners=corners, count=len(corners))
        zone.half_width, zone.half_height = corners.max(axis=0, initial=0)
    return zone


def _draws(dimensions: int) -> NDArray[np.float64]:
    """Points that fill a standard Gaussian far more evenly than random ones: a Kronecker sequence."""
    steps = np.array([1 / DRAWS, *np.sqrt(_PRIMES)])[:dimensions]
    shares = np.outer(np.arange(DRAWS) + 0.5, steps) % 1
    return np.reshape([*map(_quantile, shares.ravel().tolist())], shares.shape)
