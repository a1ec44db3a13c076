"""The point at which a filter is linearised: a state, inputs, and the values that its sensors send."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from kalmq.config.errors import ConfigError
from kalmq.config.schema import Config
from kalmq.estimators.system import System
from kalmq.models import expressions
from kalmq.models.resolve import resolve
from kalmq.models.spec import FilterSpec, SensorSpec
from kalmq.tools.analyze.linear import LinearModel, LinearSensor, View
from kalmq.tools.analyze.riccati import Matrix

_VARIANTS = 4


@dataclass(frozen=True, slots=True)
class Point:
    x: Matrix
    u: Matrix
    rows: list[Matrix]
    """By sensor, the readings that it takes in turn, in its columns."""


def plain(spec: FilterSpec) -> FilterSpec:
    """The filter without `cross_covariance`, and so without the hidden states that carry it."""
    if not any(sensor.config.cross_covariance for sensor in spec.sensors):
        return spec
    configs = {own.name: own.config.model_copy(update={"cross_covariance": None}) for own in spec.sensors}
    return resolve(Config(filters={spec.name: spec.config.model_copy(update={"sensors": configs})}))[
        spec.name
    ]


def fields_of(spec: FilterSpec, sensor: int) -> tuple[str, ...]:
    """The keys of what a sensor measures or assumes."""
    return tuple(field.key for field in spec.equations.sensors[sensor].measuring)


def settable(spec: FilterSpec) -> set[str]:
    """The names that a point gives values to."""
    sent = {f"msg.{column.name}" for own in spec.sensors for column in own.columns if column.kind == "msg"}
    return {*spec.config.model.states, *spec.inputs, *sent}


def generic_point(spec: FilterSpec, system: System, random: np.random.Generator) -> Point:
    """Somewhere with nothing special about it: moving, turning, and on no axis of symmetry."""
    mean, P = system.prior()
    spread = np.sqrt(np.where(np.isfinite(np.diag(P)), np.diag(P), 1.0))
    offset = np.round(random.uniform(0.5, 1.5, len(mean)), 1)
    x = np.where(np.isfinite(mean), mean + offset * np.minimum(spread, 1.0) * (mean == 0), offset)
    # A table column named like a state holds anchors, and a device is usually among its anchors.
    table = [row for own in spec.sensors if own.config.table for row in own.config.table.rows.values()]
    for index, name in enumerate(spec.config.model.states):
        anchors = [row[name] for row in table if name in row]
        if anchors and np.isnan(mean[index]):
            x[index] = np.mean(anchors) + 0.1 * offset[index] * (np.ptp(anchors) or 10)
    u = np.round(random.uniform(0.5, 1.5, len(spec.inputs)), 1)
    point = Point(x, u, [generic_rows(sensor, random) for sensor in spec.sensors])
    for index, rows in enumerate(point.rows):
        _usual_accuracy(spec, system, index, point, rows)
    return point


def _usual_accuracy(spec: FilterSpec, system: System, index: int, point: Point, rows: Matrix) -> None:
    """Give an accuracy that the sensor reports the value of what stands in for it, which the user chose."""
    sensor = spec.sensors[index]
    stds = [own.std for own in sensor.config.fields.values() if isinstance(own.std, str)]
    reported = {name for std in stds for name in expressions.names(std)}
    for position, column in enumerate(sensor.columns):
        if (
            f"{column.kind}.{column.name}" in reported
            and column.kind == "msg"
            and (rows[:, position] == 1).all()
        ):
            absent = np.where(np.arange(len(sensor.columns)) == position, 0.0, rows[0])
            given, usual = (
                np.diag(system.measure(index, point.x, point.u, own, 1.0).R) for own in (rows[0], absent)
            )
            known = (given > 0) & (usual > given)
            if known.any():
                rows[:, position] = float(f"{np.sqrt(usual[known][0] / given[known][0]):.3g}")


def generic_rows(sensor: SensorSpec, random: np.random.Generator) -> Matrix:
    """A reading per row of the table. `msg.` values that shape the measurement vary, as they would live."""
    fields = sensor.config.fields.values()
    shaping = {
        name for own in fields if isinstance(own.measures, str) for name in expressions.names(own.measures)
    }
    table = list(sensor.config.table.rows.values()) if sensor.config.table else []
    varies = any(name.startswith("msg.") for name in shaping)
    rows = np.ones((len(table) or (_VARIANTS if varies else 1), len(sensor.columns)))
    for index, column in enumerate(sensor.columns):
        name = f"{column.kind}.{column.name}"
        if column.kind == "row":
            rows[:, index] = [row.get(column.name, np.nan) for row in table]
        elif name in shaping:
            rows[:, index] = np.round(random.uniform(2, 10, len(rows)), 1)
        else:
            rows[:, index] = next(
                (own.std_default for own in fields if own.std == name and own.std_default), 1.0
            )
    return rows


def moved_to(spec: FilterSpec, point: Point, given: Mapping[str, Sequence[float]]) -> Point:
    """The point with the user's values put in. Readings take several values of a `msg.` name in turn."""
    x = np.array(
        [given.get(name, [old])[0] for name, old in zip(spec.config.model.states, point.x, strict=True)]
    )
    u = np.array([given.get(name, [old])[0] for name, old in zip(spec.inputs, point.u, strict=True)])
    all_rows = []
    for sensor, rows in zip(spec.sensors, point.rows, strict=True):
        sent = [(index, f"msg.{own.name}") for index, own in enumerate(sensor.columns) if own.kind == "msg"]
        chosen = {index: given[name] for index, name in sent if name in given}
        kept = 1 if chosen and len(chosen) == len(sent) and not sensor.config.table else len(rows)
        count = math.lcm(kept, *map(len, chosen.values()))
        rows = rows[np.arange(count) % len(rows)]
        for index, values in chosen.items():
            rows[:, index] = np.resize(values, count)
        all_rows.append(rows)
    return Point(x, u, all_rows)


