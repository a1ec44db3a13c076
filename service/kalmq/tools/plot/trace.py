"""One device's run through a filter, as the arrays that the figures draw."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kalmq.config.errors import ConfigError, suggest
from kalmq.config.service import LimitsConfig
from kalmq.diagnostics.verdict import LABELS, judge_recording
from kalmq.diagnostics.verdict_symptoms import OUTLIER_SHARE
from kalmq.engine.batch import Estimates, Outcome, Readings
from kalmq.engine.engine import Engine
from kalmq.models.spec import FilterSpec
from kalmq.tools.fields import device_index, measured_values, period_of
from kalmq.tools.ordering import in_time_order
from kalmq.tools.redecode import redecode

Array = NDArray[np.float64]

_UNITS = (("d", 86400.0), ("h", 3600.0), ("min", 60.0))


@dataclass(frozen=True, slots=True)
class Series:
    """The readings of one measuring field."""

    label: str
    sensor: int
    measures: str
    period: float
    time: Array
    value: Array
    fitted: Array
    """What the updated estimate says that the reading should be."""
    normalised: Array
    """NaN for an outlier, as long as the gate rejects few."""
    gated: NDArray[np.bool_]


@dataclass(frozen=True, slots=True)
class Trace:
    spec: FilterSpec
    readings: Readings
    unit: str
    """Of all times, which count from the first reading."""
    series: list[Series]
    estimates: Estimates
    time: Array
    """Of the estimates."""
    nis: dict[int, tuple[Array, Array, float]]
    """By sensor: times, NIS per degree of freedom, and the mean degrees of freedom."""
    verdicts: list[str]

    def under(self, spec: FilterSpec, limits: LimitsConfig) -> "Trace":
        """The same readings through the same filter with other numbers."""
        return _trace(spec, limits, redecode(self.readings, self.spec, spec))


def trace_devices(
    filters: Sequence[tuple[FilterSpec, Readings]], limits: LimitsConfig, device: str | None
) -> list[Trace]:
    """A trace for each filter that has the device, or of its busiest one."""
    traces, seen = [], set()
    for spec, readings in filters:
        names, index = device_index(readings)
        seen.update(names)
        if names and (device is None or device in names):
            chosen = np.bincount(index).argmax() if device is None else names.index(device)
            own = in_time_order(spec, limits, readings.take(np.flatnonzero(index == chosen)))
            traces += [_trace(spec, limits, own)] if len(own) else []
    if not traces and device is not None and device not in seen:
        remedy = suggest(device, seen if len(seen) <= 20 else sorted(seen)[:20])
        raise ConfigError(f'There is no device "{device}" to plot. {remedy}')
    if not traces:
        raise ConfigError("There are no usable readings to plot.")
    return traces


def _trace(spec: FilterSpec, limits: LimitsConfig, readings: Readings) -> Trace:
    engine = Engine(spec, limits, whole=True, details=True)
    result = engine.process(readings)
    details = result.details
    assert details is not None
    seconds = _elapsed(readings.time)
    unit, size = next(((unit, size) for unit, size in _UNITS if seconds[-1] > 5 * size), ("s", 1.0))
    time = seconds / size

    series, nis = [], {}
    used = np.isin(result.outcome, (Outcome.FUSED, Outcome.LATE, Outcome.GATED))
    for index, sensor in enumerate(spec.sensors):
        rows = np.flatnonzero(used & (readings.sensor == index))
        gated = rows[result.outcome[rows] == Outcome.GATED]
        if len(gated) <= OUTLIER_SHARE * len(rows):
            details.normalised[gated] = np.nan
        values = measured_values(spec, index, readings.values[rows])
        for column, key in enumerate(sensor.measured):
            present = np.isfinite(values[:, column])
            own, value = rows[present], values[present, column]
            if len(own):
                series.append(
                    Series(
                        label=f"{sensor.name}.{key}",
                        sensor=index,
                        measures=str(sensor.config.fields[key].measures).strip("() "),
                        period=period_of(spec, index, column),
                        time=time[own],
                        value=value,
                        fitted=value - details.residual[own, column],
                        normalised=details.normalised[own, column],
                        gated=result.outcome[own] == Outcome.GATED,
                    )
                )
        freedom = np.isfinite(details.normalised[rows]).sum(axis=1)
        rows, freedom = rows[freedom > 0], freedom[freedom > 0]
        if len(rows):
            nis[index] = (
                time[rows],
                np.nansum(details.normalised[rows] ** 2, axis=1) / freedom,
                freedom.mean(),
            )

    judged = judge_recording(engine.evidence(engine.devices), spec).verdict
    verdicts = [LABELS[code] for code in judged.ravel().tolist()]
    return Trace(spec, readings, unit, series, result.estimates, time[result.estimates.row], nis, verdicts)


def _elapsed(time_ns: NDArray[np.int64]) -> Array:
    """Seconds since the first reading. A clock that was reset or set carries on from where it was."""
    gaps = np.diff(time_ns, prepend=time_ns[0]) / 1e9
    jumps = np.abs(gaps) > 5 * 365 * 86400
    if (gaps < 0).any():
        jumps |= gaps < -10 * np.quantile(np.abs(gaps), 0.9)
    return np.cumsum(np.where(jumps, 0.0, gaps))
