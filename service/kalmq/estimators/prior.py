"""What is known of a device before its first reading."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmq.estimators.groups import UNKNOWN_STD
from kalmq.estimators.workspace import Workspace
from kalmq.models.structure import mask_where, members

Array = NDArray[np.float64]


class Prior(NamedTuple):
    mean: Array
    covariance: Array
    blank: int
    """The states that start from the readings. Their mean is a mere guess, and their variance is wide."""


def prior_of(space: Workspace, device: str | None) -> Prior:
    """Raises `ConfigError` if the model is said to be stationary and is not."""
    spec, structure, n = space.spec, space.structure, space.size
    dynamics, visible = spec.equations.dynamics, len(spec.config.model.states)
    parameters = spec.equations.parameters_of(device)
    mean, covariance = np.zeros(n), np.zeros((n, n))
    blank = 0
    for i, (initial, std) in enumerate(zip(dynamics.initial, dynamics.initial_std, strict=True)):
        is_measured, is_seen = structure.measured >> i & 1, structure.seen >> i & 1
        period = math.tau if structure.turning >> i & 1 else dynamics.periods[i]
        mean[i] = initial(parameters) if initial else 0.0
        if std and (initial or not is_measured):
            covariance[i, i] = std(parameters) ** 2
        elif is_seen or not initial:
            covariance[i, i] = _vague_variance(period, is_place=bool(structure.place >> i & 1))
            # Readings cannot set what no sensor sees. An angle seen only through its effects is
            # better served by the variance of a uniform turn than by a linear guess.
            if is_measured or (is_seen and not period):
                blank |= 1 << i
    constants = space.constants(device)
    if n > visible:
        # The states that carry `cross_covariance` hold the noise of one step.
        covariance[visible:, visible:] = space.linearise(mean, (), constants)[2][visible:, visible:]
    # The steady spread follows from the process noise, so there is none to start from while that is unknown.
    if spec.config.model.stationary and all(value.sensor for value in spec.equations.learnt):
        open_states = ~(mask_where(dynamics.initial) & mask_where(dynamics.initial_std)) & ((1 << n) - 1)
        blank &= ~_settle(space, constants, mean, covariance, open_states)
    return Prior(mean, covariance, blank)


def _vague_variance(period: float, *, is_place: bool) -> float:
    """For a state of which nothing is known: anywhere on Earth in degrees, anywhere on a turn, or
    anything."""
    if is_place:
        return 100.0**2
    return period**2 / 12 if period else UNKNOWN_STD**2


def _settle(space: Workspace, constants: Array, mean: Array, covariance: Array, open_states: int) -> int:
    """Give the open states that settle their long-run mean and covariance, and return them."""
    spec, discrete = space.spec, space.spec.config.model.step is not None
    movable = open_states | -1 << len(spec.config.model.states)
    slopes = space.linearise(mean, (), constants)[1]
    settling = 0
    for i in members(open_states):
        group = list(members(space.structure.upstream(1 << i) & movable))
        if _is_stable(slopes[np.ix_(group, group)], discrete):
            settling |= sum(1 << index for index in group)
    if not settling:
        raise spec.source.error(
            ("filters", spec.name, "model", "stationary"),
            'no state without a prior settles to a steady spread. Remove "stationary", or damp the model.',
        )
    group = list(members(settling))
    block, shift = np.ix_(group, group), discrete * np.eye(len(group))
    # Newton's method finds the resting point.
    for _ in range(50):
        motion, slopes, noise = space.linearise(mean, (), constants)
        if not _is_stable(slopes[block], discrete):
            raise spec.source.error(
                ("filters", spec.name, "model", "stationary"),
                'no stable resting point was found. Give "initial" values near one.',
            )
        step = np.linalg.solve(slopes[block] - shift, motion[group] - discrete * mean[group])
        mean[group] -= step
        if np.all(abs(step) <= 1e-13 * abs(mean[group])):
            break
    steady = _steady_covariance(slopes[block], noise[block], discrete)
    covariance[block] = (steady + steady.T) / 2
    np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0.0))
    return settling


def _steady_covariance(A: Array, Q: Array, discrete: bool) -> Array:
    """The P for which A P Aᵀ + Q = P, or in continuous time A P + P Aᵀ + Q = 0."""
    one = np.eye(len(A))
    effect = np.kron(A, A) - np.kron(one, one) if discrete else np.kron(A, one) + np.kron(one, A)
    return np.asarray(np.linalg.solve(effect, -Q.ravel()), float).reshape(A.shape)


def _is_stable(slopes: Array, discrete: bool) -> bool:
    if not np.isfinite(slopes).all():
        return False
    poles = np.linalg.eigvals(slopes)
    return bool(abs(poles).max() < 1 - 1e-12 if discrete else poles.real.max() < -1e-14 * abs(slopes).max())
