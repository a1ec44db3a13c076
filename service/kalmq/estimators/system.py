"""The compiled model, for callers that work in NumPy."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmq.estimators.groups import FIRST_SENSOR, OUTPUTS
from kalmq.estimators.motion.prediction import FULL_EFFORT, predict
from kalmq.estimators.observation import usable_std
from kalmq.estimators.prior import Array, prior_of
from kalmq.estimators.workspace import Workspace
from kalmq.kernels.cache import address_of, for_python
from kalmq.models.spec import FilterSpec
from kalmq.models.structure import members


class Measurement(NamedTuple):
    """Over all of a sensor's measuring fields. z is NaN for one that is absent."""

    z: Array
    h: Array
    H: Array
    R: Array
    periods: Array


class System:
    """One filter's equations, with the parameters of one device."""

    def __init__(self, spec: FilterSpec, device: str | None = None) -> None:
        self.spec = spec
        self._space = Workspace(spec)
        self._device = device
        self.learnt = [value.stand_in for value in spec.equations.learnt]
        """Numbers for the values left `auto`."""
        self._constants = self._space.constants(device)
        self.size = self._space.size
        """The states, then hidden ones that carry `cross_covariance`."""
        self.periods = np.array(spec.equations.dynamics.periods)
        self.linear = self._space.structure.linear
        self.step = spec.config.model.step

    def prior(self) -> tuple[Array, Array]:
        """A state that starts from the readings has the mean NaN and an infinite variance."""
        mean, covariance, blank = prior_of(self._space, self._device)
        for index in members(blank):
            mean[index], covariance[index, index] = np.nan, np.inf
        return mean, covariance

    def dynamics(self, x: ArrayLike, u: ArrayLike) -> tuple[Array, ...]:
        """f, ∂f/∂x and Q: per second, or per step of a discrete model."""
        return self._space.linearise(x, self._all(u), self._constants)

    def predict(self, x: ArrayLike, P: ArrayLike, u: ArrayLike, dt: float) -> tuple[Array, Array, Array]:
        """The mean and covariance `dt` seconds on, and the transition matrix."""
        n, motion = self.size, self._space.motion
        self._space.model.attach(constants=self._constants, u=self._all(u))
        mean, covariance = np.array(x, float).reshape(n), np.array(P, float, order="C").reshape(n, n)
        elapsed = float(dt if self.step is None else round(dt / self.step))
        address = address_of(predict, "Compiling the prediction; later starts reuse it.")
        for_python(address)(motion, mean, covariance, elapsed, True, FULL_EFFORT)
        return mean, covariance, motion.held["F"].reshape(n, n).copy()

    def measure(
        self, sensor: int, x: ArrayLike, u: ArrayLike, values: ArrayLike, dt: float = 1.0
    ) -> Measurement:
        """`values` follows the sensor's columns. `dt` turns a noise density into a variance."""
        n, described = self.size, self._space.sensors[sensor]
        m, out = described.measuring, self._evaluate(described.part, x, u, values)
        R, fields = out[m * (3 + n) : m * (3 + n + m)].reshape(m, m).copy(), described.held["fields"][:m]
        for i, field in enumerate(fields):
            std = usable_std(field, out[2 * m + i], bool(described.has_covariance))
            R[i, i] += std**2 / (dt if field.density else 1.0)
        periods = np.array([field.period for field in fields])
        return Measurement(out[:m], out[m : 2 * m], out[3 * m : m * (3 + n)].reshape(m, n), R, periods)

    def inputs(self, sensor: int, values: ArrayLike, u: ArrayLike) -> Array:
        """The held inputs after a reading."""
        held = np.array(u, dtype=float)
        out = self._evaluate(FIRST_SENSOR + 2 * sensor + 1, (), u, values)
        for field, value in zip(self.spec.equations.sensors[sensor].setting, out, strict=False):
            held[field.input] = value if np.isfinite(value) else held[field.input]
        return held

    def outputs(self, x: ArrayLike, u: ArrayLike) -> Array:
        return self._evaluate(OUTPUTS, x, u)[: len(self.spec.outputs)]

    def _evaluate(self, part: int, x: ArrayLike, u: ArrayLike, values: ArrayLike = ()) -> Array:
        return self._space.evaluate(part, x, self._all(u), values, self._constants)

    def _all(self, u: ArrayLike) -> Array:
        return np.concatenate([np.asarray(u, float), self.learnt])
