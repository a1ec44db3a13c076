"""The compiled model, for callers that work in NumPy."""

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple, cast

import numba
import numpy as np
from numpy.typing import ArrayLike

from kalmq.estimators.native import OPTIONS, pointer
from kalmq.estimators.prediction import FULL_EFFORT, predict
from kalmq.estimators.prior import Array, prior_of
from kalmq.estimators.work import DYNAMICS, FIRST_SENSOR, OUTPUTS, work_at
from kalmq.estimators.workspace import Workspace
from kalmq.models.cache import cached_in, fingerprint, stamp
from kalmq.models.dynamics import period_of
from kalmq.models.spec import FilterSpec
from kalmq.models.structure import members

_CACHE_NAME = "prediction_" + fingerprint(sorted(Path(__file__).parent.glob("*.py")), stamp(__file__))


class Measurement(NamedTuple):
    """Over all of a sensor's measuring fields. z is NaN for one that is absent."""

    z: Array
    h: Array
    H: Array
    R: Array
    periods: Array


def _predict(address: int, elapsed: float) -> None:
    w = work_at(address)
    predict(w, w.x, w.P, elapsed, True, FULL_EFFORT)


@cache
def _compiled_predict() -> Callable[[int, float], None]:
    with cached_in(_CACHE_NAME, "Compiling the prediction; later starts reuse it."):
        compiled = numba.njit("void(int64, float64)", cache=True, **OPTIONS)(_predict)
    return cast(Callable[[int, float], None], compiled)


class System:
    """One filter's equations, with the parameters of one device."""

    def __init__(self, spec: FilterSpec, device: str | None = None) -> None:
        self.spec = spec
        self._space = Workspace(spec)
        self._device = device
        self._constants = self._space.constants(device)
        self._space.work.constants = pointer(self._constants)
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

    def dynamics(self, x: ArrayLike, u: ArrayLike) -> tuple[Array, Array, Array]:
        """f, ∂f/∂x and Q: per second, or per step of a discrete model."""
        n, out = self.size, self._evaluate(DYNAMICS, x, u)
        return out[:n], out[n : n + n * n].reshape(n, n), out[n + n * n : n + 2 * n * n].reshape(n, n)

    def predict(self, x: ArrayLike, P: ArrayLike, u: ArrayLike, dt: float) -> tuple[Array, Array, Array]:
        """The mean and covariance `dt` seconds on, and the transition matrix."""
        n, buffers = self.size, self._space.buffers
        buffers["x"][:], buffers["P"][:], buffers["u"][:] = x, np.ravel(P), u
        elapsed = dt if self.step is None else round(dt / self.step)
        _compiled_predict()(ctypes.addressof(self._space.work), elapsed)
        return buffers["x"].copy(), buffers["P"].reshape(n, n).copy(), buffers["F"].reshape(n, n).copy()

    def measure(
        self, sensor: int, x: ArrayLike, u: ArrayLike, values: ArrayLike, dt: float = 1.0
    ) -> Measurement:
        """`values` follows the sensor's columns. `dt` turns a noise density into a variance."""
        equations = self.spec.equations.sensors[sensor]
        n, m, out = (
            self.size,
            len(equations.measuring),
            self._evaluate(FIRST_SENSOR + 2 * sensor, x, u, values),
        )
        R = out[m * (3 + n) : m * (3 + n + m)].reshape(m, m).copy()
        for i, (field, std) in enumerate(zip(equations.measuring, out[2 * m :], strict=False)):
            config = field.config
            if not ((std > 0 or (std == 0 and equations.covariance)) and std <= (config.std_max or np.inf)):
                std = config.std_default or np.nan
            R[i, i] += np.maximum(std, config.std_min or 0.0) ** 2 / (1.0 if config.density is None else dt)
        periods = np.array([period_of(field.config) for field in equations.measuring])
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
        return self._space.evaluate(part, x, u, values, self._constants)
