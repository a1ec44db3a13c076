"""The groups of arrays that the engine's kernels take, beside those of `kalmq.estimators.groups`."""

from kalmq.engine.memory.records import Carry, Device, Entry, Track
from kalmq.engine.memory.shape import Shape
from kalmq.estimators.groups import Belief, Model, Reading, Update
from kalmq.estimators.interface import Estimator
from kalmq.estimators.learning.groups import Habit, Learner
from kalmq.kernels.native import Array, Floats, Ints, Small, Structure, sized
from kalmq.kernels.randomness import Random

STARTS = 11
"""Of one search."""


class Rule(Structure):
    """The engine's settings for one sensor."""

    rank: int
    """Its turn among readings of one moment."""
    columns: int
    ignores_repeats: int
    shared: int
    """The states that other sensors measure."""
    confirm: int
    may_jump: int
    """No `confirm` was given, so the learner may follow a change sooner."""
    on_change: int
    still: int
    """The states that its silence holds still."""
    rates: int
    relayed: int
    """Equal readings at one time are the same reading, whatever their topics."""
    speed: int
    """The column that says whether it stands, or -1."""
    standstill: float
    adapt_rate: float
    least_scale: float
    most_scale: float


class Filter(Structure):
    """What the configuration fixes. Times are in nanoseconds."""

    model: Model
    estimator: Estimator
    shape: Shape
    learner: Learner
    rules: Array[Rule]
    ranges: Floats
    """The lowest and highest value of each declared state."""
    centres: Floats
    """What each output wraps about."""
    bounded: int
    on_change: int
    gate: Floats
    """The largest acceptable NIS, by degrees of freedom."""
    visible: int
    leader: int
    """The sensor whose inputs describe the interval that ends at their stamp, or -1."""
    opening_fields: int
    """Those of its fields that initial values come from."""
    measured: int
    place: int
    latitude: int
    place_rates: int
    tied_to_place: int
    """The states whose errors can be correlated with the place's."""
    declared: int
    """The states with an `initial` and an `initial_std`."""
    firm: int
    """Those of them that no recovery may take for unknown: biases and scales, but no speeds or angles."""
    angles: int
    step: int
    lateness: int
    future: int
    lag: int
    history: int
    longest_run: int
    window: int
    keeps_all: int
    with_covariance: int
    with_details: int


class State(Structure):
    """The device at hand, and the checkpoint being worked on."""

    shape: Shape
    model: Model
    device: Device
    belief: Belief
    checkpoint: Floats
    """The rest, `model.u` and `belief.x` point into this."""
    carry: Carry
    tracks: Array[Track]
    rejected: Floats
    last_values: Floats
    habits: Array[Habit]
    shown: Belief
    """What is published, where that differs from the belief."""


class Span(Structure):
    """A stretch of a timeline that is filtered again with some states unknown."""

    first: Entry
    last: Entry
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
    doubted: int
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
    worsening: float
    """The rise in the summed NIS of the readings that had been accepted."""
    contradicted: Entry
    """The newest of those that no longer passes."""
    point: Floats = sized("n")
    """Where to linearise."""
    offset: Floats = sized("n")
    product: Floats = sized("n n")


class Search(Structure):
    """Buffers of `kalmq.engine.startup.search`."""

    origin: Floats = sized("n")
    basis: Floats = sized("n n")
    noise: Floats = sized("n n")
    sensitivity: Floats = sized("n n")
    normal: Floats = sized("n n")
    gradient: Floats = sized("n")
    kept_normal: Floats = sized("n n")
    kept_gradient: Floats = sized("n")
    scales: Floats = sized("n")
    theta: Floats = sized("n")
    trial: Floats = sized("n")
    best: Floats = sized("n")
    no_periods: Floats = sized("n")
    """Zeros."""
    ends: Floats = sized(f"{STARTS} n")
    costs: Floats = sized(f"{STARTS}")
    misses: Floats = sized("2 m")
    starts: int
    winner: int
    reach: float
    random: Random


class Step(Structure):
    """What filtering one reading works in, and leaves for its report."""

    reading: Reading
    update: Update
    span: Span
    search: Search
    oldest: Entry
    """With the next: the first entry of a streak, and the entries from there."""
    entries: int
    event: int
    innovation: Floats = sized("m")
    log_determinant: float


class Fleet(Structure):
    """What the devices of a filter share."""

    free: Entry
    """The list of unused entries."""
    histogram: Ints = sized("sensors buckets")
    nis_sums: Floats = sized("sensors")


class Row(Structure):
    """One reading, or one device, of a request."""

    device: Device
    time: int
    received: int
    sensor: Small
    source: Small
    flags: Small
    outcome: Small
    event: Small
    rewound: Small


class Output(Structure):
    """The head of one estimate."""

    time: int
    seq: int
    nis: float
    age: float
    row: Small
    sensor: Small
    outcome: int


class Request(Structure):
    command: int
    rows: Array[Row]
    count: int
    cursor: int
    values: Floats
    details: Floats
    now: int
    horizon: int
    heads: Array[Output]
    numbers: Floats
    """For each estimate its mean, std and covariance."""
    numbers_each: int
    capacity: int
    produced: int
    packed: int
    """The settled entries so far. `produced` counts the later ones."""
