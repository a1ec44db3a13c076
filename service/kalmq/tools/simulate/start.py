"""Where each simulated device starts."""

import numpy as np

from kalmq.estimators.groups import UNKNOWN_STD
from kalmq.estimators.system import System
from kalmq.tools.simulate.arrays import Array
from kalmq.tools.simulate.motion import within_ranges
from kalmq.tools.simulate.plan import Plan, Range

_SOMEWHERE = {"lat": (47.0, 47.1), "lon": (8.0, 8.1)}
_ANY_ROTATION = (-1.8, 1.8)
"""For each place of a rotation vector, so that it is at most half a turn long."""


def first_states(system: System, plan: Plan, inputs: Array, random: np.random.Generator) -> Array:
    """Drawn from the plan's range, else from the filter's prior, else from a range that suits the model."""
    model, count = system.spec.config.model, len(plan.ids)
    mean, covariance = system.priors()
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    has_prior = np.ones(system.size, bool)
    ranges: dict[int, Range] = {}
    for index, (name, state) in enumerate(model.states.items()):
        has_settled = (
            model.stationary and variances[:, index].max() < UNKNOWN_STD**2 and not system.periods[index]
        )
        has_prior[index] = has_settled or None not in (state.initial, state.initial_std)
        if name in plan.values:
            ranges[index] = plan.values[name]
        elif state.initial is None and not has_settled:
            ranges[index] = _plausible(system, name, index)
    # A state with an `initial` and no `initial_std` starts exactly there.
    covariance = covariance * np.outer(has_prior, has_prior)
    states = system.draw(mean + system.opening(inputs), covariance, inputs, 0.0, random)
    for index, (low, high) in ranges.items():
        states[:, index] = random.uniform(low, high, count)
    return within_ranges(system, states)


def middle(low: float, high: float) -> Range:
    """The central half of a range."""
    return (3 * low + high) / 4, (low + 3 * high) / 4


def _plausible(system: System, name: str, index: int) -> Range:
    spec = system.spec
    if spec.config.model.geographic and name in _SOMEWHERE:
        return _SOMEWHERE[name]
    if period := system.periods[index]:
        return -period / 2, period / 2
    if system.structure.turning >> index & 1:
        return _ANY_ROTATION
    for sensor in spec.sensors:
        for field in sensor.config.fields.values():
            low, high = field.range or (None, None)
            if field.measures == name and low is not None and high is not None:
                return middle(low, high)
        rows = sensor.config.table.rows.values() if sensor.config.table else ()
        if anchors := [row[name] for row in rows if name in row]:
            return middle(min(anchors), max(anchors))
    if any(driver == index != driven for driven, driver in system.structure.links):
        return -0.5, 0.5
    # Off zero, where ranges, bearings and logarithms are singular.
    return 10.0, 20.0
