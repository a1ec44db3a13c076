"""A field's past. Its life is cut into *ages*, each a quarter as long as all before it.

What was seen in the last two ages is not yet usual. So a fault that comes slowly is still set against the
time before it, and the older a sensor is, the slower a fault may come.
"""

import math

from kalmq.engine.memory.vitals import NOISE, PEAKS, SIZE, Peak, Vitals
from kalmq.kernels.maths import divide, sqrt
from kalmq.kernels.native import Array, kernel, small_kernel

_SHORTEST_AGE = 25
_NOISE_KEPT = 0.92
"""What each age leaves of the highest noise, which in youth rested on few values."""
_OTHER_SIZE = 4.0
_MOST_RELATIVE_NOISE = 0.004
"""A value that is so many times larger than any before may have more noise, up to this share of itself."""
_YOUTH = 190.0
"""A past of so many values makes each limit twice as wide as a long one does."""


@small_kernel
def note_peak(peak: Peak, figure: float) -> None:
    peak.newer = max(peak.newer, figure)


@small_kernel
def doubt_peak(peak: Peak) -> None:
    """A fault has been found, so nothing of the last two ages is to become usual."""
    peak.older = peak.newer = -math.inf


@small_kernel
def leeway(own: Vitals) -> float:
    """A factor on limits. A short past has seen little of what is usual."""
    return 1.0 + sqrt(_YOUTH / max(own.past, 1))


@kernel
def grow_older(own: Vitals, peaks: Array[Peak]) -> None:
    """Count one more value."""
    own.count += 1
    if own.count < max(own.age_ends, _SHORTEST_AGE):
        return
    noise, size = peaks[NOISE], peaks[SIZE]
    noise.past *= _NOISE_KEPT
    if size.older > _OTHER_SIZE * max(size.past, 0.0):
        # Noise often grows with the value: a plug is noisier at 2 kW than on standby.
        grown = divide(noise.past * size.older, max(size.past, 0.0))
        noise.past = max(noise.past, min(_MOST_RELATIVE_NOISE * size.older, grown))
    for index in range(PEAKS):
        peak = peaks[index]
        peak.past, peak.older, peak.newer = max(peak.past, peak.older), peak.newer, -math.inf
    own.past_step, own.older_step = own.older_step, sqrt(own.squared_step)
    own.past, own.older = own.older, own.count
    own.age_ends = own.count + max(own.count // 4, _SHORTEST_AGE)
