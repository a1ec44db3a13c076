"""The fixed heads of what the engine keeps for each device. `kalmq.engine.memory.shape` has the rest.

A default also serves a stored device that lacks the field.
"""

import math

from kalmq.engine.batch import NO_TIME, Outcome
from kalmq.kernels.native import Floats, Small, Structure, Tiny, null

PATIENCE = 12
"""The most that `Carry.waited` counts: then an estimate is published even if some states are unknown."""

# Bits of `Entry.flags`.
ARRIVED_LATE = 1
"""It came after a reading with a later time."""
FROM_PRIOR = 2
"""The filter began, or began again, at this reading."""
UPSET = 4
"""The estimate recovered or restarted here, so it does not follow from the one before."""
IN_RUN = 8
"""Rejected, and counted towards a recovery."""
UNSURE = 16
"""Its checkpoint is an early guess of a nonlinear start."""
FORGOT = 32
"""`forgetting` widened the belief before this reading, which a smoother must allow for."""
OUTLYING = 64
"""Far from the path that the last search found."""
JUMPED = 128
"""The belief was widened or brought to rest before this reading, so it too follows from no earlier one."""
QUEUED = 256
"""It has no stamp, and came in a backlog. See `kalmq.engine.timeline.backlog`."""

# Bits of `Carry.flags`.
STARTED = 1
"""Enough is known for estimates to be published."""
HANDED_OVER = 2
"""The estimator's own state is in force."""
CONTRADICTED = 4
"""The device starts again at its next reading. See `kalmq.engine.gate.contradiction`."""

MOST_COUNTED = 30_000
"""Where counts of readings stop, so that they fit a `Tiny`."""
OUTAGE = 10.0
"""A gap of more than so many of a sensor's usual intervals is an outage."""


class Entry(Structure):
    """A reading on a timeline, with the checkpoint after it."""

    later: "Entry"
    earlier: "Entry"
    time: int
    """On the device's timeline, which is the stamp plus the offset of its sensor's clock."""
    key: int
    """A hash of the values."""
    present: int
    """The fields that have a value."""
    used: int
    """Those that were not left out as repeats."""
    nis: float = math.nan
    source: Small
    """A hash of its topic, or 0 if the topic does not tell readings apart."""
    row: Small = -1
    """Its place in the batch at hand, until it has been reported; then -1."""
    sensor: Tiny
    flags: Tiny
    outcome: Tiny = Outcome.IGNORED
    freedom: Tiny
    """The degrees of freedom of `nis`. With 0 it counts in no statistic."""


class Carry(Structure):
    """The head of a checkpoint: all that steers the filter, besides `Track`s, inputs and the estimate."""

    time: int = NO_TIME
    """Of the newest reading that had an effect."""
    at: int = NO_TIME
    """The moment that the estimate describes: `time`, or the nearest step of a discrete model."""
    blank: int
    """The states that have yet to start from the readings."""
    run_sensors: Small
    """The sensors with a reading in the run of rejected readings."""
    search_cost: Small
    """Of recent searches for a recovery. It falls by one with each entry."""
    flags: Tiny
    window: Tiny
    """The entries so far of a start-up, or 0."""
    waited: Tiny
    """The readings that have measured something before the device has started, up to `PATIENCE`."""
    faults: Tiny
    """Readings in a row for which the model had no value."""
    run_length: Tiny
    """The entries since the run's oldest reading, or 0."""
    run_rejected: Tiny
    """The rejected readings among them."""
    run_total: Tiny
    """Those, and the ones that the run has dropped."""
    run_accepted: Tiny
    """Accepted readings of the run's sensors since its newest."""


class Track(Structure):
    """One sensor's part of a checkpoint."""

    last: int = NO_TIME
    """The time of its last reading that had an effect."""
    interval: float
    """The usual seconds between its readings, or 0 until there have been two."""
    scale: float = 1.0
    """The factor on its noise variance that `adapt` has found."""
    excess: float
    """What is taken off its readings, as it has drifted from the others. See `kalmq.engine.gate.majority`."""
    accepted: Tiny
    """Its last reading passed the gate."""
    repeats: Tiny
    """With `repeats: ignore`, how often in a row it has sent its last reading anew."""
    faulty: Tiny
    """It was rejected while another sensor confirmed the estimate."""
    resting: Tiny
    """See `kalmq.engine.standstill`."""


class Streak(Structure):
    """One sensor's surprises in a row. See `kalmq.engine.gate.streaks`."""

    agreement: float
    """How many times likelier the agreeing ones are after a change than as junk."""
    size: float
    """Of the first of those, in multiples of the gate."""
    seconds: float
    """Since the reading before them all."""
    length: Tiny
    agreeing: Tiny
    """The newest of them that agree with each other. The next describes the first of those."""
    out_of_reach: Tiny
    moving: Tiny
    """The last is better explained by a movement than by a jump."""
    followed: Tiny
    """The readings that a change has lasted, from when it is followed until it is certain."""
    support: Tiny = MOST_COUNTED
    """The sensor's readings that the estimate has taken in since it began."""
    probation: Tiny
    """After a change was followed, the readings that have yet to fit before it counts as a cure."""
    relapses: Tiny
    """The changes in a row that were followed before that."""


