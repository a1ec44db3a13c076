"""Readings as they would have been decoded under another latency, or other offsets in a table."""

import dataclasses

import numpy as np

from kalmq.engine.batch import Readings
from kalmq.models.spec import FilterSpec, SensorSpec


def redecode(readings: Readings, old: FilterSpec, new: FilterSpec) -> Readings:
    """The rows keep their order, which may then no longer be that of time."""
    time, values = readings.time.copy(), np.full((len(readings), new.width), np.nan)
    for index, (before, after) in enumerate(zip(old.sensors, new.sensors, strict=True)):
        rows = np.flatnonzero(readings.sensor == index)
        time[rows] += round(before.config.latency * 1e9) - round(after.config.latency * 1e9)
        known = {(own.kind, own.name): readings.values[rows, at] for at, own in enumerate(before.columns)}
        if after.config.table and after.config.table != before.config.table:
            anchors, table = anchors_of(before, readings.values[rows]), after.config.table.rows.values()
            for name in next(iter(table)):
                known["row", name] = np.array([row.get(name, np.nan) for row in table])[anchors]
        for at, column in enumerate(after.columns):
            values[rows, at] = known[column.kind, column.name]
    return dataclasses.replace(readings, time=time, values=values)


def anchors_of(sensor: SensorSpec, values: np.ndarray) -> np.ndarray:
    """For each reading, the index of its row in the sensor's table; 0 without one."""
    found = np.zeros(len(values), np.intp)
    columns = [(at, column.name) for at, column in enumerate(sensor.columns) if column.kind == "row"]
    for index, row in enumerate(sensor.config.table.rows.values() if sensor.config.table else ()):
        found[np.all([values[:, at] == row[name] for at, name in columns], axis=0)] = index
    return found
