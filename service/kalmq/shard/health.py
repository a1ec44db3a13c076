"""The standing verdicts on one filter's devices, and the metrics and messages made from them."""

import math
import time
from collections import Counter
from dataclasses import asdict
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from kalmq.config.service import MetricsConfig
from kalmq.diagnostics.evidence import Evidence
from kalmq.diagnostics.verdict import LABELS, Verdict, Verdicts, judge, warm_up
from kalmq.diagnostics.verdict_words import explain
from kalmq.engine.engine import Engine
from kalmq.payloads.messages import Publication
from kalmq.payloads.topics import fill_topic
from kalmq.shard.report import DeviceSeries, Report, Series

_WHITENESS_LEVEL = 0.05
_UNTESTED, _WHITE, _NONWHITE = range(3)


class DeviceHealth(NamedTuple):
    device: str
    score: float
    verdict: str
    last_received: int
    """Epoch nanoseconds."""


class HealthTable:
    """A row for each device that a sweep has reached, or whose verdicts came from the store."""

    def __init__(self, engine: Engine) -> None:
        self.listening_since_ns: int | None = None
        """None while messages cannot arrive, so that our own outage makes no sensor silent."""
        self._engine = engine
        self._spec = engine.spec
        self._rows: dict[str, int] = {}
        self._devices: list[str] = []
        sensors = (len(self._spec.sensors),)
        each = [("verdict", np.uint8, sensors), ("heard", bool, sensors), ("whiteness", np.uint8, sensors)]
        self._blank = np.zeros(
            (), [*each, ("worst", np.uint8), ("score", float), ("last_received", np.int64)]
        )
        self._blank["verdict"] = self._blank["worst"] = Verdict.WARMING_UP
        self._table = np.full(64, self._blank)

    def verdicts(self, devices: list[str]) -> NDArray[np.uint8]:
        """Shape (devices, sensors)."""
        rows = self._find(devices)
        return np.asarray(self._table["verdict"][rows])

    def set_verdicts(self, devices: list[str], verdicts: NDArray[np.uint8]) -> None:
        rows = self._find(devices)
        self._table["verdict"][rows] = verdicts

    def judge(self, devices: list[str]) -> tuple[Evidence, Verdicts]:
        """Verdicts as of now, held by the standing ones but not replacing them."""
        now = time.time_ns()
        evidence = self._engine.evidence(devices)
        since = now if self.listening_since_ns is None else self.listening_since_ns
        return evidence, judge(evidence, self._spec, now, self.verdicts(devices), listening_since_ns=since)

    def renew(self, devices: list[str]) -> tuple[list[str], list[Publication]]:
        """Replace the standing verdicts. Returns the devices that changed, and the messages that say so."""
        evidence, verdicts = self.judge(devices)
        rows, table = self._find(devices), self._table
        changed = np.flatnonzero((table["verdict"][rows] != verdicts.verdict).any(axis=1)).tolist()
        tested = ~np.isnan(evidence.whiteness_p) & (evidence.samples >= warm_up(self._spec.config.health))
        whiteness = np.where(evidence.whiteness_p < _WHITENESS_LEVEL, _NONWHITE, _WHITE)
        table["verdict"][rows] = verdicts.verdict
        table["heard"][rows] = verdicts.heard
        table["whiteness"][rows] = np.where(tested, whiteness, _UNTESTED)
        table["worst"][rows] = verdicts.device_verdict
        table["score"][rows] = verdicts.device_score
        table["last_received"][rows] = evidence.last_received.max(axis=1)
        return [devices[index] for index in changed], self._messages(evidence, verdicts, changed)

    def repeat(self, devices: list[str]) -> list[Publication]:
        """The messages of those devices that have had one."""
        announced = (self.verdicts(devices) != Verdict.WARMING_UP).any(axis=1)
        return self._messages(*self.judge(devices), np.flatnonzero(announced).tolist())

    def remove(self, devices: list[str]) -> list[Publication]:
        """Returns the messages that clear what the broker retains about them."""
        announced = (self.verdicts(devices) != Verdict.WARMING_UP).any(axis=1).tolist()
        for device in devices:
            row, last = self._rows.pop(device), self._devices.pop()
            if last != device:
                self._rows[last], self._devices[row] = row, last
                self._table[row] = self._table[len(self._devices)]
            self._table[len(self._devices)] = self._blank
        cleared = [device for device, had in zip(devices, announced, strict=True) if had]
        return [(topic, b"", 1, True) for device in cleared for topic in self._topics(device)]

    def ranked(self, search: str = "", limit: int = 100) -> tuple[int, list[DeviceHealth]]:
        """How many ids hold the search text, and the least healthy of them, as of the last sweep."""
        if len(self._devices) < min(limit, len(self._engine)):
            self._find(self._engine.devices[: max(limit, 1000)])
        rows = np.arange(len(self._devices))
        if search := search.casefold():
            rows = np.array(
                [row for row, device in enumerate(self._devices) if search in device.casefold()], int
            )
        scores = self._table["score"][rows]
        matches = len(rows)
        if 0 < limit < matches:
            keep = scores >= np.partition(scores, -limit)[-limit]
            rows, scores = rows[keep], scores[keep]
        best = rows[np.argsort(-scores, kind="stable")[:limit]].tolist()
        fields = self._table[["score", "worst", "last_received"]][best].tolist()
        return matches, [
            DeviceHealth(self._devices[row], score, LABELS[worst], last_received)
            for row, (score, worst, last_received) in zip(best, fields, strict=True)
        ]

    def counts(self) -> dict[str, int]:
        """Devices by their worst verdict. Those that no sweep has reached yet are warming up."""
        counts = np.bincount(self._table["worst"][: len(self._devices)], minlength=len(LABELS))
        counts[Verdict.WARMING_UP] += len(self._engine) - len(self._devices)
        return dict(zip(LABELS, counts.tolist(), strict=True))

    def report(self, report: Report, config: MetricsConfig) -> None:
        name, table = self._spec.name, self._table[: len(self._devices)]
        report.add(("devices", name), len(self._engine))
        for index, sensor in enumerate(self._spec.sensors):
            verdicts = np.bincount(
                table["verdict"][:, index][table["heard"][:, index]], minlength=len(LABELS)
            )
            counts: Counter[Series] = Counter()
            for label, count in zip(LABELS, verdicts.tolist(), strict=True):
                counts["sensors", name, sensor.name, label] = count
            if sensor.measured:
                whiteness = table["whiteness"][:, index]
                counts["sensors_tested", name, sensor.name] = int((whiteness != _UNTESTED).sum())
                counts["sensors_nonwhite", name, sensor.name] = int((whiteness == _NONWHITE).sum())
            report.add_counts(counts)
        if devices := [row.device for row in self.ranked(limit=config.devices)[1]]:
            series = self._device_series(devices)
            if config.values:
                self._add_values(dict(zip(devices, series, strict=True)))
            report.devices += series

    def _device_series(self, devices: list[str]) -> list[DeviceSeries]:
        evidence, verdicts = self.judge(devices)
        name = self._spec.name
        last_received = (evidence.last_received.max(axis=1) / 1e9).tolist()
        found = []
        for row, (device, score) in enumerate(zip(devices, verdicts.device_score.tolist(), strict=True)):
            values: dict[Series, float] = {
                ("device_health_score", name, device): score,
                ("device_last_reading_timestamp_seconds", name, device): last_received[row],
            }
            for index in np.flatnonzero(verdicts.heard[row]):
                labels, at = (name, self._spec.sensors[index].name, device), (row, index)
                values["device_verdict", *labels, LABELS[verdicts.verdict[at]]] = 1
                values["device_nis_samples", *labels] = float(evidence.samples[at])
                values["device_nis_mean", *labels] = float(evidence.nis_mean[at])
                values["device_whiteness_pvalue", *labels] = float(evidence.whiteness_p[at])
            found.append(
                DeviceSeries(score, {key: value for key, value in values.items() if not math.isnan(value)})
            )
        return found

    def _add_values(self, series: dict[str, DeviceSeries]) -> None:
        latest = self._engine.latest(list(series))
        for device, means, stds in zip(
            latest.devices, latest.mean.tolist(), latest.std.tolist(), strict=True
        ):
            for state, mean, std in zip(self._spec.names, means, stds, strict=True):
                series[device].values["device_state", self._spec.name, device, state] = mean
                series[device].values["device_std", self._spec.name, device, state] = std

    def _topics(self, device: str) -> dict[str, list[int]]:
        """A device's health topics, each with the sensors that it covers."""
        topics: dict[str, list[int]] = {}
        if template := self._spec.config.health.topic:
            for index, sensor in enumerate(self._spec.sensors):
                topic = fill_topic(template, filter=self._spec.name, device=device, sensor=sensor.name)
                topics.setdefault(topic, []).append(index)
        return topics

    def _messages(self, evidence: Evidence, verdicts: Verdicts, rows: list[int]) -> list[Publication]:
        messages: list[Publication] = []
        now, worst = time.time(), verdicts.device_verdict
        for row in rows:
            device = evidence.devices[row]
            for topic, sensors in self._topics(device).items():
                if not (heard := [index for index in sensors if verdicts.heard[row, index]]):
                    continue
                verdict = LABELS[worst[row] if len(sensors) > 1 else verdicts.verdict[row, heard[0]]]
                head = {"filter": self._spec.name, "device": device, "time": now, "verdict": verdict}
                body = {self._spec.sensors[i].name: self._describe(evidence, verdicts, row, i) for i in heard}
                messages.append((topic, msgspec.json.encode(head | {"sensors": body}), 1, True))
        return messages

    def _describe(self, evidence: Evidence, verdicts: Verdicts, row: int, sensor: int) -> dict[str, Any]:
        """msgspec writes a NaN as null."""
        return asdict(explain(evidence, verdicts, self._spec, row, sensor)) | {
            "samples": int(evidence.samples[row, sensor]),
            "nis_mean": float(evidence.nis_mean[row, sensor]),
            "whiteness_p": float(evidence.whiteness_p[row, sensor]),
        }

    def _find(self, devices: list[str]) -> NDArray[np.intp]:
        """Their rows, which are added where missing. That may replace `_table`."""
        rows = self._rows
        for device in devices:
            if device not in rows:
                rows[device] = len(self._devices)
                self._devices.append(device)
        if len(rows) > len(self._table):
            self._table = np.concatenate([self._table, np.full(len(rows), self._blank)])
        return np.array([rows[device] for device in devices], np.intp)
