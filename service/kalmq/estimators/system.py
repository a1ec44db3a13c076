"""The engine's model of a filter, for callers that work in NumPy."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmq.estimators import cases
from kalmq.estimators.cases import Cases
from kalmq.estimators.groups import DYNAMICS, OUTPUTS
from kalmq.estimators.prior import Array, Prior, prior_of
from kalmq.estimators.workspace import Workspace
from kalmq.kernels.calling import bound, entry_point
from kalmq.models.scope import mask_of
from kalmq.models.spec import FilterSpec
from kalmq.models.structure import mask_where, members

_NO_SENSOR = -1


class Measurement(NamedTuple):
    """Over all of a sensor's measuring fields, assumptions included. z is NaN for one that is absent."""

    z: Array
    h: Array
    H: Array
    R: Array
    periods: Array


class System:
    """One filter's equations.

    A state x, inputs u and a reading's values each run along the last axis of their array. Any axes before it
    stand for several cases, and are broadcast. If devices are given, the last of those axes runs over them,
    so that each case has its own device's parameters.
    """

    def __init__(self, spec: FilterSpec, devices: Sequence[str] | None = None) -> None:
        self.spec = spec
        self._space = space = Workspace(spec)
        self.structure = space.structure
        self.learnt = [value.stand_in for value in spec.equations.learnt]
        """Numbers for the values left `auto`."""
        self.size = space.size
        """The model's states, hidden ones too, and then those that carry `cross_covariance`."""
        self.periods = np.array(spec.equations.dynamics.periods)
        self.step = spec.config.model.step
        self._devices = devices
        self._constants = self._by_device(space.constants)

    def priors(self) -> tuple[Array, Array]:
        """The mean and covariance that the engine starts from, vague where it waits for readings."""
        mean = self._by_device(lambda device: prior_of(self._space, device).mean)
        return mean, self._by_device(lambda device: prior_of(self._space, device).covariance)

    def prior(self) -> tuple[Array, Array]:
        """For the default parameters. A state that starts from the readings is NaN, with infinite
        variance."""
        prior: Prior = prior_of(self._space, None)
        for index in members(prior.blank):
            prior.mean[index], prior.covariance[index, index] = np.nan, np.inf
        return prior.mean, prior.covariance

    def opening(self, u: ArrayLike) -> Array:
        """The initial values that come from inputs, and 0 for the other states."""
        return self._evaluate(self._space.model.opening_part, self.size, (), u)

    def dynamics(self, x: ArrayLike, u: ArrayLike) -> tuple[Array, Array, Array]:
        """f, ∂f/∂x and Q: per second, or per step of a discrete model."""
        n = self.size
        f, A, Q = np.split(self._evaluate(DYNAMICS, n + 2 * n * n, x, u), [n, n + n * n], axis=-1)
        return f, _matrices(A, n, n), _matrices(Q, n, n)

    def predict(self, x: ArrayLike, P: ArrayLike, u: ArrayLike, dt: float) -> tuple[Array, Array, Array]:
        """The mean and covariance `dt` seconds on, and the transition matrix."""
        given, shape = self._cases(x, u)
        P, F = _rows(P, shape, self.size, self.size), np.zeros((*shape, self.size, self.size))
        given.attach(P=P, F=F)
        _run(cases.predict_each, given, self._space.motion, self._elapsed(dt), False)
        return given.held["x"], P, F

    def draw(self, x: ArrayLike, P: ArrayLike, u: ArrayLike, dt: float, random: np.random.Generator) -> Array:
        """A state drawn from what `predict` gives."""
        given, shape = self._cases(x, u)
        given.attach(
            P=_rows(P, shape, self.size, self.size), draws=random.standard_normal((*shape, self.size))
        )
        _run(cases.predict_each, given, self._space.motion, self._elapsed(dt), True)
        return np.asarray(given.held["x"])

    def transition(self, x: ArrayLike, u: ArrayLike, dt: float) -> tuple[Array, Array]:
        """For one case: F and Q over `dt`, of the model as linearised there."""
        given, _ = self._cases(x, u)
        F, Q = np.zeros((self.size, self.size)), np.zeros((self.size, self.size))
        given.attach(P=Q, F=F)
        _run(cases.follow_tangent, given, self._space.motion, self._elapsed(dt))
        return F, Q

    def measure(
        self, sensor: int, x: ArrayLike, u: ArrayLike, values: ArrayLike, dt: float = 1.0
    ) -> Measurement:
        """`values` follows the sensor's columns. `dt` turns a noise density into a variance."""
        n, described = self.size, self._space.sensors[sensor]
        m, fields = described.measuring, described.held["fields"][: described.measuring]
        out = self._evaluate(described.part, m * (3 + n + m), x, u, values, sensor)
        z, h, std, H, covariance = np.split(out, [m, 2 * m, 3 * m, m * (3 + n)], axis=-1)
        R, diagonal = _matrices(covariance, m, m), np.arange(m)
        R[..., diagonal, diagonal] += std**2 / [dt if field.density else 1.0 for field in fields]
        return Measurement(z, h, _matrices(H, m, n), R, np.array([field.period for field in fields]))

    def settings(self, sensor: int, values: ArrayLike) -> Array:
        """What a reading says for each of the sensor's fields that set inputs. An average reads 0."""
        described = self._space.sensors[sensor]
        count = described.count - described.measuring
        return self._evaluate(described.part + 1, count + 2 * described.measuring, (), (), values)[
            ..., :count
        ]

    def inputs(self, sensor: int, values: ArrayLike, u: ArrayLike) -> Array:
        """The held inputs after a reading, apart from the averages."""
        held, said = np.array(u, dtype=float), self.settings(sensor, values)
        for index, field in enumerate(self.spec.equations.sensors[sensor].setting):
            if field.over is None:
                value = said[..., index]
                held[..., field.input] = np.where(np.isfinite(value), value, held[..., field.input])
        return held

    def averages(self, sensor: int, x: ArrayLike, u: ArrayLike, values: ArrayLike, dt: float) -> Array:
        """The inputs, with the sensor's averages moved on by a reading of a state that is known exactly.

        Those of what the reading measures stay: such a reading is what they predict.
        """
        equations = self.spec.equations.sensors[sensor]
        measured = mask_of("v", *(field.value for field in equations.measuring))
        used = mask_where(not field.own & measured for field in equations.measuring + equations.setting)
        given, _ = self._cases(x, u, values)
        reading = self._space.reading
        reading.attach(sensor=self._space.sensors[sensor], used=used, gap=dt)
        _run(cases.average_each, given, reading, self._space.belief)
        return np.asarray(given.held["u"][..., : len(self.spec.inputs)])

    def outputs(self, x: ArrayLike, u: ArrayLike) -> tuple[Array, Array]:
        """Their values, and their slopes by the state."""
        count = len(self.spec.outputs)
        out = self._evaluate(OUTPUTS, count * (1 + self.size), x, u)
        return out[..., :count], _matrices(out[..., count:], count, self.size)

    def _by_device(self, function: Callable[[str | None], Array]) -> Array:
        if self._devices is None:
            return function(None)
        own = list(map(self.spec.equations.entry_of, self._devices))
        results = {device: function(device) for device in set(own)}
        return np.array([results[device] for device in own])

    def _elapsed(self, dt: float) -> float:
        return float(dt if self.step is None else round(dt / self.step))

    def _cases(self, x: ArrayLike, u: ArrayLike, values: ArrayLike = ()) -> tuple[Cases, tuple[int, ...]]:
        """Copies of the arguments, which are filled up with zeros, and the shape of the cases."""
        x, u, values = (np.asarray(array, float) for array in (x, u, values))
        shape = np.broadcast_shapes(*(array.shape[:-1] for array in (x, u, values, self._constants)))
        model, constants_each = self._space.model, self._constants.shape[-1]
        given = Cases(model=model, count=math.prod(shape), constants_each=constants_each)
        given.attach(values_each=self.spec.width, constants=_rows(self._constants, shape, constants_each))
        widths = {"x": (x, self.size), "u": (u, model.inputs), "values": (values, self.spec.width)}
        for name, (array, width) in widths.items():
            filled = np.zeros((*shape, width))
            filled[..., : array.shape[-1]] = array
            given.attach(**{name: filled})
        given.held["u"][..., len(self.spec.inputs) :] = self.learnt
        return given, shape

    def _evaluate(
        self,
        part: int,
        size: int,
        x: ArrayLike,
        u: ArrayLike,
        values: ArrayLike = (),
        sensor: int = _NO_SENSOR,
    ) -> Array:
        given, shape = self._cases(x, u, values)
        out = np.zeros((*shape, size))
        given.attach(out=out, out_each=size)
        _run(cases.evaluate_each, given, part, sensor)
        return out


def _run(kernel: Callable[..., None], *arguments: Any) -> None:
    bound(entry_point(kernel, "Compiling a part of the model's tools; later runs reuse it."), *arguments)()


def _rows(array: ArrayLike, shape: tuple[int, ...], *each: int) -> Array:
    """A copy for each case."""
    return np.array(np.broadcast_to(array, (*shape, *each)), float, order="C")


def _matrices(flat: Array, rows: int, columns: int) -> Array:
    return flat.reshape(*flat.shape[:-1], rows, columns)
