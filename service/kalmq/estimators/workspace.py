"""Fills in the groups of `kalmq.estimators.groups` for one filter."""

import math
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmq.estimators import groups
from kalmq.estimators.groups import Belief, Field, Model, Motion, Reading, Sensor, Update
from kalmq.kernels.calling import for_python
from kalmq.kernels.randomness import Random
from kalmq.models.compiled import compile_model
from kalmq.models.dynamics import period_of
from kalmq.models.equations import FieldEquations, SensorEquations
from kalmq.models.expressions import ZERO
from kalmq.models.scope import is_affine, mask_of
from kalmq.models.spec import FilterSpec
from kalmq.models.structure import Structure, mask_where, members

_MOST_ANCHORS = 16
"""Of one field, that the error budget tells apart at a time."""


class Workspace:
    """The model, one belief, and the scratch that estimators need. All devices of the filter share it."""

    def __init__(self, spec: FilterSpec) -> None:
        self.spec = spec
        self.structure = Structure(spec)
        self.size = n = spec.equations.size
        self.fields = m = max(1, *(len(sensor.measuring) for sensor in spec.equations.sensors))
        """The most that one sensor measures."""
        # Room for the longest part of the compiled model: a sensor's, the outputs', or that of the averages.
        settings = 2 * m + (2 + n) * max(len(sensor.setting) for sensor in spec.equations.sensors)
        evaluated = max(m * (3 + n + m), len(spec.outputs) * (1 + n), settings, n)
        self.sizes = sizes = {"n": n, "m": m, "flow": n + 2 * n * n, "evaluated": evaluated}
        self.sources = 0
        """Of the error budget."""
        self.sensors = [self._describe_sensor(*entry) for entry in enumerate(spec.equations.sensors)]
        self.model = self._describe_model()
        self.motion = Motion(sizes, model=self.model, n=n)
        self.belief = self.new_belief()
        self.reading, self.update = Reading(sizes, model=self.model), Update(sizes)
        self._function = for_python(self.model.function)

    def new_belief(self) -> Belief:
        budget, periods = np.zeros(self.sources * (self.size + 1)), self.model.held["periods"]
        return Belief(
            self.sizes,
            n=self.size,
            periods=periods,
            rotations=self.model.rotations,
            sources=self.sources,
            budget=budget,
            random=Random(),
        )

    def constants(self, device: str | None) -> NDArray[np.float64]:
        equations = self.spec.equations
        parameters = equations.parameters_of(device)
        return np.array([constant(parameters) for constant in equations.constants] or [0.0])

    def evaluate(self, part: int, *arguments: Any) -> NDArray[np.float64]:
        """Call one part of the compiled model from Python, with x, u, a reading's values and constants."""
        sizes = self.size, self.model.inputs, self.spec.width, len(self.spec.equations.constants)
        arrays = [np.zeros(size + 1) for size in sizes]
        for array, argument in zip(arrays, arguments, strict=True):
            array[: len(argument)] = argument
        out = np.zeros(max(self.sizes["flow"], self.sizes["evaluated"]))
        self._function(part, *arrays, out)
        return out

    def linearise(self, x: Any, u: Any, constants: Any) -> tuple[NDArray[np.float64], ...]:
        """f, ∂f/∂x and Q."""
        n, out = self.size, self.evaluate(groups.DYNAMICS, x, u, (), constants)
        return out[:n], *out[n : n + 2 * n * n].reshape(2, n, n)

    def is_plain(self, sensor: int, position: int) -> bool:
        """Whether a measuring field is a fixed multiple of its states, so that sensors can be compared."""
        field = self.sensors[sensor].held["fields"][position]
        uses_inputs = mask_of("u", self.spec.equations.sensors[sensor].measuring[position].measures)
        return not (field.curved or field.needs or field.period or uses_inputs)

    def rates_of(self, states: int, *, driven: bool = False) -> int:
        """The states that must be zero for these to stand still: a speed, but not a heading.

        They are found by trial, at a random point where nothing is zero by chance. The inputs are 0, or if
        `driven` 1.
        """
        x, constants = np.random.default_rng(0).uniform(1, 2, self.size), self.constants(None)
        moved, rates, inputs = list(members(states)), 0, np.full(len(self.spec.inputs), driven, float)

        def motion(zeroed: int) -> NDArray[np.float64]:
            point = np.where([zeroed >> i & 1 for i in range(self.size)], 0.0, x)
            return np.asarray(self.linearise(point, inputs, constants)[0] - self.model.discrete * point)

        # Level by level: what moves the states, then what moves their rates.
        while drivers := self.structure.upstream(states) & ~states & ~rates:
            stops = [
                i
                for i in members(drivers)
                if ((motion(rates | 1 << i) == 0) & (motion(rates) != 0))[moved].any()
            ]
            if not stops:
                break
            moved, rates = moved + stops, rates | sum(1 << i for i in stops)
        return rates

    def _describe_model(self) -> Model:
        spec, structure = self.spec, self.structure
        return Model(
            self.sizes,
            function=compile_model(spec),
            n=self.size,
            stated=len(spec.config.model.states),
            inputs=len(spec.inputs) + len(spec.equations.learnt),
            outputs=len(spec.outputs),
            sensors=self.sensors,
            linear=structure.linear,
            acyclic=structure.acyclic,
            discrete=spec.config.model.step is not None,
            links=np.array(structure.links, np.int64),
            link_count=len(structure.links),
            periods=np.array(spec.equations.dynamics.periods + spec.equations.output_periods),
            rotations=spec.equations.dynamics.rotations,
            opened=mask_where(spec.equations.dynamics.opening),
            opening_part=groups.FIRST_SENSOR + 3 * len(self.sensors),
            forgetting=spec.config.model.forgetting,
        )

    def _describe_sensor(self, index: int, equations: SensorEquations) -> Sensor:
        fields = equations.measuring + equations.setting
        config = self.spec.sensors[index].config
        anchors = min(len(config.table.rows), _MOST_ANCHORS) if config.table else _MOST_ANCHORS // 2
        table = [self._describe_field(field, fields, anchors) for field in fields]
        common = any(field.systematic[1] != ZERO for field in fields)
        latency = config.latency_std / (self.spec.config.model.step or 1.0) if equations.measuring else 0.0
        return Sensor(
            common_source=self._new_sources(common),
            latency_source=self._new_sources(latency > 0),
            latency_std=latency,
            part=groups.FIRST_SENSOR + 2 * index,
            measuring=len(equations.measuring),
            count=len(fields),
            averaged=mask_where(field.over is not None for field in fields),
            averaging_part=groups.FIRST_SENSOR + 2 * len(self.spec.sensors) + index,
            spreads=mask_where(field.config.std_of is not None for field in fields),
            assumes=equations.only_assumes,
            fields=table,
            has_covariance=equations.covariance is not None,
            direct=mask_of("x", *(field.measures for field in fields)),
            noise_varies=mask_of("x", *(field.std for field in fields), *chain(*equations.covariance or ())),
            curved=any(field.curved for field in table),
        )

    def _new_sources(self, count: int) -> int:
        """Take so many rows of the error budget. Returns the first, or -1 for none."""
        self.sources += count
        return self.sources - count if count else -1

    def _describe_field(
        self, field: FieldEquations, fields: tuple[FieldEquations, ...], anchors: int
    ) -> Field:
        config, direct = field.config, mask_of("x", field.measures)
        together = [other is field or (config.group or False) == other.config.group for other in fields]
        sources = 0 if field.systematic[0] == ZERO else anchors if field.needs else 1
        # A fix that owns up to being poor must not pass for an ordinary one.
        keeps_wide = config.std_default and direct & self.structure.place
        return Field(
            first_source=self._new_sources(sources),
            sources=sources,
            own=field.own,
            needs=field.needs,
            group=mask_where(together),
            input=field.input,
            direct=direct,
            reveals=self.structure.revealed_by(direct),
            curved=not is_affine(field.measures),
            density=config.density is not None,
            period=period_of(config),
            std_default=config.std_default or math.nan,
            std_min=config.std_min or 0.0,
            std_max=config.std_max if config.std_max and not keeps_wide else 1e100,
            student_t=config.student_t or 0.0,
        )
