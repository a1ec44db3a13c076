"""How an estimate stands to one zone, of whichever kind. `evaluate_margins` must have been called."""

from kalmq.engine.memory.groups import Filter
from kalmq.engine.memory.zones import FAR, Zone
from kalmq.engine.zones.areas import depth_in_area, look_at, probability_of_area
from kalmq.engine.zones.conditions import depth_in_condition, probability_of_condition
from kalmq.estimators.groups import Belief
from kalmq.kernels.native import kernel


@kernel
def depth_in(f: Filter, zone: Zone, belief: Belief) -> float:
    """How many standard deviations the estimate lies inside, or if negative outside."""
    if zone.margins:
        return depth_in_condition(f.zones, zone, belief)
    return depth_in_area(look_at(f.zones, zone, f.model.constants, belief), zone)


@kernel
def probability_in(f: Filter, zone: Zone, belief: Belief, depth: float) -> float:
    """Right after `depth_in`."""
    if not abs(depth) < FAR:
        return 1.0 if depth > 0.0 else 0.0
    if zone.margins:
        return probability_of_condition(f.zones, zone, belief, depth)
    return probability_of_area(f.zones.view, zone, depth > 0.0)
