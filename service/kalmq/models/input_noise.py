"""The noise of inputs, as process noise: Q += B σ² Bᵀ, with B = ∂f/∂u."""

from collections.abc import Sequence
from dataclasses import replace

from kalmq.models.equations import Dynamics, SensorEquations
from kalmq.models.expressions import ZERO, Node, apply, leaves, slope_of, substitute
from kalmq.models.geometry import ONE, simplified
from kalmq.models.scope import total


def with_input_noise(dynamics: Dynamics, sensors: Sequence[SensorEquations]) -> Dynamics:
    densities = {index: density for sensor in sensors for index, density in sensor.noisy_inputs.items()}
    if not densities:
        return dynamics
    gains = [
        [simplified("*", _derivative(rate, f"u{index}"), density) for rate in dynamics.motion]
        for index, density in densities.items()
    ]
    noise = tuple(
        tuple(total([entry, *(simplified("*", g[i], g[j]) for g in gains)]) for j, entry in enumerate(row))
        for i, row in enumerate(dynamics.noise)
    )
    return replace(dynamics, noise=noise)


def _derivative(node: Node, name: str) -> Node:
    if name not in leaves(node):
        return ZERO
    if not node.arguments:
        return ONE
    inner = [_derivative(argument, name) for argument in node.arguments]
    if node.operation == "if":
        return apply("if", node.arguments[0], *inner[1:])
    arguments = dict(zip("abc", node.arguments, strict=False))
    slopes = (
        substitute(slope_of(node.operation, index), arguments.__getitem__) for index in range(len(inner))
    )
    return total([simplified("*", slope, change) for slope, change in zip(slopes, inner, strict=True)])
