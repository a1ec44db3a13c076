"""Checks the `model` block and binds its expressions."""

import math

import numpy as np

from kalmq.config.base import Expression
from kalmq.config.errors import Location, suggest
from kalmq.config.model import ModelConfig, Periodic
from kalmq.models.equations import MAX_BITS, Dynamics, Matrix
from kalmq.models.expressions import ZERO, Node, apply, named
from kalmq.models.scope import Constant, Learnt, Scope, as_constant, is_constant, mask_of, total


def period_of(quantity: Periodic) -> float:
    return quantity.period or (math.tau if quantity.angle else 0.0)


def bind_dynamics(scope: Scope, model: ModelConfig) -> Dynamics:
    if not 0 < len(model.states) <= MAX_BITS:
        raise scope.error(("model",), f'a model needs 1 to {MAX_BITS} "states", or "use".')
    if model.geographic and not {"lat", "lon"} <= model.states.keys():
        raise scope.error(("model", "geographic"), 'a geographic model needs the states "lat" and "lon".')
    periods = {name: period_of(state) for name, state in model.states.items()}
    periods |= {"lon": 360.0} if model.geographic else {}
    if model.max_speed and not model.geographic:
        raise scope.error(("model", "max_speed"), '"max_speed" is for a geographic model. Remove it.')
    for name, state in model.states.items():
        if state.total and (periods[name] or (model.geographic and name == "lat")):
            raise scope.error(("model", "states", name, "total"), f"{name} is an angle, so it is no total.")
        _check_trend(scope, model, name)
    turning = [index for index, state in enumerate(model.states.values()) if state.kind == "rotation"]
    initial = {name: _bind_start(scope, model, name, "initial") for name in model.states}
    opening = {name: node for name, node in initial.items() if node and _is_opening(scope, model, name, node)}
    return Dynamics(
        rotations=sum(1 << index for index in turning[::3]),
        opening=tuple(map(opening.get, model.states)) if opening else (),
        motion=tuple(_motion(scope, model, name) for name in model.states),
        noise=_noise(scope, model),
        initial=tuple(
            _constant(scope, name, "initial", ZERO if name in opening else node)
            for name, node in initial.items()
        ),
        initial_std=tuple(
            _constant(scope, name, "initial_std", _bind_start(scope, model, name, "initial_std"))
            for name in model.states
        ),
        periods=tuple(periods.values()),
        ranges=tuple(_range(scope, model, name, period) for name, period in periods.items()),
    )


def _check_trend(scope: Scope, model: ModelConfig, name: str) -> None:
    state, at = model.states[name], ("model", "states", name)
    if (state.trend_of is None) != (state.over is None):
        raise scope.error(at, f'{name} needs both "trend_of" and "over", or neither.')
    if state.trend_of is None:
        return
    others = [other for other in model.states if other != name]
    if state.trend_of not in others:
        raise scope.error(
            (*at, "trend_of"), f'unknown state "{state.trend_of}". {suggest(state.trend_of, others)}'
        )
    if state.rate or state.next or state.noise or state.initial != 0 or state.initial_std != 0:
        message = (
            f'{name} is not filtered. Give it no rate and no noise, and "initial" and "initial_std" of 0.'
        )
        raise scope.error(at, message)


def _range(scope: Scope, model: ModelConfig, name: str, period: float) -> tuple[float, float]:
    given, at = model.states[name].range, ("model", "states", name, "range")
    low, high = given or (None, None)
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if low >= high:
        raise scope.error(at, f"the range of {name} runs backwards. Write it as [lowest, highest].")
    if given and period:
        check_one_period(scope, at, low, high, period)
    return low, high


def check_one_period(scope: Scope, at: Location, low: float, high: float, period: float) -> None:
    """For the range of a state or an output that wraps. An output has a range for no other reason."""
    if not period:
        raise scope.error(at, f'{at[-2]} does not wrap, so it takes no range. Remove it, or give a "period".')
    if not math.isclose(high - low, period, rel_tol=1e-3):
        raise scope.error(at, f"{at[-2]} wraps, so its range must be one period long, like [0, {period:g}].")


def _motion(scope: Scope, model: ModelConfig, name: str) -> Node:
    state, at = model.states[name], ("model", "states", name)
    if model.step is None:
        if state.next is not None:
            raise scope.error((*at, "next"), '"next" needs a step. Add "step: 1s" to the model.')
        return scope.bind(state.rate or 0.0, (*at, "rate"), f"the rate of {name}")
    if state.rate is not None:
        raise scope.error((*at, "rate"), 'a model with a "step" is discrete. Write "next", or drop the step.')
    return scope.bind(name if state.next is None else state.next, (*at, "next"), f"the next value of {name}")


