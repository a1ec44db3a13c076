"""Moves true states through time, by drawing from the engine's own prediction."""

import math

import numpy as np

from kalmq.estimators.system import System
from kalmq.tools.simulate.arrays import Array

_STRIDE_S = 0.25
_MOST_STRIDES = 16


def advance(
    system: System, state: Array, inputs: Array, seconds: float, random: np.random.Generator
) -> Array:
    """A prediction is Gaussian, which is exact for a linear model. Another goes in strides, so that the noise
    of one bends the path of the next."""
    if system.structure.linear:
        strides = 1
    elif system.step is not None:
        strides = round(seconds / system.step)
    else:
        strides = min(math.ceil(seconds / _STRIDE_S), _MOST_STRIDES)
    for _ in range(strides):
        state = within_ranges(system, system.draw(state, 0.0, inputs, seconds / strides, random))
    return state


def within_ranges(system: System, state: Array) -> Array:
    """The range of an angle only says how it is published."""
    for index, (low, high) in enumerate(system.spec.equations.dynamics.ranges):
        if not system.periods[index]:
            state[..., index] = state[..., index].clip(low, high)
    return state
