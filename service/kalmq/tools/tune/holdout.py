"""The end of each device's readings, which the fit never sees, and how a filter does on it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kalmq.diagnostics.evidence import LAGS
from kalmq.engine.batch import Outcome, Readings
from kalmq.tools.fields import device_index
from kalmq.tools.tune.likelihood import Array, Trial, score
from kalmq.tools.tune.passes import Pass
from kalmq.tools.tune.problem import rank
from kalmq.tools.tune.truth import Truth

HELD_OUT = 0.2

_MOST_COMPARED = 25_000
_BLOCKS = 10
_LEAST_GAIN = 3.0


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
class TruthScore:
    """Over all estimates that have a reference, held out or not."""

    states: list[str]
    """Those that the reference has a column for."""
    count: int
    error: float
    std: float
    """Both are root mean squares."""
    coverage: float
    """The share of them whose 95% region holds the reference."""


@dataclass(frozen=True, slots=True)
class Score:
    log_likelihood: float | None
    """Per reading."""
    fields: list[FieldScore]
    truth: TruthScore | None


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


def gains(trial: Trial, other: Trial, held: NDArray[np.bool_]) -> Array:
    """The rise in log-likelihood at each held-out reading that both scored."""
    return np.asarray((other.cost - trial.cost)[held & trial.scored & other.scored])


def clear_gain(trial: Trial | None, other: Trial | None, held: NDArray[np.bool_], least: float) -> bool:
    """Whether a trial predicts the held-out readings better by more than luck, judged in blocks of them.

    It must also gain `least` for each reading.
    """
    if trial is None or other is None or trial.gain_over(other) == -np.inf:
        return False
    blocks = np.array([block.sum() for block in np.array_split(gains(trial, other, held), _BLOCKS)])
    return bool(blocks.sum() > max(_LEAST_GAIN, least * held.sum(), np.sqrt(_BLOCKS) * blocks.std()))


def against_truth(run: Pass, truth: Truth) -> TruthScore | None:
    errors = truth.errors(run.spec, run.estimates)
    if not len(errors.row):
        return None
    from scipy.special import chdtri

    inside = (errors.whitened()[0] ** 2).sum(axis=1) <= chdtri(errors.error.shape[1], 0.05)
    error, variance = (errors.error**2).sum(axis=1), np.trace(errors.covariance, axis1=1, axis2=2)
    states = [name for name in truth.names if name in run.spec.states]
    return TruthScore(
        states, len(error), *map(float, (np.sqrt(error.mean()), np.sqrt(variance.mean()), inside.mean()))
    )


def assess(run: Pass, truth: Truth | None) -> Score:
    """Score the held-out readings of a pass."""
    spec, readings, details, held = run.spec, run.readings, run.details, held_out(run.readings)
    _, device = device_index(readings)
    fields = []
    for index, sensor in enumerate(spec.sensors):
        for column, name in enumerate(sensor.measured):
            rows = held & (readings.sensor == index) & np.isfinite(details.normalised[:, column])
            if not rows.any():
                continue
            gated = run.outcome[rows] == Outcome.GATED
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
    log_likelihood = -float(trial.cost[trial.scored].mean()) if trial.scored.any() else None
    return Score(log_likelihood, fields, against_truth(run, truth) if truth else None)


def _strongest_correlation(values: Array, device: NDArray[np.intp]) -> float | None:
    """Beyond lag 1 too: a sensor that takes anchors in turn repeats its error only after a round."""
    if len(values) < 3 * LAGS or not values.any():
        return None
    sums = [values[lag:] @ (values[:-lag] * (device[lag:] == device[:-lag])) for lag in range(1, LAGS + 1)]
    return float(max(sums, key=abs) / (values @ values))
