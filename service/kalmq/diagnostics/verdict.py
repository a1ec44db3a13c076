"""One verdict per sensor of each device, from the engine's evidence."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from kalmq.config.health import HealthConfig
from kalmq.diagnostics.condition import EPOCH_NS, SILENT_FLOOR_S, SILENT_INTERVALS
from kalmq.diagnostics.evidence import Evidence
from kalmq.diagnostics.verdict_symptoms import find_symptoms
from kalmq.models.spec import FilterSpec

WARM_UP = 30
"""Samples that the statistical verdicts wait for, unless the window is shorter."""

RELEASE = 0.6
"""A verdict is raised at strength 1, and held until the strength falls below this."""

_MOST_STRENGTH = 8.0


class Verdict(IntEnum):
    """The numbers are stored and exported, so they never change."""

    OK = 0
    WARMING_UP = 1
    OVERCONFIDENT = 2
    UNDERCONFIDENT = 3
    BIASED = 4
    CORRELATED = 5
    STUCK = 6
    SILENT = 7

    @property
    def label(self) -> str:
        """The public name."""
        return self.name.lower()


LABELS = tuple(verdict.label for verdict in Verdict)
"""Public names by number."""


@dataclass(frozen=True, slots=True)
class Verdicts:
    """Arrays of shape (devices, sensors), in the order of the evidence."""

    verdict: NDArray[np.uint8]
    heard: NDArray[np.bool_]
    """False for a sensor that the device has never sent. It is `warming_up`; leave it out of any output."""
    score: NDArray[np.float64]
    """Larger is less healthy: 0 to 1 for `ok` and `warming_up`, 1 for `silent`, more for other faults."""
    field: NDArray[np.intp]
    """The index, in the sensor's `measured`, of the field that shows the verdict most."""
    quiet: NDArray[np.float64]
    """Seconds since the sensor's last reading."""
    measures: NDArray[np.bool_]
    """Shape (sensors,). False for a sensor that only sets inputs."""

    @property
    def device_score(self) -> NDArray[np.float64]:
        """Per device, the score of its least healthy sensor."""
        return np.asarray(self.score.max(axis=1))

    @property
    def device_verdict(self) -> NDArray[np.uint8]:
        """Per device, its worst fault; else `ok` if any sensor that measures is; else `warming_up`."""
        worst = np.take_along_axis(self.verdict, self.score.argmax(axis=1)[:, None], axis=1)[:, 0]
        tested = self.verdict[:, self.measures] if self.measures.any() else self.verdict
        return np.where(self.device_score >= 1, worst, tested.min(axis=1))


def judge(
    evidence: Evidence,
    spec: FilterSpec,
    now_ns: int,
    previous: NDArray[np.uint8] | None = None,
    *,
    listening_since_ns: int = 0,
) -> Verdicts:
    """Live verdicts.

    `previous` is the last `Verdicts.verdict` of the same devices, with `WARMING_UP` for new ones. Time before
    `listening_since_ns` does not make a sensor silent, because nothing could have been heard.
    """
    quiet = (now_ns - evidence.last_received) / 1e9
    limit = silence_limit(evidence, spec)
    silent = np.minimum(quiet, (now_ns - listening_since_ns) / 1e9) > limit
    if previous is not None:
        silent |= (previous == Verdict.SILENT) & (quiet > limit)
    return _decide(evidence, spec, previous, quiet, silent)


def judge_recording(evidence: Evidence, spec: FilterSpec) -> Verdicts:
    """Verdicts over a whole recording. The evidence covers all its devices, from an engine with `whole`."""
    health = spec.config.health
    limit = silence_limit(evidence, spec)
    # Streams never end together, so by default a silence must also be long beside the stream itself.
    span = np.nan_to_num(evidence.interval) * evidence.count * (health.silent_after is None)
    device_end = evidence.last_received.max(axis=1, keepdims=True)
    quiet = (device_end - evidence.last_received) / 1e9
    verdicts = _decide(evidence, spec, None, quiet, quiet > np.maximum(limit, 0.1 * span))

    # A device that ends early may be one run among several in the file, so any other finding comes first.
    until_end = (device_end.max(initial=0) - evidence.last_received) / 1e9
    ended = (verdicts.verdict == Verdict.OK) & (evidence.last_received >= EPOCH_NS)
    ended &= until_end > np.maximum(limit, 0.4 * span)
    verdicts.verdict[ended] = Verdict.SILENT
    verdicts.score[ended] = 1.0
    verdicts.quiet[ended] = until_end[ended]
    return verdicts


