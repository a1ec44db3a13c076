"""The iterated EKF: Gauss–Newton steps towards the most probable state."""

from kalmq.estimators.groups import Belief, Reading, Update, difference
from kalmq.estimators.interface import Algorithm
from kalmq.estimators.kalman import correct, correct_about
from kalmq.estimators.observation import USABLE
from kalmq.estimators.workspace import Workspace
from kalmq.kernels.algebra import copy
from kalmq.kernels.maths import square
from kalmq.kernels.native import Floats, Structure, kernel, sized

_CONVERGED = 1e-6
"""It stops at a step of this many standard deviations."""


class Steps(Structure):
    count: int
    point: Floats = sized("n")
    innovation: Floats = sized("m")


def extended(space: Workspace) -> Algorithm:
    count = space.spec.config.iterations
    return Algorithm(Steps(space.sizes, count=count), {"score": _score} if count > 1 else {})


@kernel
def _score(s: Steps, belief: Belief, reading: Reading, update: Update) -> int:
    """Linearise again where the update lands. The innovation that is reported stays the first."""
    n, status = belief.n, correct(belief, reading, update)
    copy(update.innovation, s.innovation, reading.m)
    if status != USABLE or not reading.sensor.curved:
        return status
    for _ in range(s.count - 1):
        copy(update.x, s.point, n)
        if correct_about(belief, reading, update, s.point) != USABLE:
            # It landed where the sensor's expression has no value, so the plain update must do.
            status = correct_about(belief, reading, update, belief.x)
            break
        settled = True
        difference(belief, update.x, s.point, s.point)
        for i in range(n):
            settled &= square(s.point[i]) <= square(_CONVERGED) * update.P[i * n + i]
        if settled:
            break
    copy(s.innovation, update.innovation, reading.m)
    return status
