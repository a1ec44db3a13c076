"""Which states no reading can determine.

The test follows the model along an arbitrary path with changing inputs, and asks which changes of the
starting state leave every reading as it was. So it passes a heading that only motion reveals, and a gain
that needs a changing `msg.` value, both of which the rank test at a single point would fail.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from kalmq.config.errors import Location
from kalmq.estimators.system import System
from kalmq.models.spec import FilterSpec
from kalmq.tools.analyze.point import fields_of, generic_point, generic_rows, plain
from kalmq.tools.analyze.riccati import Matrix

_PATHS = 3
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True, slots=True)
class Unobservable:
    """States that hide each other, or a single one that affects no reading."""

    states: tuple[str, ...]

    @property
    def message(self) -> str:
        if len(self.states) == 1:
            return (
                f'no sensor observes the state "{self.states[0]}", so readings never correct it. '
                "Add a sensor that depends on it, or remove it."
            )
        return (
            f"the sensors cannot tell the states {', '.join(self.states)} apart: some joint change of them "
            "leaves every reading the same, and only `initial` and the model decide it. "
            "Add a sensor that depends on one of them alone, or remove one."
        )


def observability_warnings(spec: FilterSpec) -> list[tuple[Location, str]]:
    """For `kalmq check`: where and what."""
    at = ("filters", spec.name, "model", "states")
    return [((*at, group.states[0]), group.message) for group in unobservable(spec)]


def unobservable(spec: FilterSpec, sensors: Collection[str] | None = None) -> list[Unobservable]:
    """With the named sensors, or with all. Empty too if the equations are not finite on any path tried."""
    system = System(plain(spec))
    used = [
        index
        for index, sensor in enumerate(spec.sensors)
        if fields_of(spec, index) and (sensors is None or sensor.name in sensors)
    ]
    with np.errstate(all="ignore"):
        paths = [_sensitivities(spec, system, used, np.random.default_rng(seed)) for seed in range(_PATHS)]
    # A path can only understate what is observable.
    hidden = [_null_projector(rows) for rows in paths if rows is not None]
    if not hidden:
        return []
    linked = np.abs(min(hidden, key=np.trace)) > 1e-6
    states = list(spec.config.model.states)
    for _ in states:
        linked = linked @ linked
    groups = dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in linked if row.any())
    return [Unobservable(tuple(states[index] for index in group)) for group in groups]


def _sensitivities(
    spec: FilterSpec, system: System, used: list[int], random: np.random.Generator
) -> Matrix | None:
    """The Jacobian of the readings along one path by the state at its start."""
    point = generic_point(spec, system, random)
    x, u, n = point.x, point.u, len(point.x)
    _, A, _ = system.dynamics(x, u)
    if not np.isfinite(A).all():
        return None
    transition, rows = np.eye(n), [np.zeros((1, n))]
    for dt in _steps(A, system.step):
        for index in used:
            for row in generic_rows(spec.sensors[index], random):
                H = system.measure(index, x, u, row).H
                rows.append(H[np.isfinite(H).all(axis=1)] @ transition)
        x, _, F = system.predict(x, np.zeros((n, n)), u, dt)
        transition = F @ transition
        if not (np.isfinite(x).all() and np.abs(transition).max() < 1e12):
            break
        u = random.uniform(0.5, 1.5, len(u))
    # Too few rows mean that the equations were not finite there, and say nothing about the sensors.
    return np.vstack(rows) if sum(map(len, rows)) > n or not used else None


def _steps(A: Matrix, step: float | None) -> list[float]:
    """From the fastest of the model's time scales to the slowest, so that each mode has time to show."""
    count = 2 * len(A) + 2
    if step is not None:
        return [step] * count
    rates = np.abs(np.linalg.eigvals(A))
    rates = rates[rates > max(1e-9, 1e-9 * rates.max())]
    scales = np.append(1 / rates, 1.0)
    return [float(dt) for dt in np.geomspace(0.2 * scales.min(), 0.7 * scales.max(), count)]


def _null_projector(rows: Matrix) -> Matrix:
    """Rows and columns are scaled first, so that the units of fields and states do not decide the rank."""
    rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    rows = np.where(np.abs(rows) < 1e-14, 0.0, rows)
    rows = rows / np.maximum(np.linalg.norm(rows, axis=0), 1e-300)
    padded = np.vstack([rows, np.zeros((rows.shape[1],) * 2)])
    _, singular, directions = np.linalg.svd(padded, full_matrices=False)
    null = directions[singular <= _RANK_TOLERANCE * singular[0]]
    return np.asarray(null.T @ null, np.float64)
