"""What the learner keeps. Sizes: p learnt values, the process noises first."""

import math

from kalmq.estimators.groups import Model, Motion
from kalmq.kernels.native import Floats, Ints, Structure, Tiny, sized


class Habit(Structure):
    """What one measuring field has done so far. It is part of the checkpoint."""

    last: float = math.nan
    typical: float
    """The usual square of an innovation."""
    variance: float
    """Of its last reading's noise."""
    lean: float
    """Its last innovation in standard deviations."""
    step: float
    """The smallest change so far, which is taken for its last digit, or 0."""
    readings: Tiny
    changes: Tiny
    """Those that have set the scale."""
    repeats: Tiny
    """How often in a row it has had its last value again."""
    tiny: Tiny
    """The changes in a row that were tiny beside the usual innovation."""


class Lesson(Structure):
    """What the engine says of the reading at hand."""

    sensor: int
    levels: int
    """The states that it measures, apart from biases."""
    alone: int
    """No other sensor vouches for the estimate."""
    most: float
    """A field with a larger NIS teaches nothing."""


class Learner(Structure):
    model: Model
    motion: Motion
    count: int
    noises: int
    first: int
    """Where the values lie among the model's inputs."""
    reach: Ints
    """For each value, the states that it can affect."""
    moves: Ints
    """For each process noise, the states that it is the noise of."""
    starts: Ints
    """Where its slopes lie in `slopes`."""
    slots: Ints
    """For each sensor and field, its learnt std, or -1."""
    sensors: int
    fields: int

    # In the checkpoint.
    doubt: Floats
    """The lower triangle of the covariance of the logarithms of the variances."""
    guesses: Floats
    """For each process noise, how often it was set from a first change."""
    slopes: Floats
    """By the logarithm of each variance: ∂x and the lower triangle of ∂P, over the states in its reach."""

    # Of the reading at hand.
    added: Floats = sized("p n n")
    """What each process noise added to P since the last reading."""
    noise: Floats = sized("m")
    """The learnt part of R."""
    least: Floats = sized("m")
    """The least that it can be."""
    spread: Floats = sized("m")
    """The diagonal of S."""
    by_spread: Floats = sized("m p")
    by_mean: Floats = sized("m p")
    gains: Floats = sized("m n")
    misses: Floats = sized("m")
    # Scratch.
    change: Floats = sized("p")
    gain: Floats = sized("p")
    dx: Floats = sized("n")
    dP: Floats = sized("n n")
    x: Floats = sized("n")
    P: Floats = sized("n n")
    vector: Floats = sized("n")