def describe_point(spec: FilterSpec, system: System, point: Point) -> dict[str, list[float]]:
    """The values that the results depend on, under the names that `moved_to` takes."""
    pairs = zip(
        [*spec.config.model.states, *spec.inputs], [*point.x.tolist(), *point.u.tolist()], strict=True
    )
    values = {name: [value] for name, value in pairs}
    for sensor, rows in zip(spec.sensors, point.rows, strict=True):
        for column, sent in zip(sensor.columns, rows.T.tolist(), strict=False):
            if column.kind == "msg" and np.isfinite(sent).all():
                values[f"msg.{column.name}"] = sent[:1] if len(set(sent)) == 1 else sent

    def matrices(at: Point) -> Matrix:
        parts = [*system.dynamics(at.x, at.u)[1:], system.outputs(at.x, at.u)[1]]
        for index, rows in enumerate(at.rows):
            if fields_of(spec, index):
                view = _view(spec, system, index, at, rows[0], 1.0)
                parts += [view.H, view.R]
        return np.concatenate([part.ravel() for part in parts])

    def matters(name: str) -> bool:
        moved = moved_to(spec, point, {name: [1.37 * values[name][0] + 0.21]})
        return not np.allclose(matrices(moved), matrices(point), rtol=1e-4, atol=0, equal_nan=True)

    return {name: own for name, own in values.items() if matters(name)}


def linearise(spec: FilterSpec, system: System, point: Point, intervals: Mapping[str, float]) -> LinearModel:
    """`system` is that of `plain(spec)`. Sensors that have no interval are left out."""
    _, A, Q = system.dynamics(point.x, point.u)
    sensors = tuple(
        LinearSensor(
            sensor.name,
            fields_of(spec, index),
            intervals[sensor.name],
            _distinct([_view(spec, system, index, point, row, intervals[sensor.name]) for row in rows]),
        )
        for index, (sensor, rows) in enumerate(zip(spec.sensors, point.rows, strict=True))
        if sensor.name in intervals
    )
    published = np.vstack([np.eye(len(A))[: len(spec.states)], system.outputs(point.x, point.u)[1]])
    views = [view for sensor in sensors for view in sensor.views]
    if not all(
        np.isfinite(part).all() for part in [A, Q, *(view.H for view in views), *(view.R for view in views)]
    ):
        where = ", ".join(
            f"{name}={value:g}" for name, value in zip(spec.config.model.states, point.x, strict=True)
        )
        raise ConfigError(
            f'The equations of "{spec.name}" have no finite slope at {where}. '
            "Choose a point with --at NAME=VALUE."
        )
    return LinearModel(
        states=tuple(spec.config.model.states),
        names=spec.names,
        transition=cache(partial(system.transition, point.x, point.u)),
        step=system.step,
        prior=system.prior()[1],
        published=np.nan_to_num(published),
        sensors=sensors,
        forgetting=spec.config.model.forgetting,
    )


def _view(spec: FilterSpec, system: System, index: int, point: Point, row: Matrix, interval: float) -> View:
    sensor = spec.sensors[index]
    # Noise may depend on the reading itself, which is taken to be the expected one.
    expected = dict(zip(fields_of(spec, index), system.measure(index, point.x, point.u, row).h, strict=True))
    row = row.copy()
    for position, column in enumerate(sensor.columns):
        if column.kind == "field" and column.name in expected:
            row[position] = expected[column.name]
    measurement = system.measure(index, point.x, point.u, row, interval)
    given = sensor.config.cross_covariance or {}
    cross = [
        [given.get(state, {}).get(field, 0.0) for field in expected] for state in spec.config.model.states
    ]
    return View(measurement.H, measurement.R, np.array(cross))


def _distinct(views: list[View]) -> tuple[View, ...]:
    same = all(np.array_equal(view.H, views[0].H) and np.array_equal(view.R, views[0].R) for view in views)
    return tuple(views[:1] if same else views)