def _bind_start(scope: Scope, model: ModelConfig, name: str, key: str) -> Node | None:
    """A state's `initial` or `initial_std`, if it has one."""
    text = getattr(model.states[name], key)
    return None if text is None else scope.bind(text, ("model", "states", name, key), f"the {key} of {name}")


def _is_opening(scope: Scope, model: ModelConfig, name: str, initial: Node) -> bool:
    """Whether an initial value reads leading inputs, and nothing else that varies."""
    inputs = mask_of("u", initial)
    if not inputs or inputs & ~scope.leading or mask_of("x", initial):
        return False
    if model.states[name].initial_std is None:
        at = ("model", "states", name, "initial")
        raise scope.error(at, f'{name} starts from inputs, so it needs an "initial_std".')
    return True


def _constant(scope: Scope, name: str, key: str, node: Node | None) -> Constant | None:
    if node is None:
        return None
    at = ("model", "states", name, key)
    if not is_constant(node):
        raise scope.error(at, f"the {key} of {name} may use only numbers and parameters.")
    return as_constant(spread(scope, node, at) if key == "initial_std" else node)


def spread(scope: Scope, node: Node, at: Location) -> Node:
    """Check an expression that stands for a standard deviation."""
    if is_constant(node) and not all(0 <= value < 1e100 for value in scope.values(node)):
        raise scope.error(at, f"{at[-1]} is a standard deviation. Give a number from 0 to 1e100.")
    return node


def _noise(scope: Scope, model: ModelConfig) -> Matrix:
    """Q = diag(noise²) + Σ g σ² gᵀ + covariance."""
    states = list(model.states)
    terms: list[list[list[Node]]] = [[[] for _ in states] for _ in states]
    for i, (name, state) in enumerate(model.states.items()):
        at: Location = ("model", "states", name, "noise")
        noise = spread(scope, scope.bind(state.noise, at, f"the noise of {name}", auto=Learnt(name)), at)
        terms[i][i].append(ZERO if noise == ZERO else apply("square", noise))
    for name, source in model.disturbances.items():
        at, what = ("model", "disturbances", name), f"the disturbance {name}"
        noise = spread(
            scope, scope.bind(source.noise, (*at, "noise"), what, auto=Learnt(name)), (*at, "noise")
        )
        gains = {}
        for key, gain in source.into.items():
            if key not in states:
                raise scope.error((*at, "into", key), f'unknown state "{key}". {suggest(key, states)}')
            gains[states.index(key)] = apply("*", noise, scope.bind(gain, (*at, "into", key), what))
        for i in gains:
            for j in gains:
                terms[i][j].append(apply("*", gains[i], gains[j]))
    if model.covariance is not None:
        at = ("model", "covariance")
        matrix = tuple(
            tuple(scope.bind(entry, (*at, i), "the covariance") for entry in row)
            for i, row in enumerate(square(scope, model.covariance, at, states))
        )
        check_covariance(scope, matrix, at)
        for i, j in np.ndindex(len(states), len(states)):
            terms[i][j].append(matrix[i][j])
    return tuple(tuple(map(total, row)) for row in terms)


def square(
    scope: Scope, rows: list[list[Expression]], at: Location, over: list[str]
) -> list[list[Expression]]:
    if len(rows) != len(over) or any(len(row) != len(over) for row in rows):
        raise scope.error(at, f"the covariance needs {len(over)} rows of {len(over)}: {', '.join(over)}.")
    return rows


def check_covariance(scope: Scope, matrix: Matrix, at: Location, *, definite: bool = False) -> None:
    """Refuse a matrix of constants that no noise can have. One that varies is checked as it is used."""
    if not all(is_constant(entry) for row in matrix for entry in row):
        return
    for parameters in scope.parameters.values():
        values = np.array([[as_constant(entry)(parameters) for entry in row] for row in matrix])
        if not np.allclose(values, values.T, rtol=1e-9, atol=0):
            raise scope.error(at, "the covariance is not symmetric. Make it equal across its diagonal.")
        scale = np.sqrt(np.where(np.diag(values) > 0, np.diag(values), 1.0))
        if np.linalg.eigvalsh(values / np.outer(scale, scale))[0] < (1e-12 if definite else -1e-9):
            raise scope.error(
                at, "the covariance is not positive. Raise the variances or lower the correlations."
            )


def state(index: int) -> Node:
    return named(f"x{index}")
