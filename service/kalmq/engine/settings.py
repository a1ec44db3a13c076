"""From a filter's configuration to the `Filter` that kernels read."""

import math
from functools import reduce
from operator import or_

import numpy as np

from kalmq.config.schema import GATE
from kalmq.config.service import LimitsConfig
from kalmq.diagnostics import chi_square
from kalmq.engine.batch import nanoseconds
from kalmq.engine.gate.majority import NO_VOTE, QUORUM
from kalmq.engine.gate.runs import LONGEST_RUN
from kalmq.engine.health.watches import watches_of
from kalmq.engine.memory.groups import Filter, Reach, Rule, TrendRule
from kalmq.engine.memory.records import MOST_COUNTED, Sighting
from kalmq.engine.memory.shape import Shape
from kalmq.engine.memory.vitals import LATELY
from kalmq.engine.zones.setup import zones_of
from kalmq.estimators.prior import prior_of
from kalmq.estimators.workspace import Workspace
from kalmq.models.scope import mask_of
from kalmq.models.spec import SensorSpec
from kalmq.models.structure import mask_where, members

_ROUNDING_NS = 1000
"""Stamps in floating-point seconds are no finer, so a reading exactly `lateness` behind is let in."""
_CONFIRM = 3
"""The default of `confirm`."""
_AIRLINER = 350.0
"""Metres a second. Without `max_speed`, a fix that the gate rejects is held to this."""
_MOST_UNREACHABLE = 30
"""After so many fixes in a row that agree, it is the place before them that was wrong, or its stamp."""
_HISTORY_BYTES = 64 << 20
"""The most for one device's entries. It binds where each holds a cloud of particles."""
_FEWEST_ENTRIES = 32


