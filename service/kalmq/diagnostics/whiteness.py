"""The Ljung–Box test."""

import numpy as np
from numpy.typing import NDArray

from kalmq.diagnostics.chi_square import upper_tail

Array = NDArray[np.float64]

_SAMPLES_PER_LAG = 4


def ljung_box(correlation: Array, samples: Array, pairs: Array) -> Array:
    """The p-value of Q = n (n + 2) Σ rₖ² / (n − k), summed over a sensor's fields; NaN with too few samples.

    `correlation` holds rₖ = Σ eₜ eₜ₋ₖ / Σ eₜ² and `pairs` the n − k terms of each, both of shape
    (…, fields, lags). The mean is known to be 0 and is not removed, so a steady offset fails the test.
    """
    count = samples[..., None]
    usable = (np.arange(1, correlation.shape[-1] + 1) * _SAMPLES_PER_LAG <= count) & np.isfinite(correlation)
    terms = np.divide(count * (count + 2) * correlation**2, pairs, out=np.zeros(pairs.shape), where=usable)
    freedom = usable.sum(axis=(-2, -1))
    return np.where(freedom > 0, upper_tail(np.maximum(freedom, 1), terms.sum(axis=(-2, -1))), np.nan)
