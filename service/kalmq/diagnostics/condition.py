"""Whether each sensor is well. The engine finds the faults of its readings, and silence is judged here."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmq.diagnostics.evidence import Evidence
from kalmq.models.spec import FilterSpec

LEARNING_READINGS = 30
"""No fault but silence can show in fewer."""
SILENT_INTERVALS = 10
SILENT_FLOOR_S = 30.0
HABIT = 2.0
"""A sensor is silent after so many usual intervals, at least so many seconds, and so many of its longest
pauses."""
NEW_NORMAL_NS = 7 * 86400 * 10**9
NEW_NORMAL_READINGS = 1000
"""Noise that has lasted both so long and for so many readings is usual from then on."""
_ONE_READING_S = 86400.0
"""The limit for a sensor that has no interval yet."""
_OVERDUE_INTERVALS = 3
"""After so many a sensor is overdue. That says little of one, but much of a whole fleet."""
EPOCH_NS = 10**18
"""Smaller stamps are on a device's own clock, and cannot be compared with another's."""


class Condition(IntEnum):
    """The numbers are stored, so they never change. Of the faults, a lower one hides the higher ones."""

    LEARNING = 0
    OK = 1
    SILENT = 2
    STUCK = 3
    NOISY = 4
    SPIKY = 5
    DRIFTING = 6

    @property
    def label(self) -> str:
        """The public name."""
        return self.name.lower()


CONDITIONS = tuple(condition.label for condition in Condition)
"""Public names by number."""
URGENCY = np.array([0, 0, 1, 5, 3, 2, 4], np.uint8)
"""By number. A fault that spoils the estimate unseen comes before silence, which may be a whole fleet's."""


@dataclass(frozen=True, slots=True)
class Conditions:
    """Arrays of shape (devices, sensors), in the order of the evidence."""

    condition: NDArray[np.uint8]
    heard: NDArray[np.bool_]
    """False for a sensor that the device has never sent. It is `learning`; leave it out of any output."""
    field: NDArray[np.intp]
    """The index, in the sensor's `measured`, of the field that shows a fault."""
    since: NDArray[np.int64]
    """When a fault was found, or for silence the last reading came, in nanoseconds."""
    quiet: NDArray[np.float64]
    """Seconds since the sensor's last reading."""
    overdue: NDArray[np.bool_]
    measures: NDArray[np.bool_]
    """Shape (sensors,). False for a sensor that only sets inputs."""

    @property
    def device_condition(self) -> NDArray[np.uint8]:
        """Per device, its most urgent fault; else `ok` if any sensor that measures is; else `learning`."""
        rank = 4 * URGENCY[self.condition] + 2 * self.measures + (self.condition == Condition.OK)
        return np.take_along_axis(self.condition, rank.argmax(axis=1)[:, None], axis=1)[:, 0]


def examine(
    evidence: Evidence,
    spec: FilterSpec,
    now_ns: int | NDArray[np.int64],
    previous: NDArray[np.uint8] | None = None,
    *,
    listening_since_ns: int = 0,
) -> Conditions:
    """`previous` is the last `Conditions.condition` of the same devices.

    Time before `listening_since_ns` does not make a sensor silent, because nothing could have been heard.
    """
    last = newest_episodes(evidence)
    heard = (evidence.last_received != 0) | (evidence.count > 0)
    measures = np.array([bool(sensor.measured) for sensor in spec.sensors])
    has_past = ~measures | (evidence.vitals["count"].max(axis=-1) >= LEARNING_READINGS)
    condition = np.where(heard & has_past, Condition.OK, Condition.LEARNING).astype(np.uint8)
    is_open = (evidence.paces["episodes"] > 0) & (last["ended"] < last["began"])
    condition[is_open] = last["condition"][is_open]

    quiet = (now_ns - evidence.last_received) / 1e9
    missed = np.minimum(quiet, (now_ns - listening_since_ns) / 1e9)
    if previous is not None:
        missed = np.where(previous == Condition.SILENT, quiet, missed)
    silent = heard & (missed > _allowed_pause(evidence, spec, SILENT_INTERVALS))
    condition[silent] = Condition.SILENT
    overdue = heard & (missed > _allowed_pause(evidence, spec, _OVERDUE_INTERVALS))
    since = np.where(silent, evidence.last_received, last["began"])
    return Conditions(
        condition, heard, last["field"].astype(np.intp), since, np.maximum(quiet, 0), overdue, measures
    )


def examine_recording(evidence: Evidence, spec: FilterSpec) -> Conditions:
    """As the daemon would at the arrival of the last reading. The evidence covers all devices."""
    device_end = evidence.last_received.max(axis=1, keepdims=True, initial=0)
    return examine(evidence, spec, np.where(device_end >= EPOCH_NS, device_end.max(initial=0), device_end))


def newest_episodes(evidence: Evidence) -> NDArray[Any]:
    """Each sensor's, or a blank record."""
    place = (evidence.paces["episodes"] - 1) % evidence.episodes.shape[-1]
    return np.take_along_axis(evidence.episodes, place[..., None], axis=-1)[..., 0]


def _allowed_pause(evidence: Evidence, spec: FilterSpec, intervals: int) -> NDArray[np.float64]:
    if (given := spec.config.health.silent_after) is not None:
        return np.full(evidence.interval.shape, given)
    habit = HABIT * np.maximum(evidence.paces["pause"], evidence.paces["wait"])
    usual = np.nan_to_num(intervals * evidence.interval, nan=_ONE_READING_S)
    regular = np.array([sensor.config.reports != "on_change" for sensor in spec.sensors])
    return np.where(regular, np.maximum(np.maximum(usual, habit), SILENT_FLOOR_S), np.inf)
