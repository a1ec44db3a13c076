"""Where the pieces of `kalmq.engine.records` lie, in numbers of 8 bytes.

entry        Entry, values, normalised innovations, checkpoint
checkpoint   Carry, a track per sensor, u, x, the lower triangle of P, particles
track        Track, rejected innovation, last values
device       Device, a slot per sensor
slot         Clock, Tally, a field tally per field
"""

import ctypes
from typing import Any

from kalmq.diagnostics.evidence import LAGS
from kalmq.engine.records import FORMAT, Carry, Clock, Device, Entry, FieldTally, Tally, Track
from kalmq.estimators.native import structure, words
from kalmq.models.spec import FilterSpec

ENTRY, CARRY, TRACK, DEVICE, CLOCK, TALLY = map(words, (Entry, Carry, Track, Device, Clock, Tally))
FIELD_HEAD = words(FieldTally)
SUMS = 3 + LAGS
FIELD_TALLY = FIELD_HEAD + LAGS + 2 * SUMS

Layout = dict[str, Any]


@structure
class Shape(ctypes.Structure):
    sensors: int
    width: int
    fields: int
    checkpoint_at: int
    track: int
    inputs_at: int
    mean_at: int
    covariance_at: int
    cloud_at: int
    cloud: int
    entry: int
    slot: int
    device: int


def layout_of(spec: FilterSpec) -> Layout:
    """All that gives meaning to a device's stored bytes, as JSON."""
    config = spec.config
    return {
        "format": FORMAT,
        "states": list(spec.states),
        "size": spec.equations.size,
        "step": config.model.step,
        "inputs": list(spec.inputs),
        "particles": config.particles if config.estimator == "particle" else 0,
        "sensors": [
            {
                "name": sensor.name,
                "columns": [f"{column.kind}.{column.name}" for column in sensor.columns],
                "fields": [[field.key, field.own] for field in equations.measuring + equations.setting],
                "measured": list(sensor.measured),
                "repeats": sensor.config.repeats,
            }
            for sensor, equations in zip(spec.sensors, spec.equations.sensors, strict=True)
        ],
    }


def shape_of(layout: Layout) -> Shape:
    sensors, size = layout["sensors"], layout["size"]
    shape = Shape(sensors=len(sensors))
    shape.width = max(len(sensor["columns"]) for sensor in sensors)
    shape.fields = max(1, *(len(sensor["measured"]) for sensor in sensors))
    shape.checkpoint_at = ENTRY + shape.width + shape.fields
    remembers = any(sensor["repeats"] == "ignore" for sensor in sensors)
    shape.track = TRACK + shape.fields + remembers * shape.width
    shape.inputs_at = CARRY + shape.sensors * shape.track
    shape.mean_at = shape.inputs_at + len(layout["inputs"])
    shape.covariance_at = shape.mean_at + size
    shape.cloud_at = shape.covariance_at + size * (size + 1) // 2
    shape.cloud = layout["particles"] * (size + 1)
    shape.entry = shape.checkpoint_at + shape.cloud_at + shape.cloud
    shape.slot = CLOCK + TALLY + shape.fields * FIELD_TALLY
    shape.device = DEVICE + shape.sensors * shape.slot
    return shape
