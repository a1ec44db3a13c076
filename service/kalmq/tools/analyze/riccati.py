"""The Riccati recursion as maps that compose, so that 2ᵏ cycles cost k steps.

Doubling needs neither detectability nor stabilisability, which the usual solvers do. Users' models often
have neither: a constant has no process noise, and an unobservable state is what they need to hear about.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]

_DOUBLINGS = 40
_GROWTH = 1e12


@dataclass(frozen=True, slots=True)
class RiccatiMap:
    """P ↦ F (P⁻¹ + G)⁻¹ Fᵀ + Q: an update with the information G = Hᵀ R⁻¹ H, then a prediction."""

    F: Matrix
    G: Matrix
    Q: Matrix

    @classmethod
    def of(cls, F: Matrix, Q: Matrix, H: Matrix, R: Matrix, cross: Matrix) -> Self:
        """With a covariance `cross` between the two noises, what the reading tells of Q moves into F."""
        weighted = np.linalg.solve(R, H)
        unexplained = symmetric(Q - cross @ np.linalg.solve(R, cross.T))
        return cls(F - cross @ weighted, symmetric(H.T @ weighted), unexplained)

    def update(self, P: Matrix) -> Matrix:
        """The covariance after the update alone."""
        return symmetric(np.linalg.solve(np.eye(len(P)) + P @ self.G, P))

    def __call__(self, P: Matrix) -> Matrix:
        return symmetric(self.F @ self.update(P) @ self.F.T + self.Q)

    def then(self, later: Self) -> Self:
        """This map followed by another."""
        carried = np.linalg.solve(np.eye(len(self.F)) + self.Q @ later.G, self.F)
        return type(self)(later.F @ carried, symmetric(self.G + self.F.T @ later.G @ carried), later(self.Q))

    def closed_loop(self, P: Matrix) -> Matrix:
        """F (I − K H): how an error in the estimate carries over."""
        return np.asarray(np.linalg.solve(np.eye(len(P)) + self.G @ P, self.F.T).T, np.float64)


def symmetric(matrix: NDArray[np.floating]) -> Matrix:
    return np.asarray((matrix + matrix.T) / 2, np.float64)


def powers(cycle: RiccatiMap) -> list[RiccatiMap]:
    """The map applied 1, 2, 4, … times, for as long as that changes anything and rounding allows."""
    found = [cycle]
    for count in range(_DOUBLINGS):
        last = found[-1]
        with np.errstate(all="ignore"):
            try:
                doubled = last.then(last)
            except np.linalg.LinAlgError:
                break
            # A variance and an information that both grow without end would drown the identity beside them.
            product = np.abs(np.diag(doubled.Q) * np.diag(doubled.G)).max()
            size = max(np.abs(part).max() for part in (doubled.F, doubled.G, doubled.Q))
        if not size < 1e100 or (count > 12 and product > _GROWTH and product > 1.5 * _product(last)):
            break
        found.append(doubled)
        if np.abs(last.F).max() < 1e-30:
            break
    return found


def _product(step: RiccatiMap) -> float:
    return float(np.abs(np.diag(step.Q) * np.diag(step.G)).max())


def wide_prior(maps: list[RiccatiMap]) -> Matrix:
    """Per state, a variance that stands for knowing nothing: far above what the first readings leave."""
    wide = np.zeros(len(maps[0].F))
    for step in maps:
        information = np.diag(step.G)
        first = (wide == 0) & (information > 1e-200)
        wide[first] = 1e6 / information[first]
    return np.where(wide > 0, wide, 1e6)
