"""From a filter's configuration to the `Filter` that kernels read."""

import math

import numpy as np

from kalmq.config.service import LimitsConfig
from kalmq.diagnostics import chi_square
from kalmq.engine.gate.runs import LONGEST_RUN
from kalmq.engine.memory.groups import Filter, Rule
from kalmq.engine.memory.shape import Shape
from kalmq.estimators.prior import prior_of
from kalmq.estimators.workspace import Workspace
from kalmq.models.scope import mask_of
from kalmq.models.spec import SensorSpec
from kalmq.models.structure import mask_where

_ROUNDING_NS = 1000
"""Stamps in floating-point seconds are no finer, so a reading exactly `lateness` behind is let in."""
_CONFIRM = 3
"""The default of `confirm`."""
_HISTORY_BYTES = 64 << 20
"""The most for one device's entries. It binds where each holds a cloud of particles."""
_FEWEST_ENTRIES = 32
_LONGEST_NS = 2**61


def nanoseconds(seconds: float) -> int:
    return round(min(seconds * 1e9, _LONGEST_NS))


def filter_of(space: Workspace, shape: Shape, limits: LimitsConfig) -> Filter:
    spec, config, structure = space.spec, space.spec.config, space.structure
    dynamics = spec.equations.dynamics
    affordable = max(_HISTORY_BYTES // (8 * shape.entry_size), _FEWEST_ENTRIES)
    periodic = mask_where(dynamics.periods)
    declared = mask_where(dynamics.initial) & mask_where(dynamics.initial_std)
    hidden = -1 << len(spec.states)
    leader = -1 if spec.equations.leader is None else spec.equations.leader
    return Filter(
        model=space.model,
        shape=shape,
        rules=[_rule(space, index) for index in range(len(spec.sensors))],
        gate=np.array(_gate_limits(config.gate, space.fields)),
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
        firm=declared & ~periodic & ~structure.turning & ~hidden & ~_quantities(space, declared),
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


def _rule(space: Workspace, index: int) -> Rule:
    sensor, direct = space.spec.sensors[index], space.sensors[index].direct
    config = sensor.config
    rule = Rule(rank=sorted(space.spec.sensors, key=_turn).index(sensor), columns=len(sensor.columns))
    rule.ignores_repeats = config.repeats == "ignore"
    for position, other in enumerate(space.sensors):
        if position != index and not other.assumes:
            rule.shared |= other.direct

    rule.on_change = config.reports == "on_change"
    given = config.confirm or space.spec.config.confirm
    # A sensor that reports on change sends a step only once.
    rule.confirm = given or (1 if rule.on_change else _CONFIRM)
    rule.may_jump = given in (None, 1)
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
