"""What a device keeps to judge its sensors' conditions. `kalmq.engine.health` fills it in, in time order.

A time named `…_since` is `NO_TIME` while there is no such fault. Values are in the unit of the field.
"""

import math

from kalmq.engine.batch import NO_TIME
from kalmq.kernels.native import Small, Structure

LATELY = 7
"""A field keeps so many of its newest values. Their median is not moved by three spikes."""
SPIKES = 4
"""It keeps the places of so many of its newest spikes."""
NOISE, SIZE, ABOVE, BELOW = range(4)
"""The figures that have a `Peak`: a field's noise and size, and how far it is above or below a sibling."""
PEAKS = 4


class Sample(Structure):
    time: int
    value: float
    std: float
    """As the configuration or the message states it, or 1 if it is learnt."""


class Peak(Structure):
    """The highest that a figure has been. The last two ages are apart, as a fault may have begun in them."""

    past: float = -math.inf
    older: float = -math.inf
    newer: float = -math.inf


class Vitals(Structure):
    """One measuring field's."""

    count: int
    """Its values so far, without ignored repeats."""
    age_ends: int
    """The count at which its peaks move on."""
    past: int
    """The values that `Peak.past` rests on."""
    older: int
    """Those up to the end of `Peak.older`."""
    # Runs of equal values.
    value: float = math.nan
    run: int
    run_began: int
    longest_run: int
    changes: int
    digit: float = math.inf
    """Its smallest change."""
    smallest: float = math.inf
    largest: float
    """With the last, the range of its size, without the present run."""
    residual_before: float = math.nan
    """`residual`, as it was when the run began."""
    travelled: float
    """For a fix: how far its receiver says that it has gone during the run."""
    stuck_since: int = NO_TIME
    # Noise.
    first_std: float
    roughness: float
    """The recent mean distance of a value from the line through its neighbours, as a standard deviation."""
    wide_roughness: float
    """The same with the next but one. Noise leaves it the same, and movement makes it larger."""
    smoothness: float
    """How much more often of late that has been the larger of the two than the smaller, up to 1."""
    noise: float
    """The part of the roughness that is not movement."""
    noisy_since: int = NO_TIME
    noisy_from: int
    """The count at that time."""
    usual_noise: float
    """The highest before it."""
    # Spikes.
    squared_step: float
    """The mean square of its changes."""
    older_step: float
    past_step: float
    """With the last, the root of that at the ends of the two ages before this one."""
    spike_size: float
    """Of its newest spike."""
    zeros: int
    """The spikes in a row that were to exactly 0."""
    last_spike: int
    """The count at the newest value that was part of one."""
    spiky_since: int = NO_TIME
    # Drift.
    residual: float = math.nan
    """Its last value less the estimate, in the unit of the quantity."""
    apart: float = math.nan
    """How far that has of late been above its next sibling's, or where its bias is."""
    beyond: float
    """How far that is above its usual range, or if negative below. It is 0 while that means nothing."""
    drift: float
    """How far the field has drifted: in its own unit, or in that of its bias."""
    witnesses: int
    """The siblings that show it."""
    drifting_since: int = NO_TIME


class Pace(Structure):
    """One sensor's pauses, in seconds, and its episodes."""

    time: int = NO_TIME
    """Of its last reading."""
    pause: float
    """The longest between two stamps. It fades."""
    longest_wait: float
    wait: float
    """The longest between two arrivals, and the second longest. kalmq's own outage may have caused one."""
    episodes: int
    """How many there have been. The newest are kept, in a ring."""


class Episode(Structure):
    """A stretch of time in which a sensor was unwell."""

    began: int
    ended: int = NO_TIME
    condition: Small
    field: Small


class Watch(Structure):
    """How one measuring field is judged. The configuration fixes it."""

    judged: int
    """It is a value of its own, and no assumption or speed of a fix."""
    may_stick: int
    """Its sensor reports regularly, and it is no total."""
    is_fix: int
    takes_turns: int
    """Its readings are of several subjects, such as anchors. So its misses are judged, not its values."""
    states_std: int
    """Its std is not learnt."""
    lowest: float = -math.inf
    highest: float = math.inf
    """With the last, the bounds of the state that it measures, at which it may rest."""
    state: int = -1
    """The quantity that its siblings measure too; or without siblings, its bias."""
    before: int = -1
    after: int = -1
    """With the last, the slots of its neighbours in the ring of siblings."""
    least_drift: float
    """From the priors of the biases, or 0."""
