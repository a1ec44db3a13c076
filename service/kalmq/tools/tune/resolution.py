"""Readings that mostly repeat the one before, which would make a sensor look free of noise.

The likelihood would take the repeats for the truth and each change for an outlier, and the tuned filter
would reject the very readings that carry news.
"""

import dataclasses

import numpy as np

from kalmq.engine.batch import Readings
from kalmq.models.spec import FilterSpec
from kalmq.replay.tables import figure
from kalmq.tools.fields import device_index
from kalmq.tools.tune.likelihood import Array

_OFTEN_EQUAL = 0.35
"""Rounded Gaussian noise repeats this often when its std is 0.8 steps."""


def blur_steps(spec: FilterSpec, readings: Readings) -> tuple[Readings, list[str]]:
    """Spread each coarsely rounded reading evenly over its step. Also returns what to tell the user."""
    _, device = device_index(readings)
    values, notes, random = readings.values.copy(), [], np.random.default_rng(0)
    for index, sensor in enumerate(spec.sensors):
        for position, column in enumerate(sensor.columns if sensor.config.repeats == "count" else ()):
            if column.kind != "field" or column.name not in sensor.measured:
                continue
            rows = np.flatnonzero((readings.sensor == index) & np.isfinite(values[:, position]))
            changes = np.abs(np.diff(values[rows, position]))[np.diff(device[rows]) == 0]
            equal = float((changes == 0).mean()) if len(changes) else 0.0
            if equal < _OFTEN_EQUAL:
                continue
            seen = f"{equal:.0%} of the readings of {sensor.name}.{column.name} equal the one before."
            if step := _step(changes[changes > 0]):
                values[rows, position] += step * random.uniform(-0.5, 0.5, len(rows))
                notes.append(f"{seen} It moves in steps of {figure(step)}, and the fit counts that as noise.")
            else:
                notes.append(
                    f"{seen} If its source resends old values, set `repeats: ignore` and tune again."
                )
    return dataclasses.replace(readings, values=values), notes


def _step(changes: Array) -> float | None:
    """The smallest common change, if the others are multiples of it and it is a usual one itself."""
    if not len(changes):
        return None
    step = float(np.quantile(changes, 0.25, method="lower"))
    multiples = changes / step
    return step if (np.abs(multiples - np.maximum(multiples.round(), 1)) < 0.2).mean() > 0.9 else None
