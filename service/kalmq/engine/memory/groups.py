"""The groups of arrays that the engine's kernels take, beside those of `kalmq.estimators.groups`.

A field that holds "states", "fields" or "columns" is a set of them: an integer with one bit for each.
"""

from kalmq.engine.memory.records import Ballot, Carry, Device, Entry, Precedents, Sighting, Streak, Track
from kalmq.engine.memory.shape import Shape
from kalmq.engine.memory.vitals import Watch
from kalmq.engine.memory.zones import Change, Zones
from kalmq.estimators.groups import Belief, Model, Reading, Update
from kalmq.estimators.interface import Estimator
from kalmq.estimators.learning.groups import Habit, Learner, Lesson
from kalmq.kernels.native import Array, Floats, Ints, Small, Structure, Unsigned, sized
from kalmq.kernels.randomness import Random

STARTS = 11
"""The places that one search sets out from."""


class Rule(Structure):
    """The engine's settings for one sensor."""

    rank: int
    """Its turn among readings of one moment."""
    columns: int
    """How many numbers its readings have."""
    ignores_repeats: int
    shared: int
    """The states that other sensors measure."""
    votes_on: int
    """The state that it and at least two others plainly measure, or -1."""
    confirm: int
    """So many rejected readings in a row that agree show a real change."""
    soonest: int
    """So few may do, if the sensor's surprises have mostly lasted."""
    learns: int
    """`confirm` has its default, so the sensor's precedents count."""
    on_change: int
    still: int
    """The states that its silence holds still."""
    rates: int
    """The states that must be zero for those to stand still."""
    relayed: int
    """Equal readings at one time are the same reading, whatever their topics."""
    speed: int
    """The column that says whether it stands, or -1."""
    standstill: float
    """Up to this speed it stands."""
    adapt_rate: float
    least_scale: float
    most_scale: float
    """These three are from `adapt`: the weight of one reading, and the bounds of `Track.scale`."""


class Reach(Structure):
    """What the model rules out. See `kalmq.engine.reach`."""

    states: int
    """The totals and the place."""
    count: int
    indices: Ints
    """Of those states."""
    totals: int
    speed: float
    """Of the place at most, in metres a second."""
    strict: int
    """A reading that is out of reach is rejected even if it would pass the gate."""
    patience: int
    """More readings in a row that are out of reach, and agree, are followed all the same."""
    seen: Sighting
    """Scratch."""


