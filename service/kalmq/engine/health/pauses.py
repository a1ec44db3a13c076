"""How long a sensor may be quiet. One that sleeps by habit, or uploads in bursts, may do so again."""

import math

from kalmq.diagnostics.condition import HABIT, SILENT_FLOOR_S, SILENT_INTERVALS
from kalmq.engine.memory.groups import Filter
from kalmq.engine.memory.vitals import Pace
from kalmq.kernels.maths import exp
from kalmq.kernels.native import kernel, small_kernel

_FADING_S = 30 * 86400.0
"""A pause counts for a third after so long, so one outage does not excuse others for ever."""


@kernel
def note_pause(pace: Pace, seconds: float) -> None:
    """Between the stamps of two readings."""
    fading = exp(-seconds / _FADING_S)
    pace.pause = max(fading * pace.pause, seconds)
    pace.longest_wait, pace.wait = fading * pace.longest_wait, fading * pace.wait


@small_kernel
def note_wait(pace: Pace, seconds: float) -> None:
    """Between two arrivals."""
    if seconds > pace.wait:
        pace.wait, pace.longest_wait = min(seconds, pace.longest_wait), max(seconds, pace.longest_wait)


@kernel
def allowed_pause(f: Filter, pace: Pace, sensor: int, interval: float) -> float:
    """For a pause between stamps that is over. `kalmq.diagnostics.condition` judges one that goes on."""
    if f.silent_after:
        return f.silent_after
    if f.rules[sensor].on_change or not interval > 0.0:
        return math.inf
    return max(SILENT_INTERVALS * interval, max(SILENT_FLOOR_S, HABIT * pace.pause))
