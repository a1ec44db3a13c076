"""A field is noisy if its values scatter far more than they ever have, in a way that movement does not."""

import math

from kalmq.diagnostics.condition import NEW_NORMAL_NS, NEW_NORMAL_READINGS
from kalmq.engine.batch import NO_TIME
from kalmq.engine.health.peaks import doubt_peak, leeway, note_peak
from kalmq.engine.memory.vitals import LATELY, Peak, Sample, Vitals, Watch
from kalmq.kernels.maths import divide, sign, sqrt, square
from kalmq.kernels.native import Array, kernel

_ROUGH_MEMORY = 130.0
"""Roughness is the average of about so many values."""
_YOUNG_SHARE = 0.15
"""It is that of about this share of all, while that is fewer."""
_MOST = 2.5
"""One counts for at most so many times the average, so that spikes and steps are not taken for noise."""
_UNSURE = 60
"""In so few values, none of the roughness can safely be put down to movement."""
_MEAN_TO_STD = math.sqrt(math.pi / 2)
"""For Gaussian noise, from its mean size."""
_NOISIER = 1.2
"""A field is noisy from so many times its highest noise."""
_SMOOTH = 0.15
"""The most that `smoothness` may be. It is 0 for noise."""
_SMOOTH_MEMORY = 25.0
"""It is the average of about so many values."""
_CALMER = 0.9
"""It is well again below this share of that limit."""
_MOVEMENT = 1.1
"""The most that `wide_roughness` may be, in `roughness`. It is 1 for noise, and √2 for a random walk."""


@kernel
def _off_the_line(own: Vitals, newest: Sample, middle: Sample, oldest: Sample) -> float:
    """The middle value's distance from the line through the others, as the std of one that would explain it.

    A reading that owns up to being poorer than the first, as a fix from a cell tower does, counts for less.
    """
    span = float(newest.time - oldest.time)
    late = float(middle.time - oldest.time) / span if span > 0.0 else 0.5
    off = middle.value - oldest.value - late * (newest.value - oldest.value)
    stated = square(middle.std) + square(late * newest.std) + square((1.0 - late) * oldest.std)
    return _MEAN_TO_STD * own.first_std * divide(abs(off), sqrt(stated))


@kernel
def _memory(own: Vitals) -> float:
    """A young field must show a rise before that has become part of its past."""
    return min(own.count - LATELY + 1.0, min(_YOUNG_SHARE * own.count + 10.0, _ROUGH_MEMORY))


@kernel
def _counted(own: Vitals, distance: float, usual: float) -> float:
    digit = own.digit if own.digit < math.inf else 0.0
    return min(_MOST * usual + digit if own.count > 10 else 1e100, distance)


@kernel
def _noise_limit(own: Vitals, peak: Peak) -> float:
    """The noise of rounding is the least that is usual, even for a field that has mostly been at rest."""
    return _NOISIER * leeway(own) * max(peak.past, own.digit / sqrt(12.0))


@kernel
def judge_noise(own: Vitals, watch: Watch, lately: Array[Sample], peak: Peak, larger: float) -> None:
    """`lately` begins with the newest. The values are `larger` times the largest of the past, and noise often
    grows with them."""
    time = lately[0].time
    near = _off_the_line(own, lately[0], lately[1], lately[2])
    wide = _off_the_line(own, lately[0], lately[2], lately[4])
    # While both rise as fast as they may, they cannot be told apart. Which is the larger still shows.
    own.smoothness += (sign(wide - near) - own.smoothness) / _SMOOTH_MEMORY
    # Between fixes a vehicle's turns dwarf the noise, which would take hundreds of them to catch up.
    usual = max(own.roughness, own.wide_roughness) if watch.is_fix else own.roughness
    own.roughness += (_counted(own, near, usual) - own.roughness) / _memory(own)
    own.wide_roughness += (_counted(own, wide, own.wide_roughness) - own.wide_roughness) / _memory(own)
    # A random walk adds twice as much to the square of the one as to that of the other, and noise the same.
    moving = max(square(own.wide_roughness) - square(own.roughness), 0.0)
    own.noise, limit = sqrt(max(square(own.roughness) - moving, 0.0)), larger * _noise_limit(own, peak)
    if own.noisy_since == NO_TIME:
        note_peak(peak, own.roughness if own.count < _UNSURE else own.noise)
        is_noise = own.wide_roughness < _MOVEMENT * own.roughness and own.smoothness < _SMOOTH
        if peak.past >= 0.0 and own.noise > limit and is_noise:
            own.noisy_since, own.noisy_from, own.usual_noise = time, own.count, peak.past
            doubt_peak(peak)
    elif own.noise < _CALMER * limit:
        own.noisy_since = NO_TIME
    elif time - own.noisy_since > NEW_NORMAL_NS and own.count - own.noisy_from > NEW_NORMAL_READINGS:
        own.noisy_since, peak.past = NO_TIME, own.noise