class TrendRule(Structure):
    """Two states, of which one is the slope of the other. See `kalmq.engine.trends`."""

    trend: int
    level: int
    over: float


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
    """The states that have a range."""
    on_change: int
    """Some sensor reports only on a change."""
    gate: Floats
    """The largest acceptable NIS, by degrees of freedom."""
    surprise: Floats
    """The same, unless there is no gate: with a learnt process noise, changes are still followed at once."""
    reach: Reach
    zones: Zones
    trends: Array[TrendRule]
    trend_count: int
    sorting: Floats
    """Scratch for a median."""
    watches: Array[Watch]
    """By sensor and field."""
    stuck_after: int
    silent_after: float
    """In seconds, or 0."""
    episodes: int
    """How many of each sensor's are kept."""
    visible: int
    """How many states are published. They come first."""
    leader: int
    """The sensor whose inputs describe the interval that ends at their stamp, or -1."""
    opening_fields: int
    """Those of its fields that initial values come from."""
    measured: int
    """The states that some sensor measures."""
    place: int
    """Latitude and longitude, in a geographic model."""
    latitude: int
    place_rates: int
    """The states that must be zero for the place to stand still."""
    tied_to_place: int
    """The states whose errors can be correlated with the place's."""
    declared: int
    """The states with an `initial` and an `initial_std`."""
    firm: int
    """Those of them that no recovery may take for unknown: biases and scales, but no speeds or angles."""
    angles: int
    """The states that wrap, other than the longitude."""
    step: int
    """Of a discrete model, or 0."""
    lateness: int
    future: int
    lag: int
    """Of the smoothed estimates, or 0."""
    history: int
    """The most open entries of one device."""
    longest_run: int
    """The most entries that a recovery looks back over."""
    window: int
    """The innovations in one block of a sensor's statistics."""
    keeps_all: int
    """No entry is freed, since all are to be smoothed in the end."""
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
    streaks: Array[Streak]
    precedents: Array[Precedents]
    ballots: Array[Ballot]
    sightings: Array[Sighting]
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
    stretch: float
    """A factor on the standard deviations of the doubted states, or 0."""
    hasty: int
    """A search gets one start and a few steps."""
    # What its readings measure.
    direct: int
    first_direct: int
    """The states in all its readings, and in the first alone."""
    reveals: int
    """Those, and the states that drive them."""
    curved: int
    """The states revealed by fields that are not linear."""
    plain: int
    """The states in fields that are linear."""
    noise_varies: int
    """The states that the noise of a reading depends on."""
    doubted: int
    """See `first_doubted`."""
    readings: int
    scalars: int
    """The number of fields in all those readings."""
    # How it went.
    searched: int
    status: int
    """With the next, of its last reading."""
    rejected: int
    outliers: int
    """The scalars of all rejected readings."""
    agreed: int
    """The rejected readings of the run that fit the new estimate."""
    passed: int
    """Those of them that also pass the gate."""
    checked: int
    """Those that could have failed to, as they were not wholly used up in fixing unknown states."""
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
    """The x and G of x + G θ."""
    noise: Floats = sized("n n")
    sensitivity: Floats = sized("n n")
    """Along the path: the process noise so far, and the slopes of the state by θ."""
    normal: Floats = sized("n n")
    gradient: Floats = sized("n")
    """The normal equations of the θ that was tried last."""
    kept_normal: Floats = sized("n n")
    kept_gradient: Floats = sized("n")
    """Those of `theta`."""
    scales: Floats = sized("n")
    """What the damping is a share of."""
    theta: Floats = sized("n")
    trial: Floats = sized("n")
    best: Floats = sized("n")
    """The best θ of this descent, the one to try next, and the best of all starts."""
    no_periods: Floats = sized("n")
    """Zeros."""
    ends: Floats = sized(f"{STARTS} n")
    costs: Floats = sized(f"{STARTS}")
    """For each start, where its path ended, and its cost."""
    misses: Floats = sized("2 m")
    starts: int
    winner: int
    reach: float
    """The largest value read, which says how far off a solution may lie."""
    random: Random


class Step(Structure):
    """What filtering one reading works in, and leaves for its report."""

    reading: Reading
    update: Update
    span: Span
    search: Search
    lesson: Lesson
    out_of_reach: int
    """The model rules the reading out. See `kalmq.engine.reach`."""
    insistent: int
    """The estimate is to go to its value. See `kalmq.engine.repeats`."""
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
    occupants: Ints = sized("zones")
    """The devices inside each zone."""
    changes: Array[Change]
    changed: int
    """How many of those wait to be taken, of `most_changes`."""
    most_changes: int


class Row(Structure):
    """One reading, or one device, of a request."""

    device: Device
    time: int
    received: int
    sensor: Small
    source: Unsigned
    flags: Small
    outcome: Small
    event: Small
    rewound: Small
    """The last three are filled in by the engine."""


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
    """One call of the engine: what is asked, and room for the answer. See `kalmq.engine.commands`."""

    command: int
    rows: Array[Row]
    count: int
    cursor: int
    """The row at hand, of `count`."""
    values: Floats
    """A reading's numbers for each row."""
    details: Floats
    """Room for the `Details` of each row, if the filter gives them."""
    now: int
    horizon: int
    heads: Array[Output]
    numbers: Floats
    """For each estimate its mean, std, covariance and zones."""
    numbers_each: int
    capacity: int
    produced: int
    """The estimates written so far, of `capacity` at most."""
    packed: int
    """While packing: the settled entries so far. `produced` then counts the later ones."""
