"""All that the engine knows of an estimator.

An estimator is the extended Kalman filter, but for the operations that it replaces. Each of those is a
kernel that takes the estimator's own structure first, and returns what `observe` does, or `PASS`:

    start(belief)                    set its own state from x and P: at first, and after a recovery
    predict(belief, elapsed)         to the next reading
    forecast(belief, elapsed)        the same, for an estimate that is only published
    smooth(belief, elapsed)          the same for a backward pass, and fill in `Motion.cross`
    score(belief, reading, update)   after `observe`: fill in how the reading fits, and change no belief
    update(belief, reading, update)  take in a reading that passed the gate
    summarise(belief)                set x and P from its own state, after `predict` and `update`

One that has `start` is left out until then. Start-up and recovery always use the Kalman filter.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from kalmq.estimators.budget import carry_budget, charge_budget
from kalmq.estimators.groups import Belief, Motion, Reading, Update
from kalmq.estimators.kalman import accept, correct
from kalmq.estimators.motion.prediction import FULL_EFFORT, cross_along_tangent, predict
from kalmq.estimators.observation import USABLE
from kalmq.kernels.algebra import copy
from kalmq.kernels.calling import entry_point
from kalmq.kernels.native import Structure, invoke, kernel, small_kernel

PASS = -1
"""Leave this one to the Kalman filter."""


class Estimator(Structure):
    """Each operation is an entry point, or 0 if the Kalman filter's serves."""

    own: Structure
    motion: Motion
    start: int
    predict: int
    forecast: int
    smooth: int
    score: int
    update: int
    summarise: int
    spreads_angles: int


@dataclass(frozen=True)
class Algorithm:
    own: Structure = field(default_factory=Structure)
    """Its settings and scratch."""
    operations: dict[str, Callable[..., int]] = field(default_factory=dict)
    state: dict[str, list[int]] = field(default_factory=dict)
    """The shapes of the arrays in `Belief.own`, which is part of every checkpoint and begins as zeros."""
    spreads_angles: bool = False
    """It can follow an angle that is too uncertain to linearise about."""

    def link(self, motion: Motion) -> Estimator:
        announcement = "Compiling a part of the estimator; later starts reuse it."
        entries = {name: entry_point(entry, announcement) for name, entry in self.operations.items()}
        return Estimator(own=self.own, motion=motion, spreads_angles=self.spreads_angles, **entries)


@small_kernel
def _replaces(e: Estimator, operation: int, belief: Belief) -> bool:
    """Whether the estimator has this operation, and is in charge yet."""
    return operation != 0 and (belief.started != 0 or e.start == 0)


@small_kernel
def start(e: Estimator, belief: Belief) -> None:
    invoke(e.start, e.own, belief)


@small_kernel
def _summarise(e: Estimator, belief: Belief) -> None:
    if e.summarise:
        invoke(e.summarise, e.own, belief)


@kernel
def _carry_budget(e: Estimator, belief: Belief, elapsed: float) -> None:
    """Along the tangent, for an estimator that has no transition matrix of its own."""
    motion = e.motion
    copy(belief.x, motion.spare_x, belief.n)
    copy(belief.P, motion.spare_P, belief.n * belief.n)
    predict(motion, motion.spare_x, motion.spare_P, elapsed, True, FULL_EFFORT)
    carry_budget(belief, motion.F, motion.spare_x)


@small_kernel
def _predict(e: Estimator, operation: int, belief: Belief, elapsed: float, track: bool) -> bool:
    """By this operation of the estimator, and then true, or else by the Kalman filter.

    With `track`, the Kalman filter leaves its transition matrix in `Motion.F`.
    """
    replaced, motion = _replaces(e, operation, belief), e.motion
    if replaced and belief.sources:
        _carry_budget(e, belief, elapsed)
    if replaced and invoke(operation, e.own, belief, elapsed) != PASS:
        return True
    carries = belief.sources != 0 and not replaced
    predict(motion, belief.x, belief.P, elapsed, track or carries, FULL_EFFORT)
    if carries:
        carry_budget(belief, motion.F, motion.spare_x)
    return False


@small_kernel
def advance(e: Estimator, belief: Belief, elapsed: float) -> None:
    if _predict(e, e.predict, belief, elapsed, False):
        _summarise(e, belief)


@small_kernel
def forecast(e: Estimator, belief: Belief, elapsed: float) -> None:
    _predict(e, e.forecast, belief, elapsed, False)


@kernel
def smooth(e: Estimator, belief: Belief, before: Belief, elapsed: float) -> None:
    """Predict for a backward pass, and fill in `Motion.cross`. `before` is a copy of the belief."""
    if not _predict(e, e.smooth, belief, elapsed, True):
        cross_along_tangent(e.motion, before.P)


@small_kernel
def score(e: Estimator, belief: Belief, reading: Reading, update: Update) -> int:
    """After `observe`: propose an update. Returns what `observe` does."""
    status = invoke(e.score, e.own, belief, reading, update) if _replaces(e, e.score, belief) else PASS
    return correct(belief, reading, update) if status == PASS else status


@small_kernel
def take_in(e: Estimator, belief: Belief, reading: Reading, update: Update) -> None:
    """Carry out the update that `score` proposed."""
    # An estimator with a state of its own has no gain, so the Kalman filter's stands in.
    if belief.sources and (not belief.started or correct(belief, reading, update) == USABLE):
        charge_budget(belief, reading, update)
    if _replaces(e, e.update, belief) and invoke(e.update, e.own, belief, reading, update) != PASS:
        _summarise(e, belief)
    else:
        accept(belief, update)