def silence_limit(evidence: Evidence, spec: FilterSpec) -> NDArray[np.float64]:
    """Seconds without a reading that make each sensor silent; infinite while its rate is unknown."""
    if (health := spec.config.health).silent_after is not None:
        return np.full(evidence.interval.shape, health.silent_after)
    # A few readings say little about the rate: they may be one burst.
    known = (evidence.interval > 0) & ((evidence.count == 0) | (evidence.count >= 5))
    known &= np.array([sensor.config.reports != "on_change" for sensor in spec.sensors])
    return np.where(known, np.maximum(SILENT_INTERVALS * evidence.interval, SILENT_FLOOR_S), np.inf)


def warm_up(health: HealthConfig) -> int:
    """The samples that a sensor needs to leave `warming_up`."""
    return min(WARM_UP, health.window)


def _decide(
    evidence: Evidence,
    spec: FilterSpec,
    previous: NDArray[np.uint8] | None,
    quiet: NDArray[np.float64],
    silent: NDArray[np.bool_],
) -> Verdicts:
    health = spec.config.health
    verdict, strength, field = _statistical(evidence, spec, previous)
    score = np.where(
        verdict == Verdict.OK, np.minimum(strength, 0.99), 1 + np.minimum(strength, _MOST_STRENGTH)
    )

    heard = (evidence.last_received != 0) | (evidence.count > 0)
    measures = np.array([bool(sensor.measured) for sensor in spec.sensors])
    overrides = (
        (Verdict.WARMING_UP, ~heard | (measures & (evidence.samples < warm_up(health))), 0.0),
        (Verdict.STUCK, measures & (evidence.repeats >= (health.stuck_after or np.inf)), _MOST_STRENGTH + 2),
        (Verdict.SILENT, heard & silent, 1.0),
    )
    for code, applies, rank in overrides:
        verdict[applies] = code
        score[applies] = rank
    # An offset pulls the estimate, and the other sensors can show that more strongly than its own does.
    biased = verdict == Verdict.BIASED
    effects = (verdict == Verdict.OVERCONFIDENT) | (verdict == Verdict.CORRELATED)
    ceiling = np.where(biased.any(axis=1), (score * biased).max(axis=1, initial=0), np.inf)[:, None]
    score = np.where(effects, np.minimum(score, (1 + ceiling) / 2), score)
    return Verdicts(verdict, heard, score, field, np.where(heard, np.maximum(quiet, 0), np.nan), measures)


def _statistical(
    evidence: Evidence, spec: FilterSpec, previous: NDArray[np.uint8] | None
) -> tuple[NDArray[np.uint8], NDArray[np.float64], NDArray[np.intp]]:
    """The verdict of the innovations alone, its strength, and the field that shows it."""
    shape = evidence.samples.shape
    verdict = np.zeros(shape, np.uint8)
    strength = np.zeros(shape)
    field = np.zeros(shape, np.intp)
    if evidence.mean.shape[-1] == 0:
        return verdict, strength, field

    symptoms = find_symptoms(evidence, spec)
    # Causes before their side effects. An offset also correlates the innovations and widens them; a filter
    # that lags widens them; a `std` that is too large makes it lag, and one too small makes it overshoot.
    ranked = (
        (Verdict.UNDERCONFIDENT, symptoms.narrow),
        (Verdict.BIASED, symptoms.offset),
        (Verdict.CORRELATED, symptoms.lagging),
        (Verdict.OVERCONFIDENT, symptoms.wide),
        (Verdict.CORRELATED, symptoms.patterned),
    )
    for code, by_field in ranked:
        value = by_field.max(axis=-1)
        threshold = 1.0 if previous is None else np.where(previous == code, RELEASE, 1.0)
        undecided = verdict == Verdict.OK
        raised = undecided & (value >= threshold)
        verdict[raised] = code
        leads = raised | (undecided & (value > strength))
        strength[leads] = value[leads]
        field[leads] = by_field.argmax(axis=-1)[leads]
    return verdict, strength, field
