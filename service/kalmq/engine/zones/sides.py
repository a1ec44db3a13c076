"""Which side of each zone a device is on. That is kept with each entry, so a late reading revises it."""

from kalmq.engine.memory.groups import Filter
from kalmq.engine.memory.records import Entry
from kalmq.engine.memory.zones import INSIDE, NO_ZONE, OUTSIDE, UNDECIDED, Presence, Zone
from kalmq.engine.zones.areas import caution
from kalmq.engine.zones.conditions import evaluate_margins
from kalmq.engine.zones.standing import depth_in, probability_in
from kalmq.estimators.groups import Belief
from kalmq.kernels.native import Array, kernel, small_kernel


@small_kernel
def ends_absence(f: Filter, entry: Entry) -> bool:
    return (
        f.zones.absent_after > 0
        and bool(entry.earlier)
        and entry.time - entry.earlier.time > f.zones.absent_after
    )


@kernel
def carry_sides(f: Filter, before: Entry, entry: Entry) -> None:
    """Give an entry the sides of the one before, or after an absence none."""
    was_absent = ends_absence(f, entry)
    for index in range(f.zones.count):
        old, new = f.shape.presences[before][index], f.shape.presences[entry][index]
        new.side, new.crossing, new.time = old.side, old.crossing, old.time
        if was_absent:
            _settle(new, OUTSIDE, before.time + f.zones.absent_after)


@kernel
def judge_sides(f: Filter, entry: Entry, belief: Belief) -> None:
    """After `carry_sides`, by the belief as it is published."""
    presences = f.shape.presences[entry]
    evaluate_margins(f.zones, f.model, belief)
    for index in range(f.zones.count):
        zone = f.zones.each[index]
        if zone.first_of_group == NO_ZONE:
            _judge_alone(f, zone, presences[index], belief, entry.time)
        elif zone.first_of_group == index:
            _judge_group(f, index, presences, belief, entry.time)


@kernel
def _judge_alone(f: Filter, zone: Zone, presence: Presence, belief: Belief, time: int) -> None:
    """Leaving goes by the depth, as a vague estimate makes a small zone improbable wherever it lies."""
    depth = depth_in(f, zone, belief)
    side = INSIDE if depth > 0.0 else OUTSIDE
    if side == presence.side:
        presence.crossing = False
        return
    if side == INSIDE:
        is_clear = probability_in(f, zone, belief, depth) >= zone.certainty
    else:
        is_clear = -depth >= zone.leaving_depth * (1.0 if zone.margins else caution(f.zones.view))
    if is_clear and _has_lasted(zone, presence, time):
        _settle(presence, side, time)


@kernel
def _judge_group(f: Filter, first: int, presences: Array[Presence], belief: Belief, time: int) -> None:
    """The zone that the estimate is deepest in takes over, once the present one is clearly left."""
    best, best_depth, has_one, is_left = first, 0.0, False, False
    index = first
    while index != NO_ZONE:
        zone = f.zones.each[index]
        depth = depth_in(f, zone, belief)
        if index == first or depth > best_depth:
            best, best_depth = index, depth
        if presences[index].side == INSIDE:
            has_one, is_left = True, -depth >= zone.clear_depth
        index = zone.next_of_group
    zone = f.zones.each[best]
    is_clear = is_left if has_one else best_depth >= zone.clear_depth
    takes_over = is_clear and presences[best].side != INSIDE and _has_lasted(zone, presences[best], time)
    index = first
    while index != NO_ZONE:
        if takes_over:
            _settle(presences[index], INSIDE if index == best else OUTSIDE, time)
        elif index != best:
            presences[index].crossing = False
        index = f.zones.each[index].next_of_group


@small_kernel
def _has_lasted(zone: Zone, presence: Presence, time: int) -> bool:
    """For an estimate that is clearly on another side. The first such begins a crossing."""
    if not presence.crossing:
        presence.crossing, presence.time = True, time
    return presence.side == UNDECIDED or time - presence.time >= zone.duration


@small_kernel
def _settle(presence: Presence, side: int, time: int) -> None:
    presence.side, presence.crossing, presence.time = side, False, time
