"""One sensor's readings for a fleet. Arrays are shaped (readings of a device, devices, …)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from kalmq.config.sensor import FieldConfig
from kalmq.models.dynamics import period_of
from kalmq.models.spec import Column, SensorSpec
from kalmq.tools.simulate.equations import (
    Array,
    Equations,
    evaluate,
    evaluate_matrix,
    square_root,
    times,
    wrap,
)
from kalmq.tools.simulate.formulas import Scope, formula, names_in
from kalmq.tools.simulate.inversion import invert
from kalmq.tools.simulate.plan import Plan, Range
from kalmq.tools.simulate.start import middle

_INPUT_MEMORY = 0.95
"""The correlation of an input with its previous value."""


@dataclass
class Draw:
    """A run of readings, filled in as the simulation passes through it."""

    seconds: Array
    row: NDArray[np.int64]
    """Of the sensor's table."""
    values: Array
    sets: Array
    """What each reading sets the sensor's inputs to."""
    state: Array
    inputs: Array
    process_draw: Array
    """In a discrete model, the standard normal numbers behind the noise of the step that follows."""


class Sensor:
    def __init__(
        self, spec: SensorSpec, equations: Equations, plan: Plan, period: float, random: np.random.Generator
    ) -> None:
        self.spec = spec
        self._equations = equations
        self._plan = plan
        self._period = period
        self._random = random
        self._devices = len(plan.ids)
        fields = spec.config.fields
        self._setting = {key: field for key, field in fields.items() if field.sets}
        self._measuring = {key: fields[key] for key in spec.measured}
        self._own = {column.name: at for at, column in enumerate(spec.columns) if column.kind == "field"}
        self._rows = list(spec.config.table.rows.values()) if spec.config.table else [{}]
        self._mood = random.standard_normal((self._devices, len(self._setting)))
        self._faults = [fault for fault in plan.faults if fault.sensor == spec.name]
        self._frozen = np.full((len(self._rows), self._devices, len(spec.columns)), np.nan)
        self.inputs = [equations.spec.inputs.index(str(field.sets)) for field in self._setting.values()]

    def begin(self, numbers: NDArray[np.int64], seconds: Array, process_noises: int) -> Draw:
        """Draw all that does not depend on the state: table rows, `msg.` values and inputs."""
        shape = (len(numbers), self._devices)
        row = numbers % len(self._rows)
        values = np.zeros((*shape, len(self.spec.columns)))
        for at, column in enumerate(self.spec.columns):
            if column.kind == "row":
                values[..., at] = np.array([each.get(column.name, np.nan) for each in self._rows])[row, None]
            else:
                values[..., at] = self._random.uniform(*self._range_of(column), shape)
        sets = self._send(self._setting, self._next_inputs(len(numbers)), values, self._equations.parameters)
        spec = self._equations.spec
        blanks = (np.zeros((*shape, size)) for size in (len(spec.states), len(spec.inputs), process_noises))
        return Draw(seconds, row, values, sets, *blanks)

    def measure(self, draw: Draw) -> tuple[Array, NDArray[np.bool_]]:
        """Fill in the measuring fields. Returns their errors, and which readings are outliers."""
        shape = draw.values.shape[:-1]
        outlier = self._random.random(shape) < self._plan.outliers * bool(self._measuring)
        if not self._measuring:
            return np.zeros((*shape, 0)), outlier
        fields = list(self._measuring.values())
        world = self._equations.scope(draw.state, draw.inputs)
        measures = [field.measures for field in fields]
        self._send(
            self._measuring, evaluate(measures, self._scope(world, draw.values), shape), draw.values, world
        )
        scope = self._scope(world, draw.values)
        true = evaluate(measures, scope, shape)
        covariance = self._covariance(scope, true)
        error = self._noise(covariance, draw)
        std = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
        for fault in self._faults:
            affected = self._affected(draw, fault.start, list(fault.devices))[..., None]
            error = np.where(affected, fault.noise * error + fault.bias * std, error)
        wild = self._random.uniform(*self._plan.outlier_size, error.shape) * self._random.choice(
            [-1, 1], error.shape
        )
        error = np.where(outlier[..., None], wild * std, error)
        self._send(self._measuring, true + error, draw.values, world)
        self._freeze(draw)
        sent = self._reported(self._measuring, draw.values, world)
        return wrap(sent - true, [period_of(field) for field in fields]), outlier

    def heard(self, draw: Draw) -> NDArray[np.bool_]:
        silent = np.zeros(draw.values.shape[:-1], bool)
        for fault in self._faults:
            silent |= fault.silent & self._affected(draw, fault.start, list(fault.devices))
        return ~silent

    def _affected(self, draw: Draw, start: float, devices: list[int]) -> NDArray[np.bool_]:
        return (draw.seconds >= start)[:, None] & np.isin(np.arange(self._devices), devices)

    def _freeze(self, draw: Draw) -> None:
        for fault in (fault for fault in self._faults if fault.stuck):
            affected = self._affected(draw, fault.start, list(fault.devices))
            for values, row, stuck in zip(draw.values, draw.row, affected, strict=True):
                first = stuck & np.isnan(self._frozen[row]).all(axis=-1)
                self._frozen[row, first] = values[first]
                values[stuck] = self._frozen[row, stuck]

    def _next_inputs(self, count: int) -> Array:
        """Each input wanders smoothly, and spends equal time in every part of its range."""
        moods = self._random.normal(0, np.sqrt(1 - _INPUT_MEMORY**2), (count, *self._mood.shape))
        for mood in moods if self._setting else ():
            mood += _INPUT_MEMORY * self._mood
            self._mood = mood
        inputs: Array = ndtr(moods)
        for at, field in enumerate(self._setting.values()):
            low, high = self._plan.values.get(str(field.sets)) or _inside(field.range, (-1, 1))
            inputs[..., at] = low + (high - low) * inputs[..., at]
        return inputs

    def _range_of(self, column: Column) -> Range:
        name = f"{column.kind}.{column.name}"
        if name in self._plan.values:
            return self._plan.values[name]
        for field in self._measuring.values():
            if name in names_in(field.std) | names_in(field.density):
                usual = field.std_default or field.std_min or 2.0
                return _inside(column.options.range, (usual, min(4 * usual, field.std_max or np.inf)))
        return _inside(column.options.range, (-np.pi, np.pi) if column.angle else (1, 30))

    def _scope(self, world: Scope, values: Array) -> Scope:
        columns = enumerate(self.spec.columns)
        return world | {f"{column.kind}.{column.name}": values[..., at] for at, column in columns}

    def _reported(self, fields: dict[str, FieldConfig], values: Array, world: Scope) -> Array:
        """What the filter takes these fields to say."""
        scope = self._scope(world, values)
        result = np.zeros((*values.shape[:-1], len(fields)))
        for at, (key, field) in enumerate(fields.items()):
            result[..., at] = (
                values[..., self._own[key]] if field.value is None else formula(field.value)(scope)
            )
        return result

    def _send(self, fields: dict[str, FieldConfig], wanted: Array, values: Array, world: Scope) -> Array:
        """Set `values` so that the fields say what is wanted, as far as they can. Returns what they say."""
        periods = [period_of(field) for field in fields.values()]
        for at, (key, field) in enumerate(fields.items()):
            if field.value is None:
                values[..., self._own[key]] = _turned(wanted[..., at], periods[at], field.range)
        taken = set() if fields is self._setting else self._behind(self._setting)
        if unknown := sorted(self._behind(fields) - taken):

            def residual(guess: Array) -> Array:
                trial = values.copy()
                trial[..., unknown] = guess
                return wrap(self._reported(fields, trial, world) - wanted, periods)

            low, high = np.array([_bounds(self.spec.columns[at].options.range) for at in unknown]).T
            values[..., unknown] = invert(residual, values[..., unknown], low, high, self._random)
            for at in (at for at in unknown if self.spec.columns[at].angle):
                values[..., at] = _turned(values[..., at], 2 * np.pi, self.spec.columns[at].options.range)
        return self._reported(fields, values, world)

    def _behind(self, fields: dict[str, FieldConfig]) -> set[int]:
        """The columns from which the `value:` fields are computed, but for those that the plan fixes."""
        names = {name for field in fields.values() for name in names_in(field.value)} - {*self._plan.values}
        columns = enumerate(self.spec.columns)
        return {at for at, column in columns if column.kind == "msg" and f"msg.{column.name}" in names}

    def _covariance(self, scope: Scope, true: Array) -> Array:
        shape = true.shape[:-1]
        covariance = np.zeros((*true.shape, true.shape[-1]))
        for at, field in enumerate(self._measuring.values()):
            own = scope | {"value": true[..., at]}
            std, density = np.moveaxis(evaluate([field.std, field.density], own, shape), -1, 0)
            if field.std_default is not None:
                std = np.where((std > 0) & (std <= (field.std_max or np.inf)), std, field.std_default)
            std = np.clip(np.abs(std), field.std_min or 0, field.std_max or np.inf)
            covariance[..., at, at] = std**2 + density**2 / self._period
        if self.spec.config.covariance:
            covariance += evaluate_matrix(self.spec.config.covariance, scope, shape)
        return covariance

    def _noise(self, covariance: Array, draw: Draw) -> Array:
        standard = self._random.standard_normal(covariance.shape[:-1])
        for at, field in enumerate(self._measuring.values()):
            if freedom := field.student_t:
                heavy = self._random.standard_t(freedom, standard.shape[:-1])
                standard[..., at] = heavy * np.sqrt((freedom - 2) / freedom)
        cross = self.spec.config.cross_covariance
        if not cross:
            return times(square_root(covariance), standard)
        # With w = L n and cov(w, v) = S:  v = Sᵀ L⁺ᵀ n + an independent rest.
        states = self._equations.spec.states
        shared = np.array([[cross.get(state, {}).get(key, 0) for state in states] for key in self._measuring])
        gain = shared @ np.linalg.pinv(self._equations.noise(draw.state, draw.inputs)).mT
        return times(gain, draw.process_draw) + times(square_root(covariance - gain @ gain.mT), standard)


def _bounds(valid: tuple[float | None, float | None] | None) -> Range:
    low, high = valid or (None, None)
    return -np.inf if low is None else low, np.inf if high is None else high


def _inside(valid: tuple[float | None, float | None] | None, usual: Range) -> Range:
    """The usual range if all of it is valid, or else one that is."""
    low, high = _bounds(valid)
    if low <= usual[0] and usual[1] <= high:
        return usual
    width = usual[1] - usual[0]
    return middle(low if np.isfinite(low) else high - width, high if np.isfinite(high) else low + width)


def _turned(values: Array, period: float, valid: tuple[float | None, float | None] | None) -> Array:
    """Periodic values within one turn: around zero, or from the lowest valid value up."""
    if not period:
        return values
    low = max(_bounds(valid)[0], -period / 2)
    return np.where((values < low) | (values >= low + period), (values - low) % period + low, values)
