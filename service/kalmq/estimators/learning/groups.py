"""What the learner keeps. Sizes: p learnt values, the process noises first."""

import math

from kalmq.estimators.groups import Model, Motion
from kalmq.kernels.native import Floats, Ints, Small, Structure, Tiny, sized


class Habit(Structure):
    """What one measuring field has done so far. It is part of the checkpoint."""

    last: float = math.nan
    typical: float
    """The usual square of an innovation."""
    variance: float
    """Of its last reading's noise."""
    surprise: float
    """The last innovation, if it was too large for the gate."""
    lean: float
    """The sum of the normalised innovations in a row that were well off to one side."""
    largest: float
    """The square of the largest recent surprise that lasted."""
    lasted: Small
    """With the next: a fading count of surprises, in thousandths."""
    passed: Small
    readings: Tiny
    changes: Tiny
    repeats: Tiny
    followed: Tiny
    """The estimate jumped to the surprise."""


class Learner(Structure):
    model: Model
    motion: Motion
    count: int
    noises: int
    first: int
    """Where the values lie among the model's inputs."""
    reach: Ints
    """For each value, the states that it can affect."""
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
