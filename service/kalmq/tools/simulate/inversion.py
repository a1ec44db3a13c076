"""Finds the numbers that a device must send for its `value:` fields to come out as wanted."""

from collections.abc import Callable

import numpy as np

from kalmq.tools.simulate.arrays import Array, times

_POSITIVE_ATTEMPTS = 24
_ATTEMPTS = 36
_SPANS = (360, 7, 360, 2000)
"""Guesses are spread over each in turn, to suit degrees, radians and larger quantities."""
_ITERATIONS = 30


def invert(
    residual: Callable[[Array], Array], start: Array, low: Array, high: Array, random: np.random.Generator
) -> Array:
    """Unknowns within their bounds that make each residual zero, or the nearest found.

    Solutions without a negative number are tried first: a speed of 5 on a course of 200° is what a
    device would send, not −5 on 20°.
    """
    best, least = start, np.full(start.shape[:-1], np.inf)
    scale = 1 + np.nan_to_num(_size(residual(start)), posinf=0)
    for attempt in range(_ATTEMPTS):
        floor = np.where(high > 0, np.maximum(low, 0), low) if attempt < _POSITIVE_ATTEMPTS else low
        guess = start if attempt == 0 else random.uniform(0, _SPANS[attempt % len(_SPANS)], start.shape)
        unsolved = least > 1e-9 * scale
        if not unsolved.any():
            break
        guess = np.where(unsolved[..., None], np.clip(guess, floor, high), best)
        found, size = _descend(residual, guess, floor, high)
        better = unsolved & (size < least)
        best, least = np.where(better[..., None], found, best), np.where(better, size, least)
    return best


def _size(residual: Array) -> Array:
    size = np.linalg.norm(residual, axis=-1)
    return np.where(np.isnan(size), np.inf, size)


def _descend(
    residual: Callable[[Array], Array], point: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Gauss–Newton. Each problem's step shrinks when it fails, and grows back when it succeeds."""
    error = residual(point)
    share = np.ones(point.shape[:-1])
    for _ in range(_ITERATIONS):
        size = _size(error)
        active = (size > 1e-11) & (share > 0.01)
        if not active.any():
            break
        nudges = [unit * 1e-7 * (1 + np.abs(point)) for unit in np.eye(point.shape[-1])]
        slopes = [(residual(point + nudge) - error) / nudge.sum(axis=-1, keepdims=True) for nudge in nudges]
        jacobian = np.nan_to_num(np.stack(slopes, axis=-1)[active], posinf=0, neginf=0)
        trial = point.copy()
        trial[active] -= share[active][:, None] * times(np.linalg.pinv(jacobian), error[active])
        trial[active] = np.clip(trial[active], low, high)
        trial_error = residual(trial)
        better = _size(trial_error) < size
        point = np.where(better[..., None], trial, point)
        error = np.where(better[..., None], trial_error, error)
        share = np.where(better, np.minimum(1, 2 * share), share / 4)
    return point, _size(error)
