"""From a filter's configuration to the `Filter` that kernels read."""

import math
from functools import reduce
from operator import or_

import numpy as np

from kalmq.config.service import LimitsConfig
from kalmq.diagnostics import chi_square
from kalmq.engine.gate.runs import LONGEST_RUN
from kalmq.engine.memory.groups import Filter, Rule
from kalmq.engine.memory.shape import Shape
from kalmq.estimators.prior import prior_of
from kalmq.estimators.workspace import Workspace
from kalmq.models.scope import mask_of

_ROUNDING_NS = 1000
"""Stamps in floating-point seconds are no finer, so a reading exactly `lateness` behind is let in."""
_CONFIRM = 3
_HISTORY_BYTES = 64 << 20
_LONGEST_NS = 2**61


def nanoseconds(seconds: float) -> int:
    return round(min(seconds * 1e9, _LONGEST_NS))


def filter_of(space: Workspace, shape: Shape, limits: LimitsConfig) -> Filter:
    spec, config, structure = space.spec, space.spec.config, space.structure
    periodic = sum(bool(period) << index for index, period in enumerate(spec.equations.dynamics.periods))
    affordable = max(_HISTORY_BYTES // (8 * shape.entry_size), 32)
    priors = zip(spec.equations.dynamics.initial, spec.equations.dynamics.initial_std, strict=True)
    declared = sum(all(pair) << index for index, pair in enumerate(priors))
    leader = next((i for i, sensor in enumerate(spec.sensors) if sensor.config.interval == "ending"), -1)
    hidden = -1 << len(spec.states)
    return Filter(
        model=space.model,
        shape=shape,
        rules=_rules(space),
        gate=np.array(_gate_limits(config.gate, space.fields)),
        ranges=np.array(spec.equations.dynamics.ranges),
        centres=np.array([sum(output.range or ()) / 2 for output in config.model.outputs.values()], float),
        bounded=sum(
            any(map(math.isfinite, pair)) << i for i, pair in enumerate(spec.equations.dynamics.ranges)
        ),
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
    equations = space.spec.equations
    inputs, sensor = mask_of("u", *filter(None, equations.dynamics.opening)), equations.sensors[leader]
    return sum(
        (inputs >> field.input & 1) << i for i, field in enumerate(sensor.setting, len(sensor.measuring))
    )


def _quantities(space: Workspace, declared: int) -> int:
    """The states that readings are about, and their rates, as opposed to the terms of a calibration."""
    fields = [field for sensor in space.sensors for field in sensor.held["fields"][: sensor.measuring]]
    states = reduce(or_, (field.direct & ~declared or field.direct for field in fields), 0)
    return states | space.rates_of(states, driven=True) & ~space.structure.static


def _rules(space: Workspace) -> list[Rule]:
    """At one moment inputs come first, then the sensors by name, so the file's order has no effect."""
    order, rules = (
        sorted(
            space.spec.sensors,
            key=lambda sensor: (sensor.config.interval != "ending", bool(sensor.measured), sensor.name),
        ),
        [],
    )
    for index, sensor in enumerate(space.spec.sensors):
        rule = Rule(rank=order.index(sensor), columns=len(sensor.columns))
        rule.ignores_repeats = sensor.config.repeats == "ignore"
        for other in space.sensors[:index] + space.sensors[index + 1 :]:
            rule.shared |= 0 if other.assumes else other.direct
        rule.on_change, given = (
            sensor.config.reports == "on_change",
            sensor.config.confirm or space.spec.config.confirm,
        )
        # A sensor that reports on change sends a step only once.
        rule.confirm, rule.may_jump = given or (1 if rule.on_change else _CONFIRM), (given or 1) == 1
        if rule.on_change:
            direct, others = space.sensors[index].direct, zip(space.sensors, space.spec.sensors, strict=True)
            # Its own bias stays as it is, and so does what a regular sensor goes on reading.
            rule.still = direct & prior_of(space, None).blank or direct
            for other, own in others:
                rule.still &= ~other.direct if own.config.reports != "on_change" else -1
            rule.rates = space.rates_of(rule.still)
        named_in_payload = any(not key.startswith("{") for key in sensor.config.device.field)
        rule.relayed = named_in_payload or space.sensors[index].direct & space.structure.place != 0
        rule.speed, rule.standstill = -1, -1.0
        if standstill := sensor.config.standstill:
            rule.speed = [column.name for column in sensor.columns].index(standstill.value)
            rule.standstill = standstill.below
        if adapt := sensor.config.adapt:
            rule.attach(adapt_rate=1 / adapt.window, least_scale=adapt.min**2, most_scale=adapt.max**2)
        rules.append(rule)
    return rules


def _gate_limits(probability: float | None, fields: int) -> list[float]:
    """The chi-square quantile for 0 to `fields` degrees of freedom. With 0 there is nothing to reject."""
    if probability is None:
        return [math.inf] * (fields + 1)
    return [math.inf, *chi_square.limits(1 - probability, fields)]
