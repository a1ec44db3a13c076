"""What is told of the zones: their part of an estimate, and a `Change` for each side that is new.

What was told is never taken back. If a late reading undoes a change, the opposite change follows.
"""

import math

from kalmq.engine.batch import EARLIEST, ETA, LATEST, PROBABILITY, SIDE, ZONE_NUMBERS
from kalmq.engine.memory.groups import Filter, Fleet
from kalmq.engine.memory.records import Device, Entry
from kalmq.engine.memory.zones import INSIDE, NO_ZONE, OUTSIDE, UNDECIDED
from kalmq.engine.zones.arrival import find_rates, write_arrival
from kalmq.engine.zones.conditions import evaluate_margins
from kalmq.engine.zones.standing import depth_in, probability_in
from kalmq.estimators.groups import Belief
from kalmq.kernels.algebra import fill
from kalmq.kernels.maths import rint
from kalmq.kernels.native import Floats, kernel, part, row, small_kernel


@kernel
def write_zones(f: Filter, belief: Belief, entry: Entry, out: Floats) -> None:
    """A row of `ZONE_NUMBERS` for each zone."""
    evaluate_margins(f.zones, f.model, belief)
    find_rates(f, belief)
    fill(out, math.nan, ZONE_NUMBERS * f.zones.count)
    for index in range(f.zones.count):
        zone, side, own = (
            f.zones.each[index],
            f.shape.presences[entry][index].side,
            row(out, index, ZONE_NUMBERS),
        )
        depth = depth_in(f, zone, belief)
        own[SIDE], own[PROBABILITY] = float(side), rint(1e4 * probability_in(f, zone, belief, depth)) / 1e4
        if side == INSIDE or zone.first_of_group != NO_ZONE:
            continue
        if depth > 0.0:
            own[ETA] = own[EARLIEST] = 0.0
        else:
            write_arrival(f, zone, belief, part(own, ETA, 3))
        for place in range(ETA, LATEST + 1):
            own[place] = rint(1e3 * own[place]) / 1e3


@kernel
def write_absence(f: Filter, out: Floats) -> None:
    fill(out, math.nan, ZONE_NUMBERS * f.zones.count)
    for index in range(f.zones.count):
        out[ZONE_NUMBERS * index + SIDE], out[ZONE_NUMBERS * index + PROBABILITY] = float(OUTSIDE), 0.0


@small_kernel
def has_room(f: Filter, fleet: Fleet) -> bool:
    """For one more reading, which can end an absence and so leave and enter each zone."""
    return fleet.changed + 2 * f.zones.count <= fleet.most_changes


@kernel
def tell_changes(f: Filter, fleet: Fleet, device: Device, entry: Entry, written: Floats, cause: int) -> None:
    """After `write_zones` for the newest entry. The zones that are left come first."""
    for side in range(OUTSIDE, INSIDE + 1):
        for index in range(f.zones.count):
            presence = f.shape.presences[entry][index]
            if presence.side == side and f.shape.told[device][index] != side:
                is_news = presence.time >= device.changed_at and not presence.crossing
                time = presence.time if is_news else max(entry.time, device.changed_at)
                _tell(f, fleet, device, index, side, time, written[ZONE_NUMBERS * index + PROBABILITY], cause)


@kernel
def tell_absence(f: Filter, fleet: Fleet, device: Device, last_heard: int, cause: int) -> None:
    device.absent = True
    for index in range(f.zones.count):
        if f.shape.told[device][index] != OUTSIDE:
            time = max(last_heard + f.zones.absent_after, device.changed_at)
            _tell(f, fleet, device, index, OUTSIDE, time, 0.0, cause)


@kernel
def _tell(
    f: Filter, fleet: Fleet, device: Device, zone: int, side: int, time: int, probability: float, cause: int
) -> None:
    """The side on which a device is first found is no change."""
    before, f.shape.told[device][zone] = f.shape.told[device][zone], side
    fleet.occupants[zone] += int(side == INSIDE) - int(before == INSIDE)
    if before != UNDECIDED:
        device.changes, device.changed_at = device.changes + 1, time
        change = fleet.changes[fleet.changed]
        change.row, change.zone, change.entered = cause, zone, side == INSIDE
        change.time, change.seq, change.probability = time, device.changes, probability
        fleet.changed += 1


@kernel
def count_occupant(f: Filter, fleet: Fleet, device: Device, step: int) -> None:
    """For a device that is restored (+1) or removed (−1)."""
    for index in range(f.zones.count):
        fleet.occupants[index] += step if f.shape.told[device][index] == INSIDE else 0
