"""The groups of arrays that estimators work on. Matrices are stored by rows.

Sizes: n states, m measuring fields at most, and a *flow* of n + 2n²: a vector and two matrices.
A field that holds "states", "fields" or "columns" is a set of them: an integer with one bit for each.
"""

from kalmq.kernels.native import Array, Floats, Ints, Structure, invoke, sized, small_kernel
from kalmq.kernels.randomness import Random
from kalmq.kernels.rotations import combine

DYNAMICS, OUTPUTS, FIRST_SENSOR = range(3)
"""Parts of a compiled model; see `kalmq.models.compiled`."""
UNKNOWN_STD = 1e6
"""Published for a state of which nothing is known."""


class Field(Structure):
    """One entry of a sensor's `fields`. It either measures something, or sets an input."""

    own: int
    """The columns that make up its value."""
    needs: int
    """The columns that `measures` reads."""
    group: int
    """The fields that it is used together with, itself included."""
    input: int
    """The index of the input that it sets, or -1."""
    direct: int
    """The states in `measures`."""
    reveals: int
    """Those, and the states that drive them."""
    curved: int
    """`measures` is not linear."""
    density: int
    """Its noise is given per √Hz, so the variance is that over the time since the last reading."""
    period: float
    """Of an angle, or 0."""
    std_default: float
    std_min: float
    std_max: float
    student_t: float
    """The degrees of freedom of its noise, for particles, or 0."""
    first_source: int
    sources: int
    """With the last, its rows in the error budget."""


class Sensor(Structure):
    part: int
    """The first of its two parts of the compiled model."""
    measuring: int
    """How many of its fields measure something."""
    count: int
    """Of all its fields. The measuring ones come first."""
    fields: Array[Field]
    has_covariance: int
    direct: int
    """The states that its fields measure."""
    curved: int
    """Some field is not linear."""
    noise_varies: int
    """The states that its noise depends on."""
    common_source: int
    latency_source: int
    """Rows in the error budget, or -1."""
    latency_std: float
    """In seconds, or steps of a discrete model."""
    averaged: int
    """The fields whose inputs are running averages."""
    spreads: int
    """Those of them that are of a standard deviation."""
    averaging_part: int
    assumes: int
    """It measures nothing but assumptions, which are neither gated nor judged."""


class Model(Structure):
    """The equations, with the constants and inputs of the device at hand."""

    function: int
    """The entry point of the compiled model."""
    n: int
    stated: int
    """The states of the configuration, without those that carry `cross_covariance`."""
    inputs: int
    """With the values that are learnt, which follow the real ones."""
    outputs: int
    sensors: Array[Sensor]
    linear: int
    acyclic: int
    """No state feeds back into itself, so the series for a prediction ends after at most 2n terms."""
    discrete: int
    links: Ints
    """Row and column of each entry of ∂f/∂x that is not always zero."""
    link_count: int
    periods: Floats
    """Of the states, then of the outputs."""
    rotations: int
    """See `kalmq.kernels.rotations`."""
    opened: int
    """The states whose initial value comes from inputs, by the part `opening_part`."""
    opening_part: int
    forgetting: float
    constants: Floats
    u: Floats
    evaluated: Floats = sized("evaluated")
    """Room for what any part but the dynamics gives."""


class Belief(Structure):
    """What is known of the state at one moment."""

    n: int
    periods: Floats
    rotations: int
    x: Floats = sized("n")
    P: Floats = sized("n n")
    D: Floats = sized("n n")
    """While `unknown` > 0 the covariance is P + κ D, with κ infinite."""
    unknown: int
    unit: float
    """The largest variance that a field left in an unknown direction, as a multiple of D."""
    own: Floats
    """The estimator's own state."""
    started: int
    """`own` is in force."""
    vague: int
    """Some states are mere guesses, with a huge variance."""
    sources: int
    budget: Floats
    """See `kalmq.estimators.budget`."""
    random: Random
    """Seeded by the reading, for an estimator that has its own state."""


class Reading(Structure):
    """The reading at hand."""

    model: Model
    sensor: Sensor
    values: Floats
    used: int
    """The fields that count."""
    gap: float
    """Seconds since the sensor's previous reading."""
    variance_scale: float
    """The factor on R that `adapt` has found."""
    excess: float
    """By how much a sensor of one field is known to read too high."""
    # What `observe` makes of it, over the m measuring fields in use.
    m: int
    slot: Ints = sized("m")
    """Each one's index among the sensor's fields."""
    z: Floats = sized("m")
    r: Floats = sized("m")
    """z − h(x)."""
    H: Floats = sized("m n")
    R: Floats = sized("m m")


class Update(Structure):
    """How a reading fits a belief, and what it would make of it."""

    innovation: Floats = sized("m")
    whitened: Floats = sized("m")
    variances: Floats = sized("m")
    """Their product is det S."""
    nis: float
    surprise: float
    """The largest ratio of a field's predicted variance to its noise."""
    absorbed: int
    """How many fields went into determining unknown states."""
    x: Floats = sized("n")
    P: Floats = sized("n n")
    D: Floats = sized("n n")
    gains: Floats = sized("m n")
    """Of the decorrelated fields, each after those before it."""
    # Scratch.
    sources: Ints = sized("m")
    sizes: Floats = sized("m")
    rates: Floats = sized("flow")
    shift: Floats = sized("n")
    Ph: Floats = sized("n")
    Dh: Floats = sized("n")


class Motion(Structure):
    """What a prediction leaves besides the belief, and its scratch."""

    model: Model
    n: int
    F: Floats = sized("n n")
    cross: Floats = sized("n n")
    """For smoothing: the covariance of the state before with the state after."""
    spent: int
    """Counts the steps of all predictions, for callers that keep to a budget."""
    dynamics: Floats = sized("flow")
    """f, A = ∂f/∂x and Q, as `linearise` left them."""
    # Scratch.
    term: Floats = sized("n n")
    product: Floats = sized("n n")
    spare_x: Floats = sized("n")
    spare_P: Floats = sized("n n")
    shift: Floats = sized("n")
    next_shift: Floats = sized("n")
    flow: Floats = sized("flow")
    trial: Floats = sized("flow")
    slopes: Floats = sized("7 flow")


@small_kernel
def shifted(belief: Belief, x: Floats, shift: Floats, out: Floats) -> None:
    """out = x + shift, for a state of this belief's kind. `out` may be either of them."""
    combine(shift, x, 1.0, out, belief.periods, belief.rotations, belief.n)


@small_kernel
def difference(belief: Belief, to: Floats, start: Floats, out: Floats) -> None:
    """The shortest shift from one state to another."""
    combine(to, start, -1.0, out, belief.periods, belief.rotations, belief.n)


@small_kernel
def evaluate(model: Model, part: int, x: Floats, values: Floats, out: Floats) -> None:
    """One part of the compiled model, under the held inputs. `values` are a reading's, if the part needs
    any."""
    invoke(model.function, part, x, model.u, values, model.constants, out)
