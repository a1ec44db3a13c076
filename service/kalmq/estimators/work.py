"""A model as kernels see it, and the buffers that they work in. Matrices are stored by rows."""

import ctypes

from kalmq.estimators.native import Floats, Ints, call_model, small_kernel, structure, viewer

EKF, UKF, PARTICLE = range(3)
DYNAMICS, OUTPUTS, FIRST_SENSOR = range(3)
"""Parts of a compiled model; see `kalmq.models.symbolic`."""


@structure
class Field(ctypes.Structure):
    own: int
    """The columns that make up its value."""
    needs: int
    """The columns that `measures` reads."""
    group: int
    """The fields that it is used together with, itself included."""
    input: int
    direct: int
    """The states in `measures`."""
    reveals: int
    """Those, and the states that drive them."""
    curved: int
    """`measures` is not linear."""
    density: int
    period: float
    std_default: float
    std_min: float
    std_max: float
    student_t: float


@structure
class Sensor(ctypes.Structure):
    part: int
    measuring: int
    count: int
    """Of all its fields. The measuring ones come first."""
    fields: int
    has_covariance: int
    direct: int
    curved: int
    noise_varies: int
    """The states that its noise depends on."""


@structure
class Work(ctypes.Structure):
    # The model.
    function: int
    n: int
    inputs: int
    outputs: int
    sensors: int
    linear: int
    acyclic: int
    discrete: int
    static: int
    links: Ints
    """Row and column of each entry of ∂f/∂x that is not always zero."""
    link_count: int
    periods: Floats
    """Of the states, then of the outputs."""
    forgetting: float
    gate: Floats
    """The largest acceptable NIS, by degrees of freedom."""
    estimator: int
    iterations: int
    alpha: float
    beta: float
    kappa: float
    particles: int

    # The device at hand.
    constants: Floats
    u: Floats
    x: Floats
    P: Floats
    D: Floats
    """While `unknown` > 0 the covariance is P + κ D, with κ infinite."""
    unknown: int

    # The reading at hand.
    sensor: int
    values: Floats
    used: int
    """The fields that count."""
    gap: float
    """Seconds since the sensor's previous reading."""
    variance_scale: float

    # What `observe` makes of it, over the m measuring fields in use.
    m: int
    slot: Ints
    """Each one's index among the sensor's fields."""
    z: Floats
    r: Floats
    H: Floats
    R: Floats

    # What an update proposes.
    x_new: Floats
    P_new: Floats
    D_new: Floats
    absorbed: int
    """How many fields went into determining unknown states."""
    innovation: Floats
    whitened: Floats
    variances: Floats
    """Their product is det S."""
    nis: float
    surprise: float
    """The largest ratio of a field's predicted variance to its noise."""
    unit: float
    """The largest variance that an absorbed field left, as a multiple of D."""

    # What a prediction leaves.
    F: Floats
    cross: Floats
    """The covariance of the state before with the state after."""

    spent: int
    """Counts the steps of all predictions, for callers that keep to a budget."""

    # Scratch. Each module keeps to its own.
    dynamics: Floats
    evaluated: Floats
    for_linear: Floats
    for_integration: Floats
    for_update: Floats
    for_points: Floats
    for_smoother: Floats
    random: int


work_at = viewer(Work)
sensor_at = viewer(Sensor)
field_at = viewer(Field)
_SENSOR_BYTES = ctypes.sizeof(Sensor)
_FIELD_BYTES = ctypes.sizeof(Field)


@small_kernel
def sensor_of(w: Work, index: int) -> Sensor:
    return sensor_at(w.sensors + index * _SENSOR_BYTES)


@small_kernel
def field_of(sensor: Sensor, index: int) -> Field:
    return field_at(sensor.fields + index * _FIELD_BYTES)


@small_kernel
def evaluate(w: Work, part: int, x: Floats, out: Floats) -> None:
    call_model(w.function, part, x, w.u, w.values, w.constants, out)
