"""Counts, histograms and log lines about one filter's readings."""

import logging
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmq.diagnostics.evidence import NIS_BUCKETS
from kalmq.engine.batch import (
    OWN_CLOCK_BELOW_NS,
    RETAINED,
    UNSTAMPED,
    Event,
    Outcome,
    Readings,
    Result,
)
from kalmq.engine.engine import Engine
from kalmq.models.spec import FilterSpec
from kalmq.shard.report import DELAY_BUCKETS, DEPTH_BUCKETS, Histogram, Report, Series
from kalmq.throttle import Throttle, quote

_MOST_READINGS = 20_000
_COLUMNS = (np.int32, np.int64, np.int64, np.uint8, np.uint8, np.uint8, np.int32)
"""The types of what `Tally.note` keeps."""
_TIMED = np.isin(np.arange(256), [Outcome.FUSED, Outcome.LATE, Outcome.GATED, Outcome.TOO_LATE])
"""The outcomes whose delay says something about the path from the sensor."""

_BY_OUTCOME = {
    Outcome.TOO_LATE: "a reading is too far behind the newest. If this is usual, raise lateness",
    Outcome.FUTURE: "a reading is stamped ahead of its arrival. Check the device's clock and time zone",
    Outcome.INVALID: "a reading is invalid",
}
_BY_EVENT = {
    Event.TOO_MANY_DEVICES: "a new device was refused, as the filter is full. See limits.devices",
    Event.HISTORY_FULL: "a reading is older than all that are kept. See limits.history",
    Event.MISSING_VALUE: "a reading lacks a msg. value that its field needs",
    Event.BAD_STD: "a reading's std is absent or not positive. Give the field a std_default",
    Event.BAD_EXPRESSION: "an expression is not a finite number for a reading",
    Event.RECOVERED: "the estimate moved to rejected readings that agreed with each other",
    Event.NON_FINITE_PREDICTION: "the prediction was not finite, so its filter restarted. Check the rates",
    Event.NON_FINITE_UPDATE: "an update was not finite, so its filter restarted. Check the fields",
    Event.NO_INPUTS: "a reading waits for the sensor that drives the model, such as an IMU, which is silent",
    Event.INPUTS_RESUMED: "the sensor that drives the model was silent for too long, so its filter restarted",
    Event.CONTRADICTED: "the readings kept contradicting the estimate, so its filter restarted",
    Event.CLOCK_RESTARTED: "its clock started again",
    Event.CLOCK_JUMPED_BACK: "its clock jumped back",
    Event.CLOCK_JUMPED_AHEAD: "its clock jumped ahead",
    Event.CLOCK_SYNCHRONISED: "its clock was set",
}

RESTARTS = (Event.NON_FINITE_PREDICTION, Event.NON_FINITE_UPDATE, Event.INPUTS_RESUMED, Event.CONTRADICTED)

log = logging.getLogger(__name__)


class Tally:
    """Batches are only noted as they pass and counted many at once, so that a lone message costs little."""

    def __init__(self, spec: FilterSpec) -> None:
        self.counts: Counter[Series] = Counter({("devices_expired_total", spec.name): 0})
        self._filter = spec.name
        self._sensors = [sensor.name for sensor in spec.sensors]
        self._devices: list[str] = []
        self._columns = [bytearray() for _ in _COLUMNS]
        self._delay = [Histogram(DELAY_BUCKETS) for _ in spec.sensors]
        self._depth = Histogram(DEPTH_BUCKETS)
        self._nis_counts = np.zeros((len(spec.sensors), len(NIS_BUCKETS) + 1), np.int64)
        self._nis_sums = np.zeros(len(spec.sensors))
        self._throttle = Throttle(log)
        # A counter that starts at zero lets rate() see its first rise.
        for sensor in self._sensors:
            for outcome in Outcome:
                self.counts["messages_total", spec.name, sensor, outcome.name.lower()] = 0
        for event in RESTARTS:
            self.counts["restarts_total", spec.name, event.name.lower()] = 0

    @property
    def full(self) -> bool:
        return len(self._devices) >= _MOST_READINGS

    def note(self, readings: Readings, result: Result) -> None:
        self._devices += readings.devices
        given: list[NDArray[Any]] = [readings.sensor, readings.time, readings.received, readings.flags]
        given += result.outcome, result.event, result.rewound
        for column, values, kind in zip(self._columns, given, _COLUMNS, strict=True):
            column += values.astype(kind, copy=False).tobytes()

    def fold(self) -> None:
        """Count what was noted."""
        if not self._devices:
            return
        sensor, stamp, received, flags, outcome, event, rewound = (
            np.frombuffer(column, kind) for column, kind in zip(self._columns, _COLUMNS, strict=True)
        )
        self._count(sensor.astype(np.int64) << 16 | outcome.astype(np.int64) << 8 | event)
        self._devices, self._columns = [], [bytearray() for _ in _COLUMNS]
        self._depth.observe_all(rewound[rewound > 0].astype(float))
        timed = _TIMED[outcome] & (flags & (UNSTAMPED | RETAINED) == 0) & (stamp >= OWN_CLOCK_BELOW_NS)
        delay = np.maximum(received - stamp, 0) / 1e9
        for index, histogram in enumerate(self._delay):
            histogram.observe_all(delay[timed & (sensor == index)])

    def report(self, report: Report, engine: Engine) -> None:
        self.fold()
        report.add_counts(self.counts)
        report.add_histogram(("rewind_depth", self._filter), self._depth)
        # A rewind can take a reading out of a bucket, but Prometheus would read a fall as a restart.
        counts, sums = engine.nis_histogram()
        np.maximum(self._nis_counts, np.cumsum(counts, axis=1), out=self._nis_counts)
        np.fmax(self._nis_sums, sums, out=self._nis_sums)
        for index, sensor in enumerate(self._sensors):
            report.add_histogram(("delay_seconds", self._filter, sensor), self._delay[index])
            if engine.spec.sensors[index].measured:
                buckets = np.diff(self._nis_counts[index], prepend=0).tolist()
                histogram = Histogram(NIS_BUCKETS, buckets, float(self._nis_sums[index]))
                report.add_histogram(("nis", self._filter, sensor), histogram)

    def _count(self, keys: NDArray[np.int64]) -> None:
        """Each key holds a reading's sensor, outcome and event."""
        for key, row, count in zip(*np.unique(keys, return_index=True, return_counts=True), strict=True):
            sensor, outcome, event = self._sensors[key >> 16], Outcome(key >> 8 & 255), Event(key & 255)
            self.counts["messages_total", self._filter, sensor, outcome.name.lower()] += int(count)
            if event != Event.NONE:
                self.counts["events_total", self._filter, sensor, event.name.lower()] += int(count)
            if event in RESTARTS:
                self.counts["restarts_total", self._filter, event.name.lower()] += int(count)
            if words := _BY_EVENT.get(event) or _BY_OUTCOME.get(outcome):
                line = partial(self._line, sensor, self._devices[row], words)
                self._throttle.log(int(key), line, count=int(count))

    def _line(self, sensor: str, device: str, words: str) -> str:
        return f"{self._filter}/{sensor}, device {quote(device)}: {words}."