def filter_of(space: Workspace, shape: Shape, limits: LimitsConfig) -> Filter:
    spec, config, structure = space.spec, space.spec.config, space.structure
    dynamics = spec.equations.dynamics
    affordable = max(_HISTORY_BYTES // (8 * shape.entry_size), _FEWEST_ENTRIES)
    periodic = mask_where(dynamics.periods)
    declared = mask_where(dynamics.initial) & mask_where(dynamics.initial_std)
    hidden = -1 << len(spec.states)
    leader = -1 if spec.equations.leader is None else spec.equations.leader
    learns_noise = any(value.sensor is None for value in spec.equations.learnt)
    firm = declared & ~periodic & ~structure.turning & ~hidden & ~_quantities(space, declared)
    trends = trends_of(space)
    firm &= ~sum(1 << rule.trend for rule in trends)
    return Filter(
        zones=zones_of(space),
        trends=trends or [TrendRule()],
        trend_count=len(trends),
        model=space.model,
        shape=shape,
        rules=[_rule(space, index, learns_noise) for index in range(len(spec.sensors))],
        gate=np.array(_gate_limits(config.gate, space.fields)),
        surprise=np.array(_gate_limits(config.gate or (GATE if learns_noise else None), space.fields)),
        reach=_reach(space),
        sorting=np.zeros(max(len(spec.sensors), LATELY)),
        watches=watches_of(space, firm, [_measured_by_others(space, at) for at in range(len(spec.sensors))]),
        stuck_after=config.health.stuck_after or 0,
        silent_after=config.health.silent_after or 0.0,
        ranges=np.array(dynamics.ranges),
        centres=np.array([sum(output.range or ()) / 2 for output in config.model.outputs.values()], float),
        bounded=mask_where(any(map(math.isfinite, ends)) for ends in dynamics.ranges),
        on_change=any(sensor.config.reports == "on_change" for sensor in spec.sensors),
        latitude=1 << spec.states.index("lat") if structure.place else 0,
        visible=len(spec.states),
        leader=leader,
        opening_fields=_opening_fields(space, leader),
        measured=structure.measured,
        place=structure.place,
        place_rates=space.rates_of(structure.place, driven=True) & ~structure.static,
        tied_to_place=structure.coupled_with(structure.place),
        declared=declared,
        firm=firm,
        angles=periodic & ~structure.place,
        step=max(nanoseconds(config.model.step), 1) if config.model.step else 0,
        lateness=nanoseconds(config.lateness) + _ROUNDING_NS,
        future=nanoseconds(min(max(config.lateness, 5), 60) if config.future is None else config.future),
        lag=nanoseconds(config.publish.smoothed.lag) if config.publish.smoothed else 0,
        history=min(limits.history, affordable),
        longest_run=min(LONGEST_RUN, affordable),
        window=config.health.window,
        with_covariance=config.publish.covariance,
        with_details=config.publish.innovations,
    )


def trends_of(space: Workspace) -> list[TrendRule]:
    states = space.spec.config.model.states
    return [
        TrendRule(trend=index, level=list(states).index(state.trend_of), over=state.over)
        for index, state in enumerate(states.values())
        if state.trend_of
    ]


def limited_states(space: Workspace) -> int:
    """Those of which the model rules some changes out."""
    return space.structure.place | mask_where(
        state.total for state in space.spec.config.model.states.values()
    )


def _reach(space: Workspace) -> Reach:
    config, states = space.spec.config, limited_states(space)
    totals = states & ~space.structure.place
    return Reach(
        states=states,
        count=states.bit_count(),
        indices=np.array(list(members(states)), np.int64),
        totals=totals,
        speed=config.model.max_speed or _AIRLINER,
        strict=bool(totals or config.model.max_speed),
        patience=MOST_COUNTED if totals else _MOST_UNREACHABLE,
        seen=Sighting(),
    )


def votes_of(space: Workspace) -> list[int]:
    """For each sensor, the state that it and at least two others plainly measure, or `NO_VOTE`."""
    states = [_plainly_measured(space, index) for index in range(len(space.sensors))]
    return [
        state if space.spec.config.gate and states.count(state) >= QUORUM else NO_VOTE for state in states
    ]


def _plainly_measured(space: Workspace, index: int) -> int:
    """The state of which a sensor's one field is a multiple, apart from a constant and its own bias."""
    sensor = space.sensors[index]
    if sensor.measuring != 1 or sensor.assumes:
        return NO_VOTE
    shared = sensor.direct & _measured_by_others(space, index)
    return shared.bit_length() - 1 if space.is_plain(index, 0) and shared.bit_count() == 1 else NO_VOTE


def _measured_by_others(space: Workspace, index: int) -> int:
    others = (other for at, other in enumerate(space.sensors) if at != index and not other.assumes)
    return reduce(or_, (other.direct for other in others), 0)


def _opening_fields(space: Workspace, leader: int) -> int:
    """The leader's fields whose inputs some initial value depends on."""
    equations = space.spec.equations
    inputs, sensor = mask_of("u", *filter(None, equations.dynamics.opening)), equations.sensors[leader]
    return mask_where(inputs >> field.input & 1 for field in sensor.setting) << len(sensor.measuring)


def _quantities(space: Workspace, declared: int) -> int:
    """The states that readings are about, and their rates, as opposed to the terms of a calibration."""
    states = 0
    for sensor in space.sensors:
        for field in sensor.held["fields"][: sensor.measuring]:
            # Of `level + bias` it is the one without a prior. If all have one, there is no telling.
            states |= (field.direct & ~declared) or field.direct
    return states | (space.rates_of(states, driven=True) & ~space.structure.static)


def _turn(sensor: SensorSpec) -> tuple[bool, bool, str]:
    """At one moment inputs come first, then the sensors by name, so the file's order has no effect."""
    return sensor.config.interval != "ending", bool(sensor.measured), sensor.name


def _rule(space: Workspace, index: int, learns_noise: bool) -> Rule:
    sensor, direct = space.spec.sensors[index], space.sensors[index].direct
    config = sensor.config
    rule = Rule(rank=sorted(space.spec.sensors, key=_turn).index(sensor), columns=len(sensor.columns))
    rule.ignores_repeats = config.repeats == "ignore"
    rule.shared = _measured_by_others(space, index)
    rule.votes_on = votes_of(space)[index]

    rule.on_change = config.reports == "on_change"
    given = config.confirm or space.spec.config.confirm
    # A sensor that reports on change sends a step only once.
    rule.confirm = (given or (1 if rule.on_change else _CONFIRM)) if space.spec.config.gate else 1
    rule.learns = rule.confirm == _CONFIRM and not rule.on_change
    # Where the user gave the process noise, a surprise is not kalmq's own misjudgement. And a total that has
    # followed a spike would have to fall.
    is_total = direct & limited_states(space) & ~space.structure.place
    rule.soonest = 1 if rule.learns and learns_noise and not is_total else rule.confirm
    if rule.on_change:
        rule.still = _held_still(space, direct)
        rule.rates = space.rates_of(rule.still)

    # Gateways that name the device in the payload, or pass on a position, may each send the same reading.
    named_in_payload = any(not key.startswith("{") for key in config.device.field)
    rule.relayed = named_in_payload or bool(direct & space.structure.place)
    rule.speed, rule.standstill = -1, -1.0
    if standstill := config.standstill:
        rule.speed = [column.name for column in sensor.columns].index(standstill.value)
        rule.standstill = standstill.below
    if adapt := config.adapt:
        rule.attach(adapt_rate=1 / adapt.window, least_scale=adapt.min**2, most_scale=adapt.max**2)
    return rule


def _held_still(space: Workspace, direct: int) -> int:
    """Of the states that an on-change sensor measures: not its bias, nor what a regular sensor reads too."""
    still = (direct & prior_of(space, None).blank) or direct
    for described, sensor in zip(space.sensors, space.spec.sensors, strict=True):
        if sensor.config.reports != "on_change":
            still &= ~described.direct
    return still


def _gate_limits(probability: float | None, fields: int) -> list[float]:
    """The chi-square quantile for 0 to `fields` degrees of freedom. With 0 there is nothing to reject."""
    if probability is None:
        return [math.inf] * (fields + 1)
    return [math.inf, *chi_square.limits(1 - probability, fields)]
