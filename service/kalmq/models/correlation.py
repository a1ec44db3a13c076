"""Process noise that is correlated with a reading's noise, rewritten as a model without correlation.

With x' = f(x) + w, z = h(x) + v and M = cov(w, v), the step's noise w becomes a hidden state. Then
z = h(x) + G w + e with G = Mᵀ Q⁺, where e has the covariance R − G M and is independent of w. Every
estimator, the smoother and a rewind handle the result as they do any other model.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from kalmq.config.errors import Location, suggest
from kalmq.config.schema import FilterConfig
from kalmq.models.dynamics import state
from kalmq.models.equations import MAX_BITS, Dynamics, Matrix, SensorEquations
from kalmq.models.expressions import ZERO, apply
from kalmq.models.scope import Scope, as_constant, is_constant, total
from kalmq.models.sensors import with_variances

Array = NDArray[np.float64]


def decorrelate(
    scope: Scope, config: FilterConfig, dynamics: Dynamics, sensors: list[SensorEquations]
) -> tuple[Dynamics, list[SensorEquations]]:
    if not any(sensor.cross_covariance for sensor in config.sensors.values()):
        return dynamics, sensors
    rewritten = [
        _rewrite_sensor(scope, config, name, dynamics.noise, equations)
        if sensor.cross_covariance
        else equations
        for (name, sensor), equations in zip(config.sensors.items(), sensors, strict=True)
    ]
    size = len(dynamics.motion)
    zeros = (ZERO,) * size
    augmented = Dynamics(
        motion=(*(apply("+", node, state(size + i)) for i, node in enumerate(dynamics.motion)), *zeros),
        noise=(*(zeros + zeros for _ in zeros), *(zeros + row for row in dynamics.noise)),
        initial=dynamics.initial,
        initial_std=dynamics.initial_std,
        ranges=dynamics.ranges,
        periods=dynamics.periods + (0.0,) * size,
    )
    return augmented, rewritten


def _rewrite_sensor(
    scope: Scope, config: FilterConfig, name: str, noise: Matrix, sensor: SensorEquations
) -> SensorEquations:
    at: Location = ("sensors", name, "cross_covariance")
    size, count = len(noise), len(sensor.measuring)
    if config.model.step is None or not all(is_constant(entry) for row in noise for entry in row):
        raise scope.error(at, 'cross_covariance needs a discrete model (a "step") whose noise is constant.')
    if 2 * size > MAX_BITS:
        raise scope.error(at, f"cross_covariance works with at most {MAX_BITS // 2} states.")
    cross = _cross_matrix(scope, config, name, [field.key for field in sensor.measuring])
    covariance = sensor.covariance or ((ZERO,) * count,) * count
    _check_joint(scope, at, noise, cross, with_variances(covariance, sensor.measuring))

    def gain(parameters: Mapping[str, float]) -> Array:
        return cross.T @ np.linalg.pinv(_values(noise, parameters), hermitian=True)

    def weight(i: int, j: int, parameters: Mapping[str, float]) -> float:
        return float(gain(parameters)[i, j])

    def explained(i: int, j: int, parameters: Mapping[str, float]) -> float:
        return float((gain(parameters) @ cross)[i, j])

    measuring = []
    for i, field in enumerate(sensor.measuring):
        terms = [apply("*", scope.constant(partial(weight, i, j)), state(size + j)) for j in range(size)]
        measuring.append(replace(field, measures=total([field.measures, *terms])))
    remaining = tuple(
        tuple(apply("-", entry, scope.constant(partial(explained, i, j))) for j, entry in enumerate(row))
        for i, row in enumerate(covariance)
    )
    return SensorEquations(tuple(measuring), sensor.setting, remaining)


def _cross_matrix(scope: Scope, config: FilterConfig, name: str, fields: list[str]) -> Array:
    states, at = list(config.model.states), ("sensors", name, "cross_covariance")
    cross = np.zeros((len(states), len(fields)))
    for key, row in (config.sensors[name].cross_covariance or {}).items():
        if key not in states:
            raise scope.error((*at, key), f'unknown state "{key}". {suggest(key, states)}')
        for field, value in row.items():
            if field not in fields:
                raise scope.error((*at, key, field), f'unknown field "{field}". {suggest(field, fields)}')
            cross[states.index(key), fields.index(field)] = value
    return cross


def _check_joint(scope: Scope, at: Location, noise: Matrix, cross: Array, sensor_noise: Matrix) -> None:
    if not all(is_constant(entry) for row in sensor_noise for entry in row):
        return
    for parameters in scope.parameters.values():
        process, reading = _values(noise, parameters), _values(sensor_noise, parameters)
        solved = np.linalg.pinv(process, hermitian=True) @ cross
        remaining = np.linalg.eigvalsh(reading - cross.T @ solved)[0]
        if (
            remaining <= 1e-12 * reading.max()
            or abs(process @ solved - cross).max() > 1e-9 * abs(cross).max()
        ):
            raise scope.error(at, "cross_covariance implies a correlation of 1 or more. Lower it.")


def _values(matrix: Matrix, parameters: Mapping[str, float]) -> Array:
    return np.array([[as_constant(entry)(parameters) for entry in row] for row in matrix])
