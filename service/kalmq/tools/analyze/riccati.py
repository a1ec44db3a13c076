"""The Riccati recursion as maps that compose, so that 2ᵏ cycles cost k steps.

Doubling needs neither detectability nor stabilisability, which the usual solvers do. Users' models often
have neither: a constant has no process noise, and an unobservable state is what they need to hear about.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

Matrix = NDArray[np.float64]

_DOUBLINGS = 40
_GROWTH = 1e12


@dataclass(frozen=True, slots=True)
class RiccatiMap:
    """P ↦ F (P⁻¹ + G)⁻¹ Fᵀ + Q: an update with the information G = Hᵀ R⁻¹ H, then a prediction."""

    F: Matrix
    G: Matrix
    Q: Matrix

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


def discretise(A: Matrix, Q: Matrix, dt: float) -> tuple[Matrix, Matrix]:
    """F and Q over dt. Van Loan's exponential overflows on a long step, so a short one is doubled."""
    n = len(A)
    halvings = max(0, int(np.ceil(np.log2(max(np.abs(np.linalg.eigvals(A)).max() * dt, 1e-300)))))
    scale = max(np.abs(Q).max(), 1e-300)
    block = expm(np.block([[-A, Q / scale], [np.zeros((n, n)), A.T]]) * (dt / 2**halvings))
    F = block[n:, n:].T
    return repeat(F, symmetric(F @ block[:n, n:]) * scale, 2**halvings)


def repeat(F: Matrix, Q: Matrix, times: int) -> tuple[Matrix, Matrix]:
    """F and Q of several equal steps."""
    total_F, total_Q = np.eye(len(F)), np.zeros_like(Q)
    while times:
        if times & 1:
            total_F, total_Q = F @ total_F, F @ total_Q @ F.T + Q
        times >>= 1
        if times:
            F, Q = F @ F, F @ Q @ F.T + Q
    return total_F, total_Q
