"""How well the recording determines each fitted value, and what to write where it does not."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from kalmq.tools.tune.likelihood import Array, Slopes
from kalmq.tools.tune.search import Peak, Search

_VAGUE = 0.25
"""A relative standard error above this means that the 95% interval of a variance reaches zero."""

_PLAUSIBLE = 2.0
"""The drop in log-likelihood at the edge of a 95% interval."""

_BLOCKS = 40

Status = Literal["fitted", "upper_bound", "undetermined", "set"]


@dataclass(frozen=True, slots=True)
class Finding:
    value: float
    status: Status
    low: float | None = None
    """The 95% interval."""
    high: float | None = None
    tied_to: tuple[int, ...] = ()
    """Knobs whose effect on the readings is the same as this one's."""


def conclude(search: Search, peak: Peak, tolerance: float, given: int) -> list[Finding]:
    """A value that the data leaves open goes back to the user's, if the data allows that.

    Only the first `given` knobs are the user's. The rest are terms that have earned their place.
    """
    covariance = sandwich(peak.slopes)
    errors = np.sqrt(np.diag(covariance))
    alone = 1 / np.sqrt((peak.slopes.by_reading**2).sum(axis=0) + 1e-12)
    # A parameter may well be near zero, so its error is also held against where it started.
    size = np.where(search.noise, 1.0, np.maximum(np.abs(search.start) / search.units(peak.trial.values), 1))
    vague = errors > _VAGUE * size
    tied = (np.abs(covariance) > 0.95 * np.outer(errors, errors)) & np.outer(vague, vague)
    np.fill_diagonal(tied, False)

    trial, free = peak.trial, np.ones(len(errors), bool)
    for index in sorted(np.flatnonzero(vague[:given]).tolist(), key=lambda index: -errors[index]):
        own = np.arange(len(free)) == index
        restored = search.problem.run(np.where(own, search.start, trial.values))
        if restored is not None and (tied[index] & free).any():
            restored = search.climb(restored, tolerance=tolerance, free=free & ~own, steps=8).trial
        if restored is not None and peak.trial.gain_over(restored) < _PLAUSIBLE:
            trial, free[index] = restored, False

    findings = []
    units = search.units(trial.values)
    for index, value in enumerate(trial.values.tolist()):
        error, partners = float(errors[index]), tuple(np.flatnonzero(tied[index]).tolist())
        if not free[index]:
            findings.append(Finding(value, "undetermined", tied_to=partners))
        elif partners and alone[index] < _VAGUE:
            findings.append(Finding(_rounded(value, 3), "undetermined", tied_to=partners))
        elif not search.noise[index]:
            spread = 2 * error * float(units[index])
            digits = 2 + math.ceil(math.log10(max(abs(value) / max(spread, 1e-300), 10)))
            status: Status = "undetermined" if vague[index] else "fitted"
            findings.append(Finding(_rounded(value, min(digits, 12)), status, value - spread, value + spread))
        elif vague[index]:
            bound = _upper_bound(search, trial.values, index)
            # Too little noise makes a filter deaf, and a little too much costs next to nothing.
            findings.append(Finding(_rounded(max(value, bound / 2), 2), "upper_bound", 0.0, bound))
        else:
            low, high = value * math.exp(-2 * error), value * math.exp(2 * error)
            findings.append(Finding(_rounded(value, 3), "fitted", low, high))
    return findings


def sandwich(slopes: Slopes) -> Array:
    """The covariance of the fitted values. Sums over blocks of readings widen it if they are correlated."""
    scores = slopes.by_reading - slopes.by_reading.mean(axis=0)
    information = scores.T @ scores
    blocks = np.array([block.sum(axis=0) for block in np.array_split(scores, _BLOCKS)])
    inflation = np.sqrt(np.maximum((blocks**2).sum(axis=0) / (np.diag(information) + 1e-300), 1.0))
    ridge = np.diag(1e-6 + 1e-9 * np.diag(information))
    return np.asarray(np.linalg.inv(information + ridge) * np.outer(inflation, inflation))


def _upper_bound(search: Search, values: Array, index: int) -> float:
    """Where the likelihood has fallen by `_PLAUSIBLE`, by bisection on a log scale."""
    base = search.problem.run(values)
    assert base is not None
    low, high = float(values[index]), max(float(search.start[index]), 1e3 * float(values[index]))
    while high > 1.3 * low:
        middle = math.sqrt(low * high)
        trial = search.problem.run(np.where(np.arange(len(values)) == index, middle, values))
        low, high = (middle, high) if trial and base.gain_over(trial) < _PLAUSIBLE else (low, middle)
    return high


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
