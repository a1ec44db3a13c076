"""One sensor's readings for a fleet. Arrays are shaped (readings of a device, devices, …)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from kalmq.estimators.system import System
from kalmq.models.dynamics import period_of
from kalmq.models.equations import FieldEquations
from kalmq.models.scope import mask_of
from kalmq.models.spec import Column
from kalmq.models.structure import members
from kalmq.tools.simulate.arrays import Array, square_root, times, wrap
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


class Sensor:
    def __init__(
        self, system: System, index: int, plan: Plan, period: float, random: np.random.Generator
    ) -> None:
        self.spec, equations = system.spec.sensors[index], system.spec.equations.sensors[index]
        self.period = period
        self._system, self._index = system, index
        self._plan = plan
        self._random = random
        self._devices = len(plan.ids)
        self._setting_places = [at for at, field in enumerate(equations.setting) if field.over is None]
        self._setting = [equations.setting[at] for at in self._setting_places]
        self._measuring_places = [
            at for at, own in enumerate(equations.measuring) if own.config.assumes is None
        ]
        self._measuring = [equations.measuring[at] for at in self._measuring_places]
        """The fields that a device sends, unlike averages and assumptions, and their places among all."""
        self._own = {column.name: at for at, column in enumerate(self.spec.columns) if column.kind == "field"}
        self._rows = list(self.spec.config.table.rows.values()) if self.spec.config.table else [{}]
        self._mood = random.standard_normal((self._devices, len(self._setting)))
        self._faults = [fault for fault in plan.faults if fault.sensor == self.spec.name]
        self._frozen = np.full((len(self._rows), self._devices, len(self.spec.columns)), np.nan)
        self.inputs = [field.input for field in self._setting]
        self.has_averages = len(self._setting) < len(equations.setting)

    def begin(self, numbers: NDArray[np.int64], seconds: Array) -> Draw:
        """Draw all that does not depend on the state: table rows, `msg.` values and inputs."""
        shape = (len(numbers), self._devices)
        row = numbers % len(self._rows)
        values = np.zeros((*shape, len(self.spec.columns)))
        for at, column in enumerate(self.spec.columns):
            if column.kind == "row":
                values[..., at] = np.array([each.get(column.name, np.nan) for each in self._rows])[row, None]
            else:
                values[..., at] = self._random.uniform(*self._range_of(column, at), shape)
        sets = self._send(self._setting, self._next_inputs(len(numbers)), values)
        state, inputs = (
            np.zeros((*shape, size)) for size in (self._system.size, len(self._system.spec.inputs))
        )
        return Draw(seconds, row, values, sets, state, inputs)

    def sense(self, draw: Draw, samples: dict[str, Array]) -> None:
        """Replace the inputs whose fields sense one of these vectors."""
        for quantity, vectors in samples.items():
            if places := [at for at, field in enumerate(self._setting) if field.config.senses == quantity]:
                draw.sets[..., places] = vectors
        draw.inputs[..., self.inputs] = self._send(self._setting, draw.sets, draw.values)

    def measure(self, draw: Draw) -> tuple[Array, NDArray[np.bool_]]:
        """Fill in the measuring fields. Returns their errors, and which readings are outliers."""
        shape = draw.values.shape[:-1]
        outlier = self._random.random(shape) < self._plan.outliers * bool(self._measuring)
        if not self._measuring:
            self._freeze(draw)
            return np.zeros((*shape, 0)), outlier
        # What is measured, and its noise, may depend on the values sent. So they are first made the true
        # ones.
        self._send(self._measuring, self._expected(draw)[0], draw.values)
        true, covariance = self._expected(draw)
        error = self._noise(covariance)
        std = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
        for fault in self._faults:
            affected = self._affected(draw, fault.start, list(fault.devices))[..., None]
            error = np.where(affected, fault.noise * error + fault.bias * std, error)
        sizes = self._random.uniform(*self._plan.outlier_size, error.shape)
        error = np.where(outlier[..., None], sizes * self._random.choice([-1, 1], error.shape) * std, error)
        self._send(self._measuring, true + error, draw.values)
        self._freeze(draw)
        sent = self._reported(self._measuring, draw.values)
        return wrap(sent - true, [period_of(field.config) for field in self._measuring]), outlier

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
        for at, field in enumerate(own.config for own in self._setting):
            low, high = self._plan.values.get(str(field.sets)) or _inside(field.range, (-1, 1))
            inputs[..., at] = low + (high - low) * inputs[..., at]
        return inputs

    def _range_of(self, column: Column, at: int) -> Range:
        name = f"{column.kind}.{column.name}"
        if name in self._plan.values:
            return self._plan.values[name]
        for field in self._measuring:
            if column.kind == "msg" and (mask_of("v", field.std) & ~field.own) >> at & 1:
                # It is an accuracy that the sensor reports.
                usual = field.config.std_default or field.config.std_min or 2.0
                return _inside(column.options.range, (usual, min(4 * usual, field.config.std_max or np.inf)))
        return _inside(column.options.range, (-np.pi, np.pi) if column.angle else (1, 30))

    def _expected(self, draw: Draw) -> tuple[Array, Array]:
        """h and R, of the fields that are sent. Where the model has no noise for one, it gets none."""
        found = self._system.measure(self._index, draw.state, draw.inputs, draw.values, self.period)
        places = self._measuring_places
        return found.h[..., places], np.nan_to_num(found.R[..., places, :][..., places])

    def _reported(self, fields: list[FieldEquations], values: Array) -> Array:
        """What the filter takes the setting fields, or the measuring ones, to say."""
        if all(field.config.value is None for field in fields):
            return values[..., [self._own[field.key] for field in fields]]
        if fields is self._setting:
            return self._system.settings(self._index, values)[..., self._setting_places]
        return self._system.measure(self._index, (), (), values).z[..., self._measuring_places]

    def _send(self, fields: list[FieldEquations], wanted: Array, values: Array) -> Array:
        """Set `values` so that the fields say what is wanted, as far as they can. Returns what they say."""
        periods = [period_of(field.config) for field in fields]
        for at, field in enumerate(fields):
            if field.config.value is None:
                values[..., self._own[field.key]] = _turned(wanted[..., at], periods[at], field.config.range)
        taken = set() if fields is self._setting else self._behind(self._setting)
        if unknown := sorted(self._behind(fields) - taken):

            def residual(guess: Array) -> Array:
                trial = values.copy()
                trial[..., unknown] = guess
                return wrap(self._reported(fields, trial) - wanted, periods)

            low, high = np.array([_bounds(self.spec.columns[at].options.range) for at in unknown]).T
            values[..., unknown] = invert(residual, values[..., unknown], low, high, self._random)
            for at in (at for at in unknown if self.spec.columns[at].angle):
                values[..., at] = _turned(values[..., at], 2 * np.pi, self.spec.columns[at].options.range)
        return self._reported(fields, values)

    def _behind(self, fields: list[FieldEquations]) -> set[int]:
        """The columns from which the `value:` fields are computed, but for those that the plan fixes."""
        columns = {at: self.spec.columns[at] for field in fields for at in members(field.own)}
        return {
            at
            for at, own in columns.items()
            if own.kind == "msg" and f"msg.{own.name}" not in self._plan.values
        }

    def _noise(self, covariance: Array) -> Array:
        standard = self._random.standard_normal(covariance.shape[:-1])
        for at, field in enumerate(self._measuring):
            if freedom := field.config.student_t:
                heavy = self._random.standard_t(freedom, standard.shape[:-1])
                standard[..., at] = heavy * np.sqrt((freedom - 2) / freedom)
        return times(square_root(covariance), standard)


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
