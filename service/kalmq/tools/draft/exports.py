"""The exports of Home Assistant and InfluxDB: one column holds all values, and another says what each is."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np

from kalmq.payloads.names import kind_of
from kalmq.payloads.scalars import to_text
from kalmq.tools.draft.findings import Quantity, Sensor
from kalmq.tools.draft.grouping import number
from kalmq.tools.draft.survey import Sample, Topic

Key = TypeVar("Key", bound=Hashable)

_NO_TAGS = ("result", "table", "_start", "_stop", "_time", "_value", "_field", "_measurement")


def read_export(topic: Topic, lone_name: str) -> Sensor | None:
    columns = {path: None for sample in topic.samples for path in sample.values}
    time = next((key for key in ("last_changed", "last_updated") if key in columns), None)
    if time and {"entity_id", "state"} <= columns.keys():
        sensor = _home_assistant(topic, time)
    elif {"_time", "_field", "_value"} <= columns.keys():
        sensor = _influx(topic, [column for column in columns if column not in _NO_TAGS], lone_name)
    else:
        return None
    for quantity in sensor.quantities:
        quantity.topics = [topic.name]
    return sensor


def _home_assistant(topic: Topic, time: str) -> Sensor:
    """The export has no units, and they depend on the installation."""
    sensor = Sensor("history", {"topic": topic.name, "device": "entity_id", "time": time})
    entities = _series(topic.samples, lambda sample: _cell(sample, "entity_id"), "state")
    alike: dict[str, list[str]] = {}
    for entity in entities:
        name = entity.partition(".")[2]
        alike.setdefault(kind.device_class if (kind := kind_of(name)) else name, []).append(entity)
    for name, own in alike.items():
        sensor.quantities.append(quantity := Quantity(name, "state", options={"where": {"entity_id": own}}))
        quantity.observe([entities[entity] for entity in own])
    # A thermostat's state is its mode, and what it measures has columns of its own.
    for column in ("current_temperature", "current_humidity"):
        if measured := _series(topic.samples, lambda sample: _cell(sample, "entity_id"), column):
            quantity = Quantity(column, column, options={"where": {"entity_id": list(measured)}})
            quantity.observe(list(measured.values()))
            sensor.quantities.append(quantity)
            entities |= measured
    sensor.devices = set(entities)
    return sensor


def _influx(topic: Topic, tags: list[str], lone_name: str) -> Sensor:
    tags = [tag for tag in tags if len({_cell(sample, tag) for sample in topic.samples}) > 1] or tags[:1]
    device = (tags if len(tags) > 1 else tags[0]) if tags else {"id": lone_name}
    sensor = Sensor("history", {"topic": topic.name, "device": device, "time": "_time"})

    def key(sample: Sample) -> tuple[str, str, str]:
        name = ":".join(_cell(sample, tag) for tag in tags) or lone_name
        return _cell(sample, "_measurement"), _cell(sample, "_field"), name

    series = _series(topic.samples, key, "_value")
    kinds = list(dict.fromkeys(key[:2] for key in series))
    for measurement, name in kinds:
        shared = sum(other == name for _, other in kinds) > 1
        where = {"_field": name} | ({"_measurement": measurement} if shared else {})
        quantity = Quantity(f"{measurement} {name}" if shared else name, "_value", options={"where": where})
        quantity.observe([values for key, values in series.items() if key[:2] == (measurement, name)])
        sensor.quantities.append(quantity)
    sensor.devices = {key[2] for key in series}
    return sensor


def _cell(sample: Sample, column: str) -> str:
    return to_text(sample.values.get(column)) or ""


def _series(samples: list[Sample], key: Callable[[Sample], Key], column: str) -> dict[Key, np.ndarray]:
    """Those that hold numbers."""
    series: dict[Key, list[float]] = {}
    for sample in samples:
        series.setdefault(key(sample), []).append(number(sample.values.get(column)))
    return {name: np.array(values) for name, values in series.items() if np.isfinite(values).any()}
