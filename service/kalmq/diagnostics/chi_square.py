"""The chi-square distribution, for whole degrees of freedom. SciPy's would cost the daemon 20 MB."""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

_erfc = np.vectorize(math.erfc, otypes=[float])


def upper_tail(freedom: ArrayLike, value: ArrayLike) -> NDArray[np.float64]:
    """The probability of more than `value`.

    With h = value / 2, each two further degrees of freedom beyond k add h^(k/2) exp(−h) / Γ(k/2 + 1).
    """
    degrees, half = np.broadcast_arrays(freedom, np.clip(np.asarray(value, float) / 2, 1e-300, 1e300))
    odd = degrees % 2
    tail = np.zeros(half.shape)
    tail[odd == 1] = _erfc(np.sqrt(half[odd == 1]))
    most = int(degrees.max(initial=0))
    gammas = np.array([math.lgamma(k / 2 + 1) for k in range(most + 1)])
    k, half = np.arange(0, most - 1, 2) + odd[..., None], half[..., None]
    tail += np.exp(k / 2 * np.log(half) - half - gammas[k]).sum(axis=-1, where=k < degrees[..., None])
    return np.minimum(tail, 1.0)


@cache
def limits(tail: float, most_freedom: int) -> list[float]:
    """For 1 to so many degrees of freedom, the value that is exceeded with this probability."""
    freedom = np.arange(1, most_freedom + 1)
    low, high = np.zeros(most_freedom), np.full(most_freedom, 2000.0 + 4 * most_freedom)
    for _ in range(75):
        middle = (low + high) / 2
        short = upper_tail(freedom, middle) > tail
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return [float(limit) for limit in high]
