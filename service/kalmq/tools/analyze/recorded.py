"""What the analysis takes from a recording: rates, a typical point, and each field's time series.

The readings come device by device, in time order.
"""

import numpy as np

from kalmq.config.service import LimitsConfig
from kalmq.engine.batch import Readings
from kalmq.engine.engine import Engine
from kalmq.estimators.system import System
from kalmq.models.spec import FilterSpec
from kalmq.tools.analyze.point import Point, fields_of
from kalmq.tools.analyze.riccati import Matrix
from kalmq.tools.fields import device_index, measured_values, period_of

_MOST_READINGS = 20_000
_ROWS = 16


def recorded_intervals(spec: FilterSpec, readings: Readings) -> dict[str, float]:
    """By measuring sensor, the mean time between a device's readings, leaving out outages."""
    _, device = device_index(readings)
    intervals = {}
    for index, sensor in enumerate(spec.sensors):
        own = readings.sensor == index
        gaps = np.diff(readings.time[own])[np.diff(device[own]) == 0] / 1e9
        if fields_of(spec, index) and (gaps > 0).any():
            usual = gaps[(gaps >= 0) & (gaps <= 5 * np.quantile(gaps[gaps > 0], 0.9))]
            intervals[sensor.name] = float(f"{usual.mean():.3g}")
    return intervals


def recorded_point(
    spec: FilterSpec, system: System, limits: LimitsConfig, readings: Readings, fallback: Point
) -> Point:
    """The estimate in the middle of the busiest device's readings, and what its sensors sent just then."""
    _, device = device_index(readings)
    if not len(device):
        return fallback
    own = np.flatnonzero(device == np.bincount(device).argmax())
    until = readings.take(own[: min(len(own) // 2 + 1, _MOST_READINGS)])
    estimates = Engine(spec, limits).process(until).estimates
    x = fallback.x.copy()
    if len(estimates):
        # Hidden states are not published, and stay as they were.
        x[: len(spec.states)] = estimates.mean[-1, : len(spec.states)]
    u, rows = np.zeros(len(spec.inputs)), []
    for index, sensor in enumerate(spec.sensors):
        sent = until.values[until.sensor == index][-_ROWS:, : len(sensor.columns)]
        for row in sent:
            u = system.inputs(index, row, u)
        whole = sent[np.isfinite(sent).all(axis=1)]
        rows.append(whole if len(whole) else fallback.rows[index])
    return Point(x, u, rows)


def field_series(
    spec: FilterSpec, readings: Readings, sensor: int, field: int
) -> list[tuple[Matrix, Matrix]]:
    """By device, the field's times in seconds and its values, with angles unwrapped."""
    _, device = device_index(readings)
    own = np.flatnonzero(readings.sensor == sensor)
    values = measured_values(spec, sensor, readings.values[own])[:, field]
    own, values = own[np.isfinite(values)], values[np.isfinite(values)]
    breaks = np.flatnonzero(np.diff(device[own])) + 1
    period = period_of(spec, sensor, field)
    return [
        ((times - times[0]) / 1e9, np.unwrap(part, period=period) if period else part)
        for times, part in zip(np.split(readings.time[own], breaks), np.split(values, breaks), strict=True)
        if len(part)
    ]
