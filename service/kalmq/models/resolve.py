"""From a configuration to filters that are known to make sense."""

from dataclasses import replace

from kalmq.config.errors import SettingError, Source
from kalmq.config.schema import Config, FilterConfig
from kalmq.models.correlation import decorrelate
from kalmq.models.dynamics import bind_dynamics, period_of
from kalmq.models.equations import Equations, FieldEquations, Matrix, SensorEquations
from kalmq.models.library import expand
from kalmq.models.scope import Scope
from kalmq.models.sensors import SensorBinder
from kalmq.models.spec import FilterSpec


def resolve(config: Config) -> dict[str, FilterSpec]:
    """Expand library entries and check every expression. Raises `ConfigError`."""
    try:
        return {
            name: _resolve_filter(name, expand(name, block), config.source)
            for name, block in config.filters.items()
        }
    except SettingError as error:
        raise config.source.error(error.location, error.message) from None


def _resolve_filter(name: str, config: FilterConfig, source: Source) -> FilterSpec:
    scope, model = Scope(name, config), config.model
    if config.iterations > 1 and config.estimator != "ekf":
        raise scope.error(("iterations",), 'iterations are for the EKF. Remove them, or the "estimator".')
    if model.forgetting < 1 and config.estimator == "particle":
        raise scope.error(
            ("model", "forgetting"), 'a particle filter cannot forget. Give the states "noise".'
        )
    dynamics = bind_dynamics(scope, model)
    specs, sensors = zip(*(SensorBinder(scope, key, config).bind() for key in config.sensors), strict=True)
    dynamics, uncorrelated = decorrelate(scope, config, dynamics, list(sensors))
    outputs = [scope.bind(key, ("model", "outputs", key), f"the output {key}") for key in model.outputs]
    equations = Equations(
        dynamics=replace(
            dynamics, motion=tuple(map(scope.hoist, dynamics.motion)), noise=_hoist(scope, dynamics.noise)
        ),
        outputs=tuple(map(scope.hoist, outputs)),
        output_periods=tuple(map(period_of, model.outputs.values())),
        sensors=tuple(_hoist_sensor(scope, sensor) for sensor in uncorrelated),
        constants=tuple(scope.constants),
        parameters=scope.parameters,
        learnt=tuple(scope.learnt),
    )
    return FilterSpec(
        name, config, tuple(model.states), tuple(model.outputs), scope.inputs, specs, equations, source
    )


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
            systematic=tuple(map(scope.hoist, field.systematic)),
        )

    covariance = _hoist(scope, sensor.covariance) if sensor.covariance else None
    return SensorEquations(tuple(map(hoist, sensor.measuring)), tuple(map(hoist, sensor.setting)), covariance)
