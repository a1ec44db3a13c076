"""How strongly each field's innovations show each statistical fault.

A strength of 1 is the threshold. To reach it, a departure must be both too large for chance, which keeps a
large fleet quiet, and large enough to matter, which keeps a long recording from failing on a trifle.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from kalmq.diagnostics.evidence import CLIP, Evidence
from kalmq.models.spec import FilterSpec

SIGMAS = 4.5
"""Standard errors that rule out chance: about 3 in a million, one-sided."""

VARIANCE_RATIO = 1.7
"""The least factor between the innovations' variance and the expected one that matters."""

OFFSET = 0.2
"""The least mean that matters, in standard deviations of the innovations."""

CORRELATION = 0.15
"""The least autocorrelation that matters."""

SUMMED_CORRELATION = 0.5
"""The least sum over the lags that matters: slow errors then have twice the power that they should."""

OUTLIER_SHARE = 0.05
"""Gated readings up to this share are the gate doing its job, and do not count as a wide spread."""

_SHORT_LAGS = 4
_LEANING = 2.5

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]


@dataclass(frozen=True, slots=True)
class Symptoms:
    """Strengths of shape (devices, sensors, fields); 0 where a field has no samples."""

    wide: Array
    narrow: Array
    offset: Array
    lagging: Array
    """Innovations keep their sign: the estimate follows too slowly."""
    patterned: Array
    """Any other autocorrelation: alternating signs, or an oscillation."""


def find_symptoms(evidence: Evidence, spec: FilterSpec) -> Symptoms:
    """Run every test on every field."""
    gate = spec.config.gate
    samples = np.maximum(evidence.field_samples, 1).astype(np.float64)
    present = evidence.field_samples > 0
    mean = np.nan_to_num(evidence.mean)
    square = np.where(present, np.nan_to_num(evidence.mean_square, nan=1.0), 1.0)
    correlation = np.nan_to_num(evidence.autocorrelation)

    # A gated reading adds at most CLIP² to a field's squares, and at least the gate if it is the only field.
    gated = (evidence.gated / np.maximum(evidence.samples, 1))[..., None]
    outliers = np.minimum(gated, OUTLIER_SHARE)
    at_gate = min(NormalDist().inv_cdf((1 + gate) / 2), CLIP) ** 2 if gate else 0.0
    alone = present.sum(axis=-1, keepdims=True) == 1
    least = (square - outliers * CLIP**2) / (1 - outliers)
    most = np.where(alone, (square - outliers * at_gate) / (1 - outliers), square)

    lagging, patterned = _correlation(correlation, samples)
    wide = np.maximum(_spread(np.maximum(least, 1.0), samples), 0) * present

    # Other sensors tell an offset from a lag: a lag moves them all one way, and an offset sets them apart.
    shared, opposed = _compare_peers(mean * np.sqrt(samples / np.maximum(square, 1e-12)), present, spec)
    content = present.any(axis=-1) & (np.maximum(wide, lagging).max(axis=-1) < 0.8)
    shut_out = (gated > 2 * OUTLIER_SHARE) & content.any(axis=1)[:, None, None]
    offset = _offset(mean, square, correlation, samples, opposed | shut_out)
    return Symptoms(
        wide=wide,
        narrow=np.maximum(_spread(np.minimum(most, 1.0), samples), 0) * present,
        offset=offset * ~shared,
        lagging=np.maximum(lagging, offset * shared),
        patterned=patterned,
    )


def _chi_square_sigmas(ratio: Array, freedom: Array | int) -> Array:
    """Wilson and Hilferty: the cube root of χ²/n is close to normal."""
    variance = 2 / (9 * freedom)
    return np.asarray((np.cbrt(ratio) - 1 + variance) / np.sqrt(variance))


def _spread(ratio: Array, samples: Array) -> Array:
    ratio = np.maximum(ratio, 1e-12)
    chance = np.abs(_chi_square_sigmas(ratio, samples)) / SIGMAS
    return np.asarray(np.minimum(chance, np.abs(np.log(ratio)) / np.log(VARIANCE_RATIO)))


def _compare_peers(sigmas: Array, present: Mask, spec: FilterSpec) -> tuple[Mask, Mask]:
    """Whether all other fields that measure the same thing lean the same way, and whether one leans back.

    `sigmas` is each field's mean, in standard errors.
    """
    groups: dict[str, list[tuple[int, int]]] = {}
    for index, sensor in enumerate(spec.sensors):
        for column, name in enumerate(sensor.measured):
            measures = str(sensor.config.fields[name].measures).strip("() ")
            if "msg." not in measures and "row." not in measures:
                groups.setdefault(measures, []).append((index, column))
    shared, opposed = np.zeros(sigmas.shape, bool), np.zeros(sigmas.shape, bool)
    for group in groups.values():
        sensors, columns = np.array(group).T
        at = (slice(None), sensors, columns)
        own, heard = sigmas[at], present[at]
        above, below = (
            (own > _LEANING).sum(axis=1, keepdims=True),
            (own < -_LEANING).sum(axis=1, keepdims=True),
        )
        count = heard.sum(axis=1, keepdims=True)
        shared[at] = (count > 1) & (np.maximum(above, below) == count)
        opposed[at] = np.where(own > 0, below, above) > 0
    return shared, opposed


def _offset(mean: Array, square: Array, correlation: Array, samples: Array, disputed: Mask) -> Array:
    """A steady offset, as opposed to a slow wander that happens to be on one side during the window.

    Where other sensors dispute it, it is the sensor's own, even if it began only part of the way through.
    """
    # The floor covers an offset so large that clipping has left no spread.
    variance = np.maximum(square - mean**2, np.maximum(0.25 * mean**2, 1e-12))
    about_mean = (correlation[..., :_SHORT_LAGS].mean(axis=-1) * square - mean**2) / variance
    # Correlated samples say less about their mean. Up to 1/√n of correlation is chance.
    wander = np.clip(about_mean - 1 / np.sqrt(samples), 0, 0.99) * ~disputed
    independent = samples * (1 - wander) / (1 + 30 * wander)
    size = np.abs(mean) / np.sqrt(variance)
    return np.asarray(np.minimum(size * np.sqrt(independent) / (SIGMAS + 0.3), size / OFFSET))


def _correlation(correlation: Array, samples: Array) -> tuple[Array, Array]:
    # A filter that lags leaves a little correlation at every short lag, which their sum finds soonest.
    # Sample autocorrelations have longer tails than the normal, hence the extra standard error.
    short = correlation[..., :_SHORT_LAGS]
    chance = short.sum(axis=-1) * np.sqrt(samples / _SHORT_LAGS) / (SIGMAS + 1)
    lagging = np.minimum(chance, short.max(axis=-1) / CORRELATION)

    lags, total = correlation.shape[-1], correlation.sum(axis=-1)
    chance = total * np.sqrt(samples / lags) / (SIGMAS + 1) * (samples >= 5 * lags)
    lagging = np.maximum(lagging, np.minimum(chance, total / SUMMED_CORRELATION))

    ratio = samples * np.einsum("...k,...k->...", correlation, correlation) / lags
    chance = _chi_square_sigmas(ratio, lags) / (SIGMAS + 0.5)
    patterned = np.minimum(chance, np.abs(correlation).max(axis=-1) / CORRELATION)
    return np.maximum(lagging, 0), np.maximum(patterned, 0)
