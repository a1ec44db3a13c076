"""Random numbers from SplitMix64's mixing function. The state is one integer, so any key can seed it."""

import math

import numpy as np

from kalmq.kernels.native import Structure, kernel, small_kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_SECOND = np.uint64(0x94D049BB133111EB)


class Random(Structure):
    state: int


@small_kernel
def mix(key: int) -> int:
    """Scramble an integer, so that every bit of the result depends on every bit of it."""
    bits = np.uint64(key) + _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return np.int64(bits ^ (bits >> np.uint64(31)))  # type: ignore[return-value]


@kernel
def uniform(random: Random) -> float:
    """In (0, 1)."""
    random.state = mix(random.state)
    return ((random.state & (2**52 - 1)) + 0.5) / 2**52


@kernel
def normal(random: Random) -> float:
    """By Box and Muller's transform."""
    return math.sqrt(-2.0 * math.log(uniform(random))) * math.cos(math.tau * uniform(random))
