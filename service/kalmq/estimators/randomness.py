"""Random numbers from SplitMix64's mixing function. The state is one integer, so any key can seed it."""

import math

import numpy as np

from kalmq.estimators.native import kernel, small_kernel
from kalmq.estimators.work import Work

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_SECOND = np.uint64(0x94D049BB133111EB)


@small_kernel
def mix(key: int) -> int:
    """Scramble an integer, so that every bit of the result depends on every bit of it."""
    bits = np.uint64(key) + _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return np.int64(bits ^ (bits >> np.uint64(31)))  # type: ignore[return-value]


@kernel
def uniform(w: Work) -> float:
    """In (0, 1)."""
    w.random = mix(w.random)
    return ((w.random & (2**52 - 1)) + 0.5) / 2**52


@kernel
def normal(w: Work) -> float:
    """By Box and Muller's transform."""
    return math.sqrt(-2.0 * math.log(uniform(w))) * math.cos(math.tau * uniform(w))
