"""Random numbers from SplitMix64's mixing function. The state is one integer, so any key can seed it."""

import math

from kalmq.kernels.native import Structure, kernel, small_kernel

_GOLDEN = 0x9E3779B97F4A7C15
_FIRST = 0xBF58476D1CE4E5B9
_SECOND = 0x94D049BB133111EB


class Random(Structure):
    state: int


@small_kernel
def _folded(bits: int, places: int) -> int:
    """With its upper bits mixed into the lower ones, as if it had no sign."""
    return bits ^ (bits >> places & (1 << 64 - places) - 1)


@small_kernel
def mix(key: int) -> int:
    """Scramble an integer, so that every bit of the result depends on every bit of it."""
    return _folded(_folded(_folded(key + _GOLDEN, 30) * _FIRST, 27) * _SECOND, 31)


@kernel
def uniform(random: Random) -> float:
    """In (0, 1)."""
    random.state = mix(random.state)
    return ((random.state & (2**52 - 1)) + 0.5) / 2**52


@kernel
def normal(random: Random) -> float:
    """By Box and Muller's transform."""
    return math.sqrt(-2.0 * math.log(uniform(random))) * math.cos(math.tau * uniform(random))
