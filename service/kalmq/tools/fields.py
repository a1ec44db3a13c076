"""Views of a batch of readings that the offline commands share."""

import numpy as np
from numpy.typing import NDArray

from kalmq.engine.batch import Readings
from kalmq.estimators.system import System
from kalmq.models.spec import FilterSpec


def device_index(readings: Readings) -> tuple[list[str], NDArray[np.intp]]:
    """The devices in order of first appearance, and each reading's index among them."""
    numbers: dict[str, int] = {}
    index = [numbers.setdefault(device, len(numbers)) for device in readings.devices]
    return list(numbers), np.array(index, np.intp)


def measured_values(spec: FilterSpec, sensor: int, rows: NDArray[np.float64]) -> NDArray[np.float64]:
    """What rows of a sensor's columns measured, by its `measured` fields. NaN where a field is absent."""
    own = spec.sensors[sensor]
    if all(own.config.fields[key].value is None for key in own.measured):
        columns = {column.name: index for index, column in enumerate(own.columns) if column.kind == "field"}
        return rows[:, [columns[key] for key in own.measured]]
    return System(spec).measure(sensor, (), (), rows).z


def period_of(spec: FilterSpec, sensor: int, field: int) -> float:
    """The period at which a measuring field wraps, or 0."""
    own = spec.sensors[sensor]
    config = own.config.fields[own.measured[field]]
    return 2 * np.pi if config.angle else config.period or 0.0
