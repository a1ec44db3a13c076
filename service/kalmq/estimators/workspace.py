"""Fills in the structures of `kalmq.estimators.work` for one filter, and owns their memory."""

import ctypes
import math
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmq.estimators import integration, kalman, linear, particle, smoother, unscented
from kalmq.estimators.native import allocate, pointer
from kalmq.estimators.work import EKF, FIRST_SENSOR, PARTICLE, UKF, Field, Sensor, Work
from kalmq.models.compiled import compile_model
from kalmq.models.dynamics import period_of
from kalmq.models.equations import FieldEquations, SensorEquations
from kalmq.models.scope import is_affine, mask_of
from kalmq.models.spec import FilterSpec
from kalmq.models.structure import Structure

_MODEL = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * 5)


class Workspace:
    def __init__(self, spec: FilterSpec, work: Work | None = None) -> None:
        self.spec = spec
        self.structure = Structure(spec)
        self.work = work or Work()
        self.size = spec.equations.size
        self.fields = max(1, *(len(sensor.measured) for sensor in spec.sensors))
        """The most that one sensor measures."""
        self._describe_model()
        self._sensors = (Sensor * len(spec.sensors))()
        self._tables = [self._describe_sensor(*entry) for entry in enumerate(spec.equations.sensors)]
        self.work.sensors = ctypes.addressof(self._sensors)
        self.buffers = allocate(self.work, self._sizes())
        self.buffers["periods"][:] = spec.equations.dynamics.periods + spec.equations.output_periods
        self.buffers["links"][:] = [index for link in self.structure.links for index in link]
        self.work.link_count = len(self.structure.links)
        self.buffers["gate"][:] = _gate_limits(spec.config.gate, self.fields)

    def constants(self, device: str | None) -> NDArray[np.float64]:
        equations = self.spec.equations
        parameters = equations.parameters.get(device) or equations.parameters[None]
        return np.array([constant(parameters) for constant in equations.constants] or [0.0])

    def evaluate(self, part: int, *arguments: Any) -> NDArray[np.float64]:
        """Call one part of the compiled model from Python, with x, u, a reading's values and constants."""
        sizes = self.size, len(self.spec.inputs), self.spec.width, len(self.spec.equations.constants)
        arrays = [np.zeros(size + 1) for size in sizes]
        for array, argument in zip(arrays, arguments, strict=True):
            array[: len(argument)] = argument
        out = np.zeros(max(len(self.buffers["dynamics"]), len(self.buffers["evaluated"])))
        _MODEL(self.work.function)(part, *map(pointer, arrays), pointer(out))
        return out

    def _describe_model(self) -> None:
        w, config = self.work, self.spec.config
        w.function = compile_model(self.spec)
        w.n, w.inputs, w.outputs = self.size, len(self.spec.inputs), len(self.spec.outputs)
        w.linear, w.acyclic, w.static = self.structure.linear, self.structure.acyclic, self.structure.static
        w.discrete, w.forgetting = config.model.step is not None, config.model.forgetting
        w.estimator = {"ekf": EKF, "ukf": UKF, "particle": PARTICLE}[config.estimator]
        w.iterations = config.iterations
        w.alpha, w.beta, w.kappa = (
            config.sigma_points.alpha,
            config.sigma_points.beta,
            config.sigma_points.kappa,
        )
        w.particles = config.particles if w.estimator == PARTICLE else 0

    def _describe_sensor(self, index: int, equations: SensorEquations) -> ctypes.Array[Field]:
        fields = equations.measuring + equations.setting
        table = (Field * len(fields))(*(self._describe_field(field, fields) for field in fields))
        self._sensors[index] = Sensor(
            part=FIRST_SENSOR + 2 * index,
            measuring=len(equations.measuring),
            count=len(fields),
            fields=ctypes.addressof(table),
            has_covariance=equations.covariance is not None,
            direct=mask_of("x", *(field.measures for field in fields)),
            noise_varies=mask_of("x", *(field.std for field in fields), *chain(*equations.covariance or ())),
            curved=any(field.curved for field in table),
        )
        return table

    def _describe_field(self, field: FieldEquations, fields: tuple[FieldEquations, ...]) -> Field:
        config, direct = field.config, mask_of("x", field.measures)
        together = [other is field or (config.group or False) == other.config.group for other in fields]
        return Field(
            own=field.own,
            needs=field.needs,
            group=sum(member << index for index, member in enumerate(together)),
            input=field.input,
            direct=direct,
            reveals=self.structure.revealed_by(direct),
            curved=not is_affine(field.measures),
            density=config.density is not None,
            period=period_of(config),
            std_default=config.std_default or math.nan,
            std_min=config.std_min or 0.0,
            std_max=config.std_max or 1e100,
            student_t=config.student_t or 0.0,
        )

    def _sizes(self) -> dict[str, int]:
        n, m, outputs = self.size, self.fields, len(self.spec.outputs)
        settings = max(len(sensor.setting) for sensor in self.spec.equations.sensors)
        return {
            **dict.fromkeys(("x", "x_new"), n),
            **dict.fromkeys(("P", "P_new", "D", "D_new", "F", "cross"), n * n),
            **dict.fromkeys(("slot", "z", "r", "innovation", "whitened", "variances"), m),
            "u": len(self.spec.inputs),
            "H": m * n,
            "R": m * m,
            "periods": n + outputs,
            "links": 2 * len(self.structure.links),
            "gate": m + 1,
            "dynamics": n + 2 * n * n,
            "evaluated": max(m * (3 + n + m), outputs * (1 + n), settings),
            "for_linear": linear.scratch_size(n),
            "for_integration": integration.scratch_size(n),
            "for_update": kalman.scratch_size(n),
            "for_points": max(unscented.scratch_size(n, m), particle.scratch_size(n, m, self.work.particles)),
            "for_smoother": smoother.scratch_size(n),
        }


def _gate_limits(probability: float | None, fields: int) -> list[float]:
    """The chi-square quantile for 0 to `fields` degrees of freedom. With 0 there is nothing to reject."""
    if probability is None:
        return [math.inf] * (fields + 1)
    from scipy.special import chdtri

    return [math.inf, *(float(chdtri(freedom, 1 - probability)) for freedom in range(1, fields + 1))]
