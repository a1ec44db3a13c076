"""What the engine keeps for each device. `kalmq.engine.shape` says how the pieces are put together.

These layouts are also the stored format. A change needs a new `FORMAT` and a migration in
`kalmq.engine.snapshot`.
"""

import ctypes

from kalmq.estimators.native import Small, Tiny, structure, viewer

FORMAT = 1

# Bits of `Entry.flags`.
ARRIVED_LATE = 1
FROM_PRIOR = 2
"""The filter began, or began again, at this reading."""
UPSET = 4
"""The estimate recovered or restarted here, so it does not follow from the one before."""
DISPUTES = 8
"""Rejected, and counted towards a recovery."""
UNSURE = 16
"""Its checkpoint is an early guess of a nonlinear start."""
FORGOT = 32
OUTLYING = 64
"""Far from the path that the last search found."""

# Bits of `Carry.flags`.
STARTED = 1
HAS_CLOUD = 2


@structure
class Entry(ctypes.Structure):
    """A reading on a timeline. Its values, its normalised innovations and the checkpoint after it follow."""

    later: int
    earlier: int
    time: int
    key: int
    """A hash of the values."""
    present: int
    """The fields that have a value."""
    used: int
    """Those that were not left out as repeats."""
    nis: float
    source: Small
    row: Small
    """Its place in the batch at hand, until it has been reported; then -1."""
    sensor: Tiny
    flags: Tiny
    outcome: Tiny
    freedom: Tiny
    """The degrees of freedom of `nis`. With 0 it counts in no statistic."""


@structure
class Carry(ctypes.Structure):
    """The head of a checkpoint: all that steers the filter, besides `Track`s, inputs and the estimate."""

    time: int
    """Of the newest reading that had an effect."""
    at: int
    """The moment that the estimate describes: `time`, or the nearest step of a discrete model."""
    blank: int
    """The states that have yet to start from the readings."""
    disputers: Small
    """The sensors with a rejected reading in the dispute."""
    debt: Small
    """Entries that must pass to pay for the searches of past trials."""
    flags: Tiny
    window: Tiny
    """The entries so far of a start-up, or 0."""
    waited: Tiny
    faults: Tiny
    """Readings in a row for which the model had no value."""
    dispute: Tiny
    """The entries since the oldest rejected reading that still counts, or 0."""
    rejects: Tiny
    stuck: Tiny
    """All rejected readings since the dispute began."""
    calm: Tiny
    """Accepted readings of the disputers since the last rejected one."""


@structure
class Track(ctypes.Structure):
    """One sensor's part of a checkpoint. Its last rejected innovation and its last values follow."""

    last: int
    interval: float
    scale: float
    """On its noise variance."""
    confirms: Small
    """Its last reading was accepted."""
    suspect: Small
    """It was rejected while another sensor confirmed the estimate."""


@structure
class Device(ctypes.Structure):
    """For each sensor a `Clock`, a `Tally` and a `FieldTally` per field follow."""

    first: int
    last: int
    settled: int
    """The newest entry that nothing can be put in front of."""
    dirty: int
    """The oldest entry that has yet to be filtered."""
    finger: int
    """The last entry put in out of order. A backlog's next one belongs beside it."""
    frontier: int
    """The newest entry with a fixed-lag estimate."""
    profile: int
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
    readings: int
    received: int
    """The newest arrival of any reading, or its stamp if that is unknown."""
    newest_received: int
    """The arrival of `last`."""
    origin: int
    origin_received: int
    lead: int
    """The most that a stamp has been ahead of its arrival."""
    nis: float
    """With the next two, from the newest estimate."""
    sensor: Small
    outcome: Small


@structure
class Clock(ctypes.Structure):
    """How one sensor's stamps map to the device's timeline."""

    offset: int
    spare: int
    """The offset before the last change."""
    newest: int
    streak: int
    """Readings in a row that hint at a changed clock. The rest describes them."""
    first_stamp: int
    last_stamp: int
    first_received: int
    base: int
    """The timeline's newest time when they began."""


@structure
class Block(ctypes.Structure):
    samples: Small
    gated: Small
    nis: float


@structure
class Tally(ctypes.Structure):
    """One sensor's statistics over the settled entries. The window is the two blocks together."""

    received: int
    count: int
    current: Block
    previous: Block


@structure
class FieldTally(ctypes.Structure):
    """The last `LAGS` innovations follow, then for each block n, Σe, Σe² and the lagged products."""

    value: float
    repeats: Small
    subject: Small
    """What `value` was a reading of, such as one anchor: a hash of the topic and the `msg.` values."""
    count: Small
    """Innovations ever, up to a bound."""
    others: Small
    """Readings of other subjects since."""


entry_at = viewer(Entry)
carry_at = viewer(Carry)
track_at = viewer(Track)
device_at = viewer(Device)
clock_at = viewer(Clock)
tally_at = viewer(Tally)
field_tally_at = viewer(FieldTally)
