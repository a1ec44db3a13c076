"""A field is spiky if its values often leap away and back, by far more than its usual step."""

import math

from kalmq.engine.batch import NO_TIME
from kalmq.engine.health.peaks import leeway
from kalmq.engine.health.stuck import rests_at
from kalmq.engine.memory.vitals import LATELY, SPIKES, Sample, Vitals, Watch
from kalmq.kernels.algebra import median
from kalmq.kernels.maths import divide, square
from kalmq.kernels.native import Array, Floats, Ints, kernel

_RMS_STEPS = 4.0
"""A spike is so many RMS steps from the median of its neighbours."""
_DIGITS = 1.5
"""It is more than a flicker of the last digit."""
_SHARPNESS = 6.0
"""It is also so many times as far from it as they mostly are, unlike the top of a real peak."""
WINDOW = 250
"""`SPIKES` of them within so many values make a field spiky, and it is well again with one at most."""
_MOST_STEP = 10.0
"""One step counts for at most so many RMS steps, so that a huge spike does not hide the next ones."""
_MEMORY = 1000.0
"""The RMS step is that of about so many values."""


@kernel
def judge_spikes(
    own: Vitals, watch: Watch, lately: Array[Sample], spikes: Ints, larger: float, scratch: Floats
) -> None:
    """For the value in the middle of `lately`. `spikes` has the count at each of the newest, newest first.

    `larger` is as for `judge_noise`.
    """
    middle = lately[LATELY // 2]
    if _is_spike(own, watch, lately, larger, scratch):
        if own.count > own.last_spike + 1:
            for index in range(SPIKES - 1, 0, -1):
                spikes[index] = spikes[index - 1]
            spikes[0], own.zeros = own.count, own.zeros + 1 if middle.value == 0.0 else 0
        own.last_spike = own.count
    if own.spiky_since == NO_TIME:
        step = square(middle.value - lately[LATELY // 2 + 1].value)
        if own.past_step:
            step = min(step, square(_MOST_STEP) * own.squared_step)
        if step < math.inf:
            own.squared_step += (step - own.squared_step) / min(own.count - LATELY + 1.0, _MEMORY)
        if spikes[SPIKES - 1] and own.count - spikes[SPIKES - 1] < WINDOW:
            own.spiky_since, own.squared_step = middle.time, square(own.past_step)
            own.older_step = own.past_step
    elif own.count - spikes[1] >= WINDOW:
        own.spiky_since = NO_TIME


@kernel
def _is_spike(own: Vitals, watch: Watch, lately: Array[Sample], larger: float, scratch: Floats) -> bool:
    middle, least = lately[LATELY // 2], max(_RMS_STEPS * leeway(own) * own.past_step, _DIGITS * own.digit)
    least *= larger * max(divide(middle.std, own.first_std), 1.0)
    # Nearly every value is near those on both sides, and then no median is needed.
    widest = 0.0
    for index in range(LATELY):
        scratch[index] = lately[index].value
        widest = max(widest, abs(scratch[index] - middle.value))
    if not (own.past and widest > least):
        return False
    centre = median(scratch, LATELY)
    for index in range(LATELY):
        scratch[index] = abs(scratch[index] - centre)
    size = abs(middle.value - centre)
    # A short pulse from rest is what a kettle, a pump or a rain gauge is for.
    if not size > max(least, _SHARPNESS * median(scratch, LATELY)) or rests_at(own, watch, centre):
        return False
    own.spike_size = size
    return True
