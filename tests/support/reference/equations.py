"""A filter's equations on arrays. The last axis of a state or a set of inputs runs over their names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmq.models.dynamics import period_of
from kalmq.models.scope import STAND_IN_NOISE, STAND_IN_STD
from kalmq.models.spec import FilterSpec
from kalmq.tools.simulate.arrays import square_root, wrap
from tests.support.reference.formulas import Scope, formula

Array = NDArray[np.float64]


def evaluate(
    expressions: Sequence[float | str | None], scope: Mapping[str, Any], shape: Sequence[int]
) -> Array:
    """The expressions side by side, along a new last axis. One that is left out is 0."""
    result = np.zeros((*shape, len(expressions)))
    for index, expression in enumerate(expressions):
        if expression:
            result[..., index] = formula(expression)(scope)
    return result


def evaluate_matrix(
    rows: Sequence[Sequence[float | str]], scope: Mapping[str, Any], shape: Sequence[int]
) -> Array:
    return np.stack([evaluate(row, scope, shape) for row in rows], axis=-2)


class Equations:
    def __init__(self, spec: FilterSpec, ids: Sequence[str]) -> None:
        self.spec = spec
        self.model = spec.config.model
        self.states = [self.model.states[name] for name in spec.states]
        self.parameters: Scope = {
            name: np.float64(parameter.value)
            for name, parameter in (self.model.parameters | spec.config.parameters).items()
        }
        self._auto = (
            {} if "auto" in (*self.parameters, *spec.names, *spec.inputs) else {"auto": STAND_IN_NOISE}
        )
        self.parameters |= dict.fromkeys(self._auto, STAND_IN_STD)
        own = [spec.config.devices.get(device, {}) for device in ids]
        for name in {name for values in own for name in values}:
            self.parameters[name] = np.array([values.get(name, self.parameters[name]) for values in own])
        if self.model.step is None:
            self.laws = [state.rate or 0.0 for state in self.states]
        else:
            self.laws = [
                name if state.next is None else state.next
                for name, state in zip(spec.states, self.states, strict=True)
            ]
        self.periods = [period_of(state) for state in self.states]
        if self.model.geographic:
            self.periods[spec.states.index("lon")] = 360.0
        self._outputs = [self.model.outputs[name] for name in spec.outputs]

    def scope(self, state: Array, inputs: Array) -> Scope:
        scope = dict(self.parameters)
        for names, values in ((self.spec.states, state), (self.spec.inputs, inputs)):
            scope.update((name, values[..., index]) for index, name in enumerate(names))
        for name, output in zip(self.spec.outputs, self._outputs, strict=True):
            scope[name] = formula(output.value)(scope)
        return scope

    def drift(self, state: Array, inputs: Array) -> Array:
        """The rate of each state, or in a discrete model its next value."""
        return evaluate(self.laws, self.scope(state, inputs), state.shape[:-1])

    def jacobian(self, state: Array, inputs: Array, step: float) -> Array:
        nudges = step * np.eye(state.shape[-1])
        columns = [self.drift(state + nudge, inputs) - self.drift(state - nudge, inputs) for nudge in nudges]
        return np.stack(columns, axis=-1) / (2 * step)

    def noise(self, state: Array, inputs: Array) -> Array:
        """L, such that L Lᵀ is the process noise of one second, or of one step."""
        scope, shape = self.scope(state, inputs) | self._auto, state.shape[:-1]
        own = evaluate([each.noise for each in self.states], scope, shape)
        parts = [own[..., None] * np.eye(len(self.states))]
        for source in self.model.disturbances.values():
            gains = evaluate([source.into.get(name) for name in self.spec.states], scope, shape)
            parts.append((gains * evaluate([source.noise], scope, shape))[..., None])
        if self.model.covariance:
            parts.append(square_root(evaluate_matrix(self.model.covariance, scope, shape)))
        return np.concatenate(parts, axis=-1)

    def noise_expressions(self) -> list[float | str]:
        found = [state.noise for state in self.states]
        for source in self.model.disturbances.values():
            found += [source.noise, *source.into.values()]
        return found + [entry for row in self.model.covariance or [] for entry in row]

    def truth(self, state: Array, inputs: Array) -> Array:
        """States, then outputs."""
        outputs = evaluate(self.spec.outputs, self.scope(state, inputs), state.shape[:-1])
        periods = self.periods + [period_of(output) for output in self._outputs]
        return wrap(np.concatenate([state, outputs], axis=-1), periods)