class Precedents(Structure):
    """Fading counts of what a sensor's mild or wild surprises were. See `kalmq.engine.gate.precedents`."""

    changes: Tiny
    faults: Tiny
    pairs: Tiny
    """The faults that lasted two readings or more."""
    bursts: Tiny
    """Those that lasted three or more."""


class Ballot(Structure):
    """One sensor's part in the vote of `kalmq.engine.gate.majority`, in the unit of the quantity."""

    value: float = math.nan
    before: float = math.nan
    """Its value at its last vote."""
    time: int = NO_TIME
    """Of that vote."""
    offset: float
    """By how much it usually exceeds the median."""
    recent: float
    """By how much more it has of late."""
    spread: float
    """The mean square of `recent`."""
    votes: float


class Sighting(Structure):
    """The last good reading of a state that `kalmq.engine.reach` limits."""

    time: int = NO_TIME
    value: float = math.inf
    variance: float
    peak: float = -math.inf
    """The highest estimate of a total since it was reset."""


class Line(Structure):
    """A straight line through a level's past estimates. See `kalmq.engine.trends`."""

    time: int = NO_TIME
    level: float
    variance: float
    """These three are of the newest."""
    weight: float
    """Of them all. It rises to 1."""
    age: float
    above: float
    """By how much the newest is later and higher than their mean."""
    tt: float
    ty: float
    yy: float
    """The covariances of their times and levels."""
    refilling: int


class Profile(Structure):
    """What follows from one set of parameters. Devices that have no values of their own share one."""

    constants: Floats
    prior: Entry
    """Its checkpoint is that of a new device."""
    blank: int
    """The states that a new device starts from its readings."""


class Device(Structure):
    """A device's timeline, and what is known of it apart from the order of its readings."""

    first: Entry
    last: Entry
    settled: Entry
    """The newest entry that nothing can be put in front of."""
    dirty: Entry
    """The oldest entry that has yet to be filtered."""
    finger: Entry
    """The last entry put in out of order. A backlog's next one belongs beside it."""
    frontier: Entry
    """The newest entry with a fixed-lag estimate."""
    reach: Entry
    """The newest entry that this estimate knows of."""
    block: int
    passes: int = 1
    """With `block`: see `kalmq.engine.timeline.fixed_lag`."""
    profile: Profile
    key: int
    """A hash of the id."""
    kept: Small
    """Entries up to `settled`."""
    open: Small
    """Entries after it."""
    rewound: Small
    """Entries filtered again in the batch at hand."""
    revised: Small
    """A reading came that changes the fixed-lag estimate at `frontier`."""
    seq: int
    smoothed_seq: int
    changes: int
    changed_at: int = NO_TIME
    """How often it has entered or left a zone, and when it last did."""
    absent: int
    """It has been silent for `absent_after`."""
    readings: int
    """How many have been put on the timeline."""
    received: int = NO_TIME
    """The last arrival of any reading, or the newest stamp if arrivals are unknown."""
    newest_received: int = NO_TIME
    """The arrival of `last`."""
    origin: int
    origin_received: int = NO_TIME
    """The time and the arrival of an early reading, to compare the pace of the two clocks with."""
    lead: int = NO_TIME
    """The most that a stamp has been ahead of its arrival."""
    nis: float = math.nan
    """With the next two, from the newest estimate."""
    sensor: Small
    outcome: Small


class Clock(Structure):
    """How one sensor's stamps map to the device's timeline."""

    offset: int
    """It is added to a stamp."""
    spare: int
    """The offset before the last change."""
    newest: int = NO_TIME
    """The time of the sensor's newest reading."""
    streak: int
    """Readings in a row that hint at a changed clock. The rest describes them."""
    first_stamp: int
    last_stamp: int
    first_received: int
    base: int
    """The timeline's newest time when they began."""
    burst: Small
    """Readings without stamps that have come in quick succession. The rest describes them."""
    missed: Small
    """The most that the silence before them can account for."""
    burst_began: int
    usual_burst: float = 1.0


class Tally(Structure):
    """One sensor's statistics over the settled entries. The window is two blocks: this and the old one."""

    received: int
    """As `Device.received`."""
    count: int
    """All its readings that have measured something."""
    samples: Small
    """The innovations in this block."""
    gated: Small
    nis: float
    """Their sum of NIS per degree of freedom."""
    old_samples: Small
    old_gated: Small
    old_nis: float


class FieldTally(Structure):
    """One measuring field's part of a sensor's statistics."""

    value: float
    repeats: Small
    """How often in a row it has had that value."""
    subject: Small
    """What `value` was a reading of, such as one anchor: a hash of the topic and the `msg.` values."""
    count: Small
    """Innovations ever, up to a bound."""
    others: Small
    """Readings of other subjects since."""


NO_ENTRY = null(Entry)
