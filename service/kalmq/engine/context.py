"""All that the engine's kernels are given, and how they find their way in it."""

import ctypes

from kalmq.engine.records import (
    Carry,
    Clock,
    Device,
    Entry,
    Tally,
    Track,
    carry_at,
    clock_at,
    tally_at,
    track_at,
)
from kalmq.engine.shape import CARRY, CLOCK, DEVICE, ENTRY, TRACK, Shape
from kalmq.estimators.native import (
    Floats,
    Ints,
    Small,
    address_of,
    after,
    floats_at,
    small_kernel,
    structure,
    viewer,
)
from kalmq.estimators.work import Work


@structure
class Rule(ctypes.Structure):
    """The engine's settings for one sensor."""

    rank: int
    """Its turn among readings of one moment."""
    columns: int
    ignores_repeats: int
    shared: int
    """The states that other sensors measure."""
    adapt_rate: float
    least_scale: float
    most_scale: float


@structure
class Profile(ctypes.Structure):
    """What one set of parameters comes to."""

    constants: Floats
    mean: Floats
    covariance: Floats
    blank: int


@structure
class Row(ctypes.Structure):
    """One reading, or one device, of a request."""

    device: int
    time: int
    received: int
    sensor: Small
    source: Small
    flags: Small
    outcome: Small
    event: Small
    rewound: Small


@structure
class Output(ctypes.Structure):
    """One estimate. Its mean, std and covariance follow."""

    time: int
    seq: int
    nis: float
    age: float
    row: Small
    sensor: Small
    outcome: Small
    unused: Small


@structure
class Span(ctypes.Structure):
    """A stretch of a timeline that is filtered again with some states unknown."""

    first: int
    last: int
    unknown: int
    widened: int
    """States that get their prior variance added."""
    hasty: int
    """A search gets one start and a few steps."""
    # What its readings measure.
    direct: int
    first_direct: int
    reveals: int
    curved: int
    plain: int
    """The states in fields that are linear."""
    noise_varies: int
    blamed: int
    readings: int
    scalars: int
    # How it went.
    searched: int
    status: int
    """With the next, of its last reading."""
    rejected: int
    outliers: int
    """The scalars of all rejected readings."""
    agreed: int
    passed: int
    """Those of them that also pass the gate."""
    checked: int
    objection: float
    objector: int


@structure
class Search(ctypes.Structure):
    """Buffers of `kalmq.engine.search`."""

    origin: Floats
    basis: Floats
    point: Floats
    offset: Floats
    noise: Floats
    sensitivity: Floats
    product: Floats
    normal: Floats
    gradient: Floats
    kept_normal: Floats
    kept_gradient: Floats
    scales: Floats
    theta: Floats
    trial: Floats
    best: Floats
    ends: Floats
    costs: Floats
    misses: Floats
    starts: int
    winner: int
    reach: float


@structure
class Context(ctypes.Structure):
    w: Work
    shape: Shape
    span: Span
    search: Search

    # Settings. Times are in nanoseconds.
    rules: int
    visible: int
    measured: int
    place: int
    angles: int
    step: int
    lateness: int
    future: int
    lag: int
    history: int
    longest_dispute: int
    window: int
    keeps_all: int
    with_covariance: int
    output_words: int

    # The request at hand.
    rows: int
    count: int
    cursor: int
    values: Floats
    details: Floats
    with_details: int
    out: int
    capacity: int
    produced: int
    now: int
    horizon: int

    free: int
    """The list of unused entries."""
    histogram: Ints
    nis_sums: Floats

    # The device at hand.
    device: int
    state: Floats
    """Its checkpoint, up to x. `w.u` and `w.x` point into this."""
    event: int
    innovation: Floats
    log_determinant: float
    smoothed_mean: Floats
    smoothed_covariance: Floats


context_at = viewer(Context)
profile_at = viewer(Profile)
output_at = viewer(Output)
_rule_at, _row_at = viewer(Rule), viewer(Row)
_RULE_BYTES, _ROW_BYTES = ctypes.sizeof(Rule), ctypes.sizeof(Row)


@small_kernel
def rule_of(c: Context, sensor: int) -> Rule:
    return _rule_at(c.rules + sensor * _RULE_BYTES)


@small_kernel
def row_of(c: Context, index: int) -> Row:
    return _row_at(c.rows + index * _ROW_BYTES)


@small_kernel
def values_of(entry: Entry) -> Floats:
    return floats_at(address_of(entry) + 8 * ENTRY)


@small_kernel
def normalised_of(c: Context, entry: Entry) -> Floats:
    return after(values_of(entry), c.shape.width)


@small_kernel
def checkpoint_of(c: Context, entry: int) -> Floats:
    return floats_at(entry + 8 * c.shape.checkpoint_at)


@small_kernel
def cloud_of(c: Context, entry: int) -> Floats:
    return after(checkpoint_of(c, entry), c.shape.cloud_at)


@small_kernel
def carry_of(checkpoint: Floats) -> Carry:
    return carry_at(address_of(checkpoint))


@small_kernel
def track_of(c: Context, checkpoint: Floats, sensor: int) -> Track:
    return track_at(address_of(checkpoint) + 8 * (CARRY + sensor * c.shape.track))


@small_kernel
def rejected_of(track: Track) -> Floats:
    return floats_at(address_of(track) + 8 * TRACK)


@small_kernel
def last_values_of(c: Context, track: Track) -> Floats:
    return after(rejected_of(track), c.shape.fields)


@small_kernel
def clock_of(c: Context, device: Device, sensor: int) -> Clock:
    return clock_at(address_of(device) + 8 * (DEVICE + sensor * c.shape.slot))


@small_kernel
def tally_of(c: Context, device: Device, sensor: int) -> Tally:
    return tally_at(address_of(clock_of(c, device, sensor)) + 8 * CLOCK)
