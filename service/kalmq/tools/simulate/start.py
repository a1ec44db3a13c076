"""Where each simulated device starts."""

import numpy as np

from kalmq.tools.simulate.equations import Array, Equations, evaluate, square_root, times
from kalmq.tools.simulate.formulas import names_in
from kalmq.tools.simulate.plan import Plan, Range

_SOMEWHERE = {"lat": (47.0, 47.1), "lon": (8.0, 8.1)}


def first_states(equations: Equations, plan: Plan, random: np.random.Generator) -> Array:
    """Drawn from the plan's range, else from the filter's prior, else from a range that suits the model."""
    spec, count = equations.spec, len(plan.ids)
    state = np.zeros((count, len(spec.states)))
    unset = []
    for index, (name, config) in enumerate(zip(spec.states, equations.states, strict=True)):
        if config.initial is None:
            state[:, index] = random.uniform(*_plausible(equations, name), count)
        else:
            mean, std = evaluate([config.initial, config.initial_std], equations.parameters, [count]).T
            state[:, index] = mean + std * random.standard_normal(count)
        if config.initial is None and config.initial_std is None:
            unset.append(index)
    if equations.model.stationary and unset:
        state[:, unset] = _stationary(equations, state, unset, random)
    for index, name in enumerate(spec.states):
        if name in plan.values:
            state[:, index] = random.uniform(*plan.values[name], count)
    return state


def middle(low: float, high: float) -> Range:
    """The central half of a range."""
    return (3 * low + high) / 4, (low + 3 * high) / 4


def _plausible(equations: Equations, name: str) -> Range:
    spec = equations.spec
    if equations.model.geographic and name in _SOMEWHERE:
        return _SOMEWHERE[name]
    if period := equations.periods[spec.states.index(name)]:
        return -period / 2, period / 2
    for sensor in spec.sensors:
        for field in sensor.config.fields.values():
            low, high = field.range or (None, None)
            if field.measures == name and low is not None and high is not None:
                return middle(low, high)
        rows = sensor.config.table.rows.values() if sensor.config.table else ()
        if anchors := [row[name] for row in rows if name in row]:
            return middle(min(anchors), max(anchors))
    laws = zip(spec.states, equations.laws, strict=True)
    if any(name in names_in(law) for other, law in laws if other != name):
        return -0.5, 0.5
    # Off zero, where ranges, bearings and logarithms are singular.
    return 10.0, 20.0


def _stationary(equations: Equations, state: Array, chosen: list[int], random: np.random.Generator) -> Array:
    """A draw of the chosen states from the distribution that the linearised model settles to."""
    state = state.copy()
    inputs = np.zeros((len(state), len(equations.spec.inputs)))
    discrete = equations.model.step is not None
    size = len(chosen)
    identity = np.eye(size)
    state[:, chosen] = 0
    for _ in range(20):
        slope = equations.jacobian(state, inputs, step=1e-4)[:, chosen][:, :, chosen]
        change = (equations.drift(state, inputs) - discrete * state)[:, chosen]
        state[:, chosen] -= times(np.linalg.pinv(slope - discrete * identity).astype(np.float64), change)
    noise = equations.noise(state, inputs)[:, chosen]
    # Lyapunov's equation, F P Fᵀ − P = −Q or A P + P Aᵀ = −Q, as a linear system in the entries of P.
    pairs = "...ik,...jl->...ijkl"
    if discrete:
        operator = np.einsum(pairs, slope, slope) - np.einsum(pairs, identity, identity)
    else:
        operator = np.einsum(pairs, slope, identity) + np.einsum(pairs, identity, slope)
    inverse = np.linalg.pinv(operator.reshape(-1, size**2, size**2))
    covariance = times(inverse, -(noise @ noise.mT).reshape(-1, size**2)).reshape(-1, size, size)
    return state[:, chosen] + times(square_root(covariance), random.standard_normal((len(state), size)))
