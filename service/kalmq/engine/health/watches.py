"""From a filter's configuration to how each of its fields is judged."""

import math
from collections import defaultdict

from kalmq.engine.memory.vitals import Watch
from kalmq.estimators.prior import prior_of
from kalmq.estimators.workspace import Workspace
from kalmq.models.scope import mask_of
from kalmq.models.structure import mask_where, members

_SIBLING_DRIFT = 0.6
"""The least drift between siblings, in standard deviations of the widest prior of their biases."""


def watches_of(space: Workspace, biases: int, shared: list[int]) -> list[Watch]:
    """By sensor and field. `shared` has for each sensor the states that others measure."""
    watches = [Watch() for _ in range(len(space.sensors) * space.fields)]
    stds = prior_of(space, None).covariance.diagonal() ** 0.5
    siblings: dict[int, list[Watch]] = defaultdict(list)
    slots: dict[int, list[int]] = defaultdict(list)
    for index, sensor in enumerate(space.sensors):
        for position in range(sensor.measuring):
            slot, field = index * space.fields + position, sensor.held["fields"][position]
            watch = watches[slot] = _watch(space, index, position)
            own_biases = list(members(field.direct & biases & ~shared[index]))
            watch.least_drift = max((stds[state] for state in own_biases), default=0.0)
            quantity = field.direct & shared[index]
            is_comparable = space.is_plain(index, position) and not field.direct & space.structure.place
            if watch.judged and is_comparable and quantity.bit_count() == 1:
                siblings[quantity].append(watch)
                slots[quantity].append(slot)
            # The bias of a range wanders with the errors of the place, so it says little of its sensor.
            if own_biases and watch.judged and not watch.takes_turns:
                watch.state, watch.least_drift = own_biases[0], stds[own_biases[0]]
    for quantity, ring in siblings.items():
        if len(ring) > 1:
            least = _SIBLING_DRIFT * max(watch.least_drift for watch in ring)
            for place, watch in enumerate(ring):
                watch.state, watch.least_drift = quantity.bit_length() - 1, least
                watch.before, watch.after = (
                    slots[quantity][place - 1],
                    slots[quantity][(place + 1) % len(ring)],
                )
    return watches


def _watch(space: Workspace, sensor: int, position: int) -> Watch:
    spec, place = space.spec, space.structure.place
    field, equations = (
        space.sensors[sensor].held["fields"][position],
        spec.equations.sensors[sensor].measuring[position],
    )
    is_fix = (field.direct & place).bit_count() == 1
    is_speed_of_fix = space.sensors[sensor].direct & place and not field.direct & place
    is_total = field.direct & mask_where(state.total for state in spec.config.model.states.values())
    reports_regularly = spec.sensors[sensor].config.reports != "on_change"
    lowest, highest = -math.inf, math.inf
    if field.direct.bit_count() == 1 and not field.period:
        lowest, highest = spec.equations.dynamics.ranges[field.direct.bit_length() - 1]
    return Watch(
        judged=equations.config.assumes is None and not is_speed_of_fix,
        may_stick=bool(spec.config.health.stuck_after and reports_regularly and not is_total),
        is_fix=is_fix,
        takes_turns=bool(field.needs) and not is_fix,
        states_std=not mask_of("u", equations.std) >> len(spec.inputs),
        lowest=lowest,
        highest=highest,
        state=-1,
        before=-1,
        after=-1,
    )
