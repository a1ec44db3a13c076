"""Driving the engine directly, with readings written as (time, sensor, {column: value})."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kalmq.config.loader import validate_config
from kalmq.config.service import LimitsConfig
from kalmq.engine.batch import NO_TIME, Event, Outcome, Readings
from kalmq.engine.engine import Engine
from kalmq.models.resolve import resolve


class Reading(NamedTuple):
    time: float
    sensor: str
    values: dict
    device: str = "d"
    received: float | None = None
    flags: int = 0


def make_spec(model, sensors, **settings):
    """`sensors` maps a name to its fields, or to a whole block that has "fields" or "use"."""
    blocks = {
        name: {"topic": f"in/{{device}}/{name}", "time": "ts"}
        | (block if block.keys() & {"fields", "use"} else {"fields": block})
        for name, block in sensors.items()
    }
    model = model if model.keys() & {"states", "use"} else {"states": model}
    return resolve(validate_config({"filters": {"f": {"model": model, "sensors": blocks, **settings}}}))["f"]


def make_engine(spec, limits=None, **options):
    return Engine(spec, LimitsConfig(**(limits or {})), **options)


def ns(seconds):
    whole = int(seconds)
    return whole * 10**9 + round((seconds - whole) * 1e6) * 1000


def batch(spec, readings):
    readings = [Reading(*reading) for reading in readings]
    names = [sensor.name for sensor in spec.sensors]
    sensor = [names.index(reading.sensor) for reading in readings]
    values = np.full((len(readings), spec.width), np.nan)
    for row, reading in enumerate(readings):
        for index, column in enumerate(spec.sensors[sensor[row]].columns):
            values[row, index] = reading.values.get(column.name, np.nan)
    return Readings(
        [reading.device for reading in readings],
        np.array(sensor, np.int32),
        np.array([ns(reading.time) for reading in readings], np.int64),
        np.array([NO_TIME if r.received is None else ns(r.received) for r in readings], np.int64),
        np.zeros(len(readings), np.uint32),
        np.array([reading.flags for reading in readings], np.uint8),
        values,
    )


def fuse(spec, readings, **options):
    """The result of one batch through a new engine."""
    return make_engine(spec, **options).process(batch(spec, readings))


def outcomes(result):
    return [Outcome(code).name.lower() for code in result.outcome]


def events(result):
    """By row."""
    return {row: Event(code).name.lower() for row, code in enumerate(result.event) if code}


def disorder(readings, rng, within, repeated=0.1):
    """Delay each reading by up to `within` seconds, and deliver some twice."""
    rows = np.concatenate([np.arange(len(readings)), np.flatnonzero(rng.random(len(readings)) < repeated)])
    arrival = readings.time[rows] + rng.uniform(0, within * 1e9, len(rows)).astype(np.int64)
    order = np.argsort(arrival, kind="stable")
    return replace(readings.take(rows[order]), received=arrival[order])


def in_pieces(engine, readings, rng, longest=20):
    """Feed batches of random sizes, and return their results."""
    cuts = np.cumsum(rng.integers(1, longest + 1, len(readings)))
    parts = np.split(np.arange(len(readings)), cuts[cuts < len(readings)])
    return [engine.process(readings.take(rows)) for rows in parts]
