"""One run of one filter over a recording, with other values than those that it was decoded for."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmq.config.service import LimitsConfig
from kalmq.engine.batch import Details, Estimates, Outcome, Readings
from kalmq.engine.engine import Engine
from kalmq.engine.stored.fields import Layout
from kalmq.models.scope import is_affine
from kalmq.models.spec import FilterSpec
from kalmq.tools.fields import device_index
from kalmq.tools.redecode import redecode
from kalmq.tools.tune.likelihood import Array
from kalmq.tools.tune.truth import Truth

_PATIENT = 20
"""A `confirm`."""
_START_UP = 30
"""Readings that measure something."""


@dataclass(frozen=True)
class Pass:
    """One filter's run over readings. Its rows are those of the readings as they were given."""

    spec: FilterSpec
    readings: Readings
    outcome: NDArray[np.uint8]
    details: Details
    estimates: Estimates

    def means(self) -> Array:
        """The estimate after each reading, or NaN."""
        means = np.full((len(self.readings), len(self.spec.names)), np.nan)
        means[self.estimates.row] = self.estimates.mean
        return means

    def misses(self, truth: Truth | None, unit: float | None = None) -> tuple[Array, Array]:
        """The normalised innovations, and the log-determinants of their covariances.

        With a reference, the errors against it instead: by the published covariance, or else by one unit.
        """
        if truth is None:
            return self.details.normalised, self.details.log_determinant
        errors = truth.errors(self.spec, self.estimates)
        normalised = np.full((len(self.readings), max(errors.error.shape[1], 1)), np.nan)
        log_determinant = np.full(len(self.readings), np.nan)
        if len(errors.row):
            found = (errors.error / unit, 0.0) if unit else errors.whitened()
            normalised[errors.row], log_determinant[errors.row] = found
        return normalised, log_determinant


class HeadStart(NamedTuple):
    """The devices after their first readings. Finding a heading can cost more than all the rest of a pass."""

    states: tuple[str, ...]
    rows: NDArray[np.bool_]
    devices: list[str]
    blobs: list[bytes]
    layout: Layout


def head_start(
    spec: FilterSpec, limits: LimitsConfig, readings: Readings, decoded_for: FilterSpec
) -> HeadStart:
    measuring = np.array([bool(sensor.measured) for sensor in spec.sensors])[readings.sensor]
    device, counted = device_index(readings)[1], np.cumsum(measuring) - measuring
    rows = counted - counted[np.searchsorted(device, device)] < _START_UP
    first, order = _in_order(spec, readings.take(np.flatnonzero(rows)), decoded_for)
    engine = Engine(_changed(spec, lateness=0.0), limits)
    engine.process(first.take(order))
    return HeadStart(spec.states, rows, engine.devices, engine.export(engine.devices), engine.layout)


def run_filter(
    spec: FilterSpec,
    limits: LimitsConfig,
    readings: Readings,
    decoded_for: FilterSpec,
    covariance: bool,
    start: HeadStart | None = None,
) -> Pass:
    """For readings that come device by device, in time order."""
    readings, order = _in_order(spec, readings, decoded_for)
    publish = spec.config.publish.model_copy(update={"covariance": covariance, "smoothed": None})
    start = start if start and start.states == spec.states else None
    curved = any(not is_affine(own.measures) for sensor in spec.equations.sensors for own in sensor.measuring)
    # Scattered outliers set off searches for a recovery, which would cost as much as the start-up.
    confirm = _PATIENT if start and curved else spec.config.confirm
    engine = Engine(_changed(spec, publish=publish, confirm=confirm), limits, details=True)
    if start:
        engine.restore(start.devices, start.blobs, start.layout)
        order = order[~start.rows[order]]
    result = engine.process(readings.take(order))

    def placed(values: NDArray[Any], blank: float) -> NDArray[Any]:
        rows = np.full((len(readings), *values.shape[1:]), blank, values.dtype)
        rows[order] = values
        return rows

    details = Details(*(placed(getattr(result.details, own.name), np.nan) for own in fields(Details)))
    estimates = replace(result.estimates, row=order[result.estimates.row].astype(np.int32))
    return Pass(spec, readings, placed(result.outcome, Outcome.IGNORED), details, estimates)


def _changed(spec: FilterSpec, **settings: Any) -> FilterSpec:
    return replace(spec, config=spec.config.model_copy(update=settings))


def _in_order(
    spec: FilterSpec, readings: Readings, decoded_for: FilterSpec
) -> tuple[Readings, NDArray[np.intp]]:
    """The readings as this filter decodes them, and the order that its latencies put them in."""
    shifted = redecode(readings, decoded_for, spec)
    if np.array_equal(shifted.time, readings.time):
        return shifted, np.arange(len(readings))
    # A clock that was reset begins another stretch, which is sorted by itself.
    stretch = np.cumsum(np.diff(readings.time, prepend=readings.time[:1]) < 0) + device_index(readings)[1]
    return shifted, np.lexsort((shifted.time, stretch))
