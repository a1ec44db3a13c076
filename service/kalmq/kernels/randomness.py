"""Random numbers from SplitMix64's mixing function. The state is one integer, so any key can seed it."""

import math

from kalmq.kernels.maths import cos, log, sqrt, wrapping_add, wrapping_multiply
from kalmq.kernels.native import Structure, kernel, small_kernel

# SplitMix64's constants, as integers with a sign.
_GOLDEN = 0x9E3779B97F4A7C15 - 2**64
_FIRST = 0xBF58476D1CE4E5B9 - 2**64
_SECOND = 0x94D049BB133111EB - 2**64


class Random(Structure):
    state: int


@small_kernel
def _folded(bits: int, places: int) -> int:
    """With its upper bits mixed into the lower ones. The mask clears the copies of the sign that come in."""
    mask = (1 << (64 - places)) - 1
    return bits ^ ((bits >> places) & mask)


@small_kernel
def mix(key: int) -> int:
    """Scramble an integer, so that every bit of the result depends on every bit of it."""
    bits = wrapping_add(key, _GOLDEN)
    bits = wrapping_multiply(_folded(bits, 30), _FIRST)
    bits = wrapping_multiply(_folded(bits, 27), _SECOND)
    return _folded(bits, 31)


@kernel
def uniform(random: Random) -> float:
    """In (0, 1)."""
    random.state = mix(random.state)
    return ((random.state & (2**52 - 1)) + 0.5) / 2**52


@kernel
def normal(random: Random) -> float:
    """By Box and Muller's transform."""
    return sqrt(-2.0 * log(uniform(random))) * cos(math.tau * uniform(random))
