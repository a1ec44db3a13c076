"""A recording as the filter finally sees it: each reading once, in time order."""

import dataclasses

import numpy as np

from kalmq.config.service import LimitsConfig
from kalmq.engine.batch import CLOCK_EVENTS, WILD, Event, Outcome, Readings
from kalmq.engine.engine import Engine
from kalmq.models.spec import FilterSpec
from kalmq.tools.fields import device_index


def without_gate(spec: FilterSpec) -> FilterSpec:
    """For noise values that may be far off: the gate would reject most readings, and recovering is slow."""
    return dataclasses.replace(spec, config=spec.config.model_copy(update={"gate": None}))


def in_time_order(spec: FilterSpec, limits: LimitsConfig, readings: Readings) -> Readings:
    """Usable readings, device by device. However late a reading came, it says as much about the noise.

    A device whose clock was reset stays in arrival order, from which alone the engine can follow it.
    """
    readings = readings.take(np.flatnonzero(readings.flags & WILD == 0))
    names, device = device_index(readings)
    arrived = Engine(without_gate(spec), limits).process(readings)
    reset = np.zeros(len(names), bool)
    reset[device[np.isin(arrived.event, CLOCK_EVENTS)]] = True

    order = np.lexsort((np.where(reset[device], 0, readings.time), device))
    refused = np.isin(arrived.outcome, (Outcome.DUPLICATE, Outcome.FUTURE))
    refused |= arrived.event == Event.TOO_MANY_DEVICES
    return readings.take(order[~refused[order]])
