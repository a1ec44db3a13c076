"""The model's operations for many cases in one call, for tools that work in NumPy."""

from kalmq.estimators.groups import Belief, Model, Motion, Reading, evaluate
from kalmq.estimators.motion.linear import advance_continuous, advance_discrete
from kalmq.estimators.motion.prediction import FULL_EFFORT, predict
from kalmq.estimators.observation import average_inputs, usable_std
from kalmq.kernels.algebra import apply, cholesky, copy, identity
from kalmq.kernels.native import Floats, Structure, kernel, row, small_kernel
from kalmq.kernels.rotations import combine


class Cases(Structure):
    """Each array has a row for each case. One that an operation does not use may be left out."""

    model: Model
    count: int
    x: Floats
    u: Floats
    constants: Floats
    constants_each: int
    values: Floats
    """A reading's columns."""
    values_each: int
    out: Floats
    out_each: int
    P: Floats
    F: Floats
    draws: Floats
    """Standard normal numbers, one for each state."""


@small_kernel
def _select(cases: Cases, index: int) -> Floats:
    """Give the model one case's inputs and constants, and return its state."""
    cases.model.u = row(cases.u, index, cases.model.inputs)
    cases.model.constants = row(cases.constants, index, cases.constants_each)
    return row(cases.x, index, cases.model.n)


@kernel
def evaluate_each(cases: Cases, part: int, sensor: int) -> None:
    """One part of the compiled model. If it is that of a `sensor`, each std becomes the one that is used."""
    for index in range(cases.count):
        x, out = _select(cases, index), row(cases.out, index, cases.out_each)
        evaluate(cases.model, part, x, row(cases.values, index, cases.values_each), out)
        if sensor >= 0:
            described = cases.model.sensors[sensor]
            stds = row(out, 2, described.measuring)
            for field in range(described.measuring):
                stds[field] = usable_std(described.fields[field], stds[field], described.has_covariance != 0)


@kernel
def average_each(cases: Cases, reading: Reading, belief: Belief) -> None:
    """Move the running averages among the inputs on by one reading, whose sensor and gap are set."""
    for index in range(cases.count):
        copy(_select(cases, index), belief.x, belief.n)
        reading.values = row(cases.values, index, cases.values_each)
        average_inputs(reading, belief)


@kernel
def predict_each(cases: Cases, motion: Motion, elapsed: float, drawing: bool) -> None:
    """Predict x and P, and set F. With `drawing`, x becomes a draw from that prediction instead of F."""
    n, model = motion.n, cases.model
    for index in range(cases.count):
        x, P = _select(cases, index), row(cases.P, index, n * n)
        predict(motion, x, P, elapsed, not drawing, FULL_EFFORT)
        if drawing:
            cholesky(P, motion.term, n)
            apply(motion.term, row(cases.draws, index, n), motion.shift, n)
            combine(motion.shift, x, 1.0, x, model.periods, model.rotations, n)
        else:
            copy(motion.F, row(cases.F, index, n * n), n * n)


@kernel
def follow_tangent(cases: Cases, motion: Motion, elapsed: float) -> None:
    """For one case: predict P and set F, under the model as linearised at x."""
    x = _select(cases, 0)
    identity(motion.F, motion.n)
    if not cases.model.discrete:
        advance_continuous(motion, x, cases.P, elapsed, True)
    elif elapsed > 0.0:
        advance_discrete(motion, x, cases.P, int(elapsed), True)
    copy(motion.F, cases.F, motion.n * motion.n)
