"""A filter as plain matrices: its equations linearised at one point, and its sensors' rates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kalmq.tools.analyze.riccati import Matrix, RiccatiMap


@dataclass(frozen=True, slots=True)
class View:
    """What one reading says: z = H x + v."""

    H: Matrix
    R: Matrix
    cross: Matrix
    """The covariance of the next step's process noise with v, shape (states, fields)."""

    def field(self, index: int) -> "View":
        return View(self.H[[index]], self.R[np.ix_([index], [index])], self.cross[:, [index]])


@dataclass(frozen=True, slots=True)
class LinearSensor:
    name: str
    fields: tuple[str, ...]
    interval: float
    views: tuple[View, ...]
    """Readings take these in turn: one per row of a table, or per given `msg.` value."""

    @property
    def constant(self) -> bool:
        """Every reading measures the same quantities, so together they are one time series."""
        return all(np.allclose(view.H, self.views[0].H, rtol=1e-9, atol=0) for view in self.views)

    @property
    def typical(self) -> View:
        """The first view, with the mean noise of all."""
        return View(self.views[0].H, np.mean([view.R for view in self.views], axis=0), self.views[0].cross)


@dataclass(frozen=True, slots=True)
class LinearModel:
    states: tuple[str, ...]
    """All of the model's, hidden ones too."""
    names: tuple[str, ...]
    """What is published: the other states, then outputs."""
    transition: Callable[[float], tuple[Matrix, Matrix]]
    """F and Q over so many seconds, which are a whole number of steps if the model has them."""
    step: float | None
    prior: Matrix
    """Infinite on the diagonal where the state starts from the first readings."""
    published: Matrix
    """The Jacobian of `names` by the states."""
    sensors: tuple[LinearSensor, ...]
    forgetting: float = 1.0
    """The covariance is divided by this before each reading."""

    def carried_cross(self, view: View, dt: float) -> Matrix:
        """The covariance of the process noise over dt with the noise of a reading at its start."""
        if self.step is None or dt < self.step / 2:
            return np.zeros_like(view.cross)
        return np.asarray(self.transition(dt - self.step)[0] @ view.cross)

    def riccati(self, view: View, dt: float, following: float = 1.0) -> RiccatiMap:
        """A reading, and then dt up to the `following` readings, before each of which it forgets."""
        step = RiccatiMap.of(*self.transition(dt), view.H, view.R, self.carried_cross(view, dt))
        growth = min(self.forgetting**-0.5, 1e6 ** (1 / following)) ** following
        return RiccatiMap(step.F * growth, step.G, step.Q * growth**2)


def stack(views: Sequence[View]) -> View:
    """Readings of one instant as one."""
    H = np.vstack([view.H for view in views])
    R = np.zeros((len(H), len(H)))
    start = 0
    for view in views:
        end = start + len(view.H)
        R[start:end, start:end] = view.R
        start = end
    return View(H, R, np.hstack([view.cross for view in views]))
