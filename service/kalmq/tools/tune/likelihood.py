"""The likelihood of a recording's innovations, robust to outliers.

Each normalised innovation is taken to be Gaussian, or with a small probability to come from a wide Cauchy
distribution. Gaussian data then gives nearly the plain maximum-likelihood values, an outlier pulls no
harder than a reading at 1.4 σ, and noise that is far too small still has a slope to climb.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import lgamma

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_OUTLIER_SHARE = 0.01
_OUTLIER_SCALE = 5.0
_LEAST_SHARED = 0.8


@dataclass(frozen=True, slots=True)
class Trial:
    """One run of the filter. Arrays have a row per reading, which is zero where it had no innovation."""

    values: Array
    normalised: Array
    log_determinant: Array
    freedom: NDArray[np.intp]
    """The number of fields measured."""
    cost: Array
    """The negative log-likelihood."""
    weight: Array
    """1 for a plain reading, falling towards 0 for an outlier: twice the slope of the cost by NIS."""

    @property
    def scored(self) -> NDArray[np.bool_]:
        return self.freedom > 0

    @property
    def nis(self) -> Array:
        return np.asarray(np.einsum("ij,ij->i", self.normalised, self.normalised))

    def gain_over(self, other: "Trial") -> float:
        """The rise in log-likelihood, on the readings that both runs scored."""
        shared = self.scored & other.scored
        # A filter that restarts all the time scores few readings, and must not win by that.
        if shared.sum() < _LEAST_SHARED * other.scored.sum():
            return -np.inf
        if shared.sum() < _LEAST_SHARED * self.scored.sum():
            return np.inf
        return float((other.cost - self.cost)[shared].sum())


def score(values: Array, parts: Sequence[tuple[Array, Array]]) -> Trial:
    """From the normalised innovations and log det S of one or more filters."""
    width = max(normalised.shape[1] for normalised, _ in parts)
    normalised = np.concatenate(
        [np.pad(own, ((0, 0), (0, width - own.shape[1])), constant_values=np.nan) for own, _ in parts]
    )
    log_determinant = np.concatenate([own for _, own in parts])
    present = np.isfinite(normalised) & np.isfinite(log_determinant)[:, None]
    normalised = np.where(present, np.clip(normalised, -1e100, 1e100), 0.0)
    freedom = present.sum(axis=1)
    log_determinant = np.where(freedom > 0, log_determinant, 0.0)

    nis = np.einsum("ij,ij->i", normalised, normalised)
    sizes = np.arange(width + 1)
    cauchy_constant = np.array([lgamma((size + 1) / 2) for size in sizes]) - (sizes + 1) / 2 * np.log(np.pi)
    cauchy_constant += np.log(_OUTLIER_SHARE) - sizes * np.log(_OUTLIER_SCALE)
    plain = np.log1p(-_OUTLIER_SHARE) - (nis + freedom * np.log(2 * np.pi)) / 2
    wild = cauchy_constant[freedom] - (freedom + 1) / 2 * np.log1p(nis / _OUTLIER_SCALE**2)
    either = np.logaddexp(plain, wild)
    is_plain = np.exp(plain - either)
    weight = is_plain + (1 - is_plain) * (freedom + 1) / (_OUTLIER_SCALE**2 + nis)
    cost = np.where(freedom > 0, log_determinant / 2 - either, 0.0)
    return Trial(values, normalised, log_determinant, freedom, cost, weight)


@dataclass(frozen=True, slots=True)
class Slopes:
    """Derivatives of the cost by the knobs."""

    by_reading: Array
    """Shape (readings, knobs)."""
    curvature: Array
    """The Gauss–Newton form of Fisher's information."""

    @property
    def gradient(self) -> Array:
        return np.asarray(self.by_reading.sum(axis=0))


def slopes(base: Trial, nudged: Sequence[Trial | None], steps: Array) -> Slopes:
    """From one run per knob, each with that knob moved by its step, in its own unit.

    Differences are taken reading by reading, so that those after a flip of the gate can be left out.
    """
    count = len(base.cost)
    spread = np.zeros((len(nudged), count))
    shift = np.zeros((len(nudged), *base.normalised.shape))
    for index, (trial, step) in enumerate(zip(nudged, steps, strict=True)):
        if trial is not None:
            same = trial.freedom == base.freedom
            spread[index] = (trial.log_determinant - base.log_determinant) * same / (2 * step)
            shift[index] = (trial.normalised - base.normalised) * same[:, None] / step
            size = np.abs(shift[index]).max(axis=1) / (1 + np.abs(base.normalised).max(axis=1))
            usual = np.quantile(size[base.scored], 0.9) if base.scored.any() else 0.0
            jumped = np.maximum(size, np.abs(spread[index])) > 30 * max(usual, 1.0)
            spread[index, jumped] = shift[index, jumped] = 0
    by_reading = spread + base.weight * np.einsum("kij,ij->ki", shift, base.normalised)
    shift *= np.sqrt(base.weight)[:, None]
    spread /= np.sqrt(np.maximum(base.freedom, 1))
    flat = shift.reshape(len(nudged), -1)
    return Slopes(by_reading.T, flat @ flat.T + spread @ spread.T)
