"""From a configuration to filters that are known to make sense."""

from dataclasses import replace

from kalmq.config.errors import SettingError
from kalmq.config.schema import Config, FilterConfig
from kalmq.models.correlation import decorrelate
from kalmq.models.dynamics import bind_dynamics, check_one_period, period_of
from kalmq.models.equations import Dynamics, Equations, FieldEquations, Matrix, SensorEquations
from kalmq.models.flattening import flatten
from kalmq.models.input_noise import with_input_noise
from kalmq.models.library import expand
from kalmq.models.scope import Scope
from kalmq.models.sensors import SensorBinder
from kalmq.models.spec import FilterSpec
from kalmq.models.zones import bind_zones


def resolve(config: Config) -> dict[str, FilterSpec]:
    """Expand library entries and check every expression. Raises `ConfigError`."""
    try:
        return {
            name: _resolve_filter(name, flatten(name, expand(name, block)), config)
            for name, block in config.filters.items()
        }
    except SettingError as error:
        raise config.source.error(error.location, error.message) from None


def _resolve_filter(name: str, config: FilterConfig, whole: Config) -> FilterSpec:
    scope, model = Scope(name, config), config.model
    if config.iterations > 1 and config.estimator != "ekf":
        raise scope.error(("iterations",), 'iterations are for the EKF. Remove them, or the "estimator".')
    if model.forgetting < 1 and config.estimator == "particle":
        raise scope.error(
            ("model", "forgetting"), 'a particle filter cannot forget. Give the states "noise".'
        )
    dynamics = bind_dynamics(scope, model)
    specs, sensors = zip(*(SensorBinder(scope, key, config).bind() for key in config.sensors), strict=True)
    dynamics, uncorrelated = decorrelate(scope, config, with_input_noise(dynamics, sensors), list(sensors))
    _check_inertial(scope, config, dynamics, any(sensor.noisy_inputs for sensor in sensors))
    outputs = [scope.bind(key, ("model", "outputs", key), f"the output {key}") for key in model.outputs]
    for key, output in model.outputs.items():
        if output.range:
            check_one_period(scope, ("model", "outputs", key, "range"), *output.range, period_of(output))
    equations = Equations(
        dynamics=replace(
            dynamics,
            motion=tuple(map(scope.hoist, dynamics.motion)),
            noise=_hoist(scope, dynamics.noise),
            opening=tuple(node and scope.hoist(node) for node in dynamics.opening),
        ),
        outputs=tuple(map(scope.hoist, outputs)),
        output_periods=tuple(map(period_of, model.outputs.values())),
        sensors=tuple(_hoist_sensor(scope, sensor) for sensor in uncorrelated),
        zones=bind_zones(scope, config),
        constants=tuple(scope.constants),
        parameters=scope.parameters,
        learnt=tuple(scope.learnt),
        leader=next((i for i, name in enumerate(config.sensors) if name in scope.leaders), None),
    )
    visible = tuple(key for key, state in model.states.items() if not state.hidden)
    names = visible, tuple(model.outputs), scope.inputs
    return FilterSpec(name, config, *names, specs, equations, whole.source, whole.settings_of(name))


def _check_inertial(scope: Scope, config: FilterConfig, dynamics: Dynamics, noisy: bool) -> None:
    """What rotations, inputs of the interval before, and `noisy` inputs do not go with."""
    leaders = scope.leaders
    for name in leaders[1:]:
        message = f'only one sensor can have "interval: ending", and {leaders[0]} has.'
        raise scope.error(("sensors", name, "interval"), message)
    if config.model.step and (dynamics.rotations or leaders or noisy):
        message = 'rotations, "interval: ending" and the noise of inputs need continuous time. Remove "step".'
        raise scope.error(("model", "step"), message)
    what = "a rotation" if dynamics.rotations else '"interval: ending"' if leaders else None
    if what and config.estimator != "ekf":
        raise scope.error(("estimator",), f'{what} needs the EKF. Remove the "estimator".')
    if what and scope.learnt:
        raise scope.error(
            (), f'"auto" cannot be learnt beside {what}. Give {scope.learnt[0].label} a number.'
        )
    if what and config.model.stationary:
        raise scope.error(("model", "stationary"), f'{what} has no steady state. Remove "stationary".')


def _hoist(scope: Scope, matrix: Matrix) -> Matrix:
    """A symmetric matrix, from its lower triangle."""
    lower = [[scope.hoist(entry) for entry in row[: i + 1]] for i, row in enumerate(matrix)]
    return tuple(tuple(lower[max(i, j)][min(i, j)] for j in range(len(lower))) for i in range(len(lower)))


def _hoist_sensor(scope: Scope, sensor: SensorEquations) -> SensorEquations:
    def hoist(field: FieldEquations) -> FieldEquations:
        value, measures, std = map(scope.hoist, (field.value, field.measures, field.std))
        return replace(
            field,
            value=value,
            measures=measures,
            std=std,
            over=field.over and scope.hoist(field.over),
            systematic=tuple(map(scope.hoist, field.systematic)),
        )

    covariance = _hoist(scope, sensor.covariance) if sensor.covariance else None
    return SensorEquations(tuple(map(hoist, sensor.measuring)), tuple(map(hoist, sensor.setting)), covariance)
