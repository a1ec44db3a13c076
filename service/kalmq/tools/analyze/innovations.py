"""The innovations model of evenly spaced readings, with its spectral factor."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr

from kalmq.tools.analyze.linear import LinearModel, View
from kalmq.tools.analyze.riccati import Matrix, RiccatiMap, powers, symmetric, wide_prior

Complex = NDArray[np.complex128]


@dataclass(frozen=True, slots=True)
class InnovationsModel:
    """x[k+1] = F x[k] + K e[k] and z[k] = H x[k] + e[k], where e is white with covariance S."""

    interval: float
    states: tuple[str, ...]
    """The coordinates of x: only what these readings can observe."""
    F: Matrix
    K: Matrix
    H: Matrix
    S: Matrix

    def factor(self, hertz: Matrix) -> Complex:
        """W(z) = I + H (zI − F)⁻¹ K, the minimum-phase factor of the spectrum W S Wᴴ."""
        return np.eye(len(self.S)) + self.H @ resolvent(self.F, hertz * self.interval) @ self.K

    def spectrum(self, hertz: Matrix) -> Complex:
        """The one-sided spectral density matrix, in the readings' units² per Hz."""
        W = self.factor(hertz)
        return np.asarray(2 * self.interval * W @ self.S @ W.conj().swapaxes(1, 2))

    def polynomials(self) -> tuple[Matrix, Matrix]:
        """For one field, W = c / a as the coefficients (c, a) of 1, z⁻¹, z⁻², …"""
        if not len(self.F):
            return np.ones(1), np.ones(1)
        return np.real(np.poly(self.F - self.K @ self.H)), np.real(np.poly(self.F))


def resolvent(F: Matrix, cycles_per_sample: Matrix) -> Complex:
    """(zI − F)⁻¹ on the unit circle."""
    z = np.exp(2j * np.pi * cycles_per_sample)
    return np.asarray(np.linalg.inv(z[:, None, None] * np.eye(len(F)) - F), np.complex128)


def innovations_model(model: LinearModel, view: View, interval: float) -> InnovationsModel:
    """The model of one reading every `interval`, with no other sensor."""
    if model.step is not None:
        interval = max(round(interval / model.step), 1) * model.step
    F, Q = model.transition(interval)
    basis, states = _observable_part(F, view.H, model.states)
    H, cross = view.H @ basis, basis.T @ model.carried_cross(view, interval)
    F, Q = basis.T @ F @ basis, basis.T @ Q @ basis
    if not states:
        return InnovationsModel(interval, (), F, cross, H, view.R)

    doubled = powers(RiccatiMap.of(F, Q, H, view.R, cross))
    P = doubled[-1](np.diag(wide_prior(doubled)))
    S = symmetric(H @ P @ H.T + view.R)
    K = np.linalg.solve(S, (F @ P @ H.T + cross).T).T
    return InnovationsModel(interval, states, F, np.asarray(K, np.float64), H, S)


def _observable_part(F: Matrix, H: Matrix, names: tuple[str, ...]) -> tuple[Matrix, tuple[str, ...]]:
    """Orthonormal columns that span what H can observe: single states where possible, else their blends."""
    n = len(F)
    change = F - np.eye(n)
    found: list[Matrix] = []
    waiting = [(row, float(np.linalg.norm(row))) for row in H]
    while waiting and len(found) < n:
        row, size = waiting.pop(0)
        for other in found * 2:
            row = row - (row @ other) * other
        if np.linalg.norm(row) > 1e-11 * size:
            found.append(row / np.linalg.norm(row))
            waiting.append((found[-1] @ change, float(np.linalg.norm(np.abs(found[-1]) @ np.abs(F)))))
    if not found:
        return np.zeros((n, 0)), ()

    projector = np.array(found).T @ np.array(found)
    columns, _, pivots = qr(projector, pivoting=True)
    basis = columns[:, np.argsort(pivots[: len(found)])]
    basis = basis * np.sign(basis[np.abs(basis).argmax(axis=0), np.arange(len(found))])
    basis[np.abs(basis) < 1e-13] = 0
    return basis, tuple(_blend(column, names) for column in basis.T)


def _blend(weights: Matrix, names: tuple[str, ...]) -> str:
    parts = np.flatnonzero(np.abs(weights) > 1e-9)
    if len(parts) == 1:
        return names[int(parts[0])]
    return " + ".join(f"{weights[part]:.3g} {names[part]}" for part in parts).replace("+ -", "- ")
