"""The end of each device's readings, which the fit never sees, and how a filter does on it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kalmq.config.service import LimitsConfig
from kalmq.diagnostics.evidence import LAGS
from kalmq.engine.batch import Outcome, Readings
from kalmq.engine.engine import Engine
from kalmq.models.spec import FilterSpec
from kalmq.tools.fields import device_index
from kalmq.tools.tune.likelihood import Array, score
from kalmq.tools.tune.problem import rank

HELD_OUT = 0.2

_MOST_COMPARED = 25_000


@dataclass(frozen=True, slots=True)
class FieldScore:
    sensor: str
    field: str
    count: int
    error: float
    """The median size of the reading minus its prediction."""
    nis_mean: float | None
    """The field's mean squared normalised innovation, over readings that passed the gate."""
    gated: float
    """The share of readings that the gate rejected."""
    autocorrelation: float | None
    """The strongest of the first `LAGS` lags."""


@dataclass(frozen=True, slots=True)
class Score:
    log_likelihood: float | None
    """Per reading."""
    fields: list[FieldScore]


def held_out(readings: Readings) -> NDArray[np.bool_]:
    """For readings that come device by device, in time order."""
    _, device = device_index(readings)
    return np.asarray(rank(device) >= (1 - HELD_OUT) * np.bincount(device)[device])


def for_comparison(readings: Readings) -> Readings:
    """Whole devices from all over a large recording. Values that are far off make a filter slow."""
    _, device = device_index(readings)
    counts = np.bincount(device)
    order = np.random.default_rng(0).permutation(len(counts))
    chosen = order[np.cumsum(counts[order]) - counts[order] < _MOST_COMPARED]
    return readings.take(np.flatnonzero(np.isin(device, chosen)))


def assess(spec: FilterSpec, limits: LimitsConfig, readings: Readings) -> Score:
    """Filter all the readings, and score the held-out ones."""
    held = held_out(readings)
    result = Engine(spec, limits, details=True).process(readings)
    details = result.details
    assert details is not None
    _, device = device_index(readings)
    fields = []
    for index, sensor in enumerate(spec.sensors):
        for column, name in enumerate(sensor.measured):
            rows = held & (readings.sensor == index) & np.isfinite(details.normalised[:, column])
            if not rows.any():
                continue
            gated = result.outcome[rows] == Outcome.GATED
            kept = details.normalised[rows, column][~gated]
            fields.append(
                FieldScore(
                    sensor=sensor.name,
                    field=name,
                    count=len(gated),
                    error=float(np.median(np.abs(details.innovation[rows, column]))),
                    nis_mean=float((kept**2).mean()) if len(kept) else None,
                    gated=float(gated.mean()),
                    autocorrelation=_strongest_correlation(kept, device[rows][~gated]),
                )
            )
    trial = score(np.zeros(0), [(details.normalised[held], details.log_determinant[held])])
    return Score(-float(trial.cost[trial.scored].mean()) if trial.scored.any() else None, fields)


def _strongest_correlation(values: Array, device: NDArray[np.intp]) -> float | None:
    """Beyond lag 1 too: a sensor that takes anchors in turn repeats its error only after a round."""
    if len(values) < 3 * LAGS or not values.any():
        return None
    sums = [values[lag:] @ (values[:-lag] * (device[lag:] == device[:-lag])) for lag in range(1, LAGS + 1)]
    return float(max(sums, key=abs) / (values @ values))
