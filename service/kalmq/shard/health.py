"""The standing conditions and verdicts of one filter's devices, and the messages that tell of them."""

import time
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from kalmq.diagnostics.condition import CONDITIONS, URGENCY, Condition, examine
from kalmq.diagnostics.condition_words import Assessment
from kalmq.diagnostics.verdict import LABELS, Verdict, judge, warm_up
from kalmq.engine.engine import Engine
from kalmq.payloads.messages import Publication
from kalmq.payloads.topics import fill_topic

UNTESTED, WHITE, NONWHITE = range(3)
_WHITENESS_LEVEL = 0.05
_CONDITION_SHIFT = 4
"""One byte is stored for each sensor: its verdict in the low bits, and its condition above them."""
_UNKNOWN = Verdict.WARMING_UP | Condition.LEARNING << _CONDITION_SHIFT
_ABOVE_ANY_SCORE = 100.0


class Standings(NamedTuple):
    """A copy of what the last sweep found, for each device."""

    devices: list[str]
    condition: NDArray[np.uint8]
    verdict: NDArray[np.uint8]
    score: NDArray[np.float64]


def rank_of(condition: NDArray[np.uint8], score: NDArray[np.float64]) -> NDArray[np.float64]:
    """Larger is less healthy: by the condition, and among equals by the fit."""
    return np.asarray(_ABOVE_ANY_SCORE * URGENCY[condition] + score)


class HealthTable:
    """A row for each device that a sweep has reached, or whose standing came from the store."""

    def __init__(self, engine: Engine) -> None:
        self.listening_since_ns: int | None = None
        """None while messages cannot arrive, so that our own outage makes no sensor silent."""
        self.engine = engine
        self._spec = engine.spec
        self._rows: dict[str, int] = {}
        self._devices: list[str] = []
        sensors = (len(self._spec.sensors),)
        by_sensor = [(name, np.uint8, sensors) for name in ("verdict", "condition", "whiteness")]
        by_sensor += [(name, bool, sensors) for name in ("heard", "overdue")]  # type: ignore[misc]
        by_device = [("worst_verdict", np.uint8), ("worst_condition", np.uint8), ("score", float)]
        self._blank = np.zeros((), [*by_sensor, *by_device])
        self._blank["verdict"] = self._blank["worst_verdict"] = Verdict.WARMING_UP
        self._table = np.full(64, self._blank)

    @property
    def rows(self) -> NDArray[Any]:
        """Of the devices that have one. It is no copy."""
        return self._table[: len(self._devices)]

    def stored(self, devices: list[str]) -> NDArray[np.uint8]:
        """What must survive a restart, in shape (devices, sensors). The engine keeps the rest."""
        rows = self._find(devices)
        return np.asarray(self._table["verdict"][rows] | self._table["condition"][rows] << _CONDITION_SHIFT)

    def restore(self, devices: list[str], stored: NDArray[np.uint8]) -> None:
        rows = self._find(devices)
        self._table["condition"][rows], self._table["verdict"][rows] = divmod(stored, 1 << _CONDITION_SHIFT)

    def assess(self, devices: list[str]) -> Assessment:
        """As of now. The standing conditions and verdicts bear on it, but are not replaced."""
        now, rows = time.time_ns(), self._find(devices)
        evidence, standing = self.engine.evidence(devices), self._table[rows]
        since = now if self.listening_since_ns is None else self.listening_since_ns
        conditions = examine(evidence, self._spec, now, standing["condition"], listening_since_ns=since)
        verdicts = judge(evidence, self._spec, now, standing["verdict"], listening_since_ns=since)
        return Assessment(self._spec, evidence, conditions, verdicts)

    def renew(self, devices: list[str]) -> tuple[list[str], list[Publication]]:
        """Replace what stands. Returns the devices that changed, and the messages that say so."""
        found, before = self.assess(devices), self.stored(devices)
        rows, table, evidence = self._find(devices), self._table, found.evidence
        tested = ~np.isnan(evidence.whiteness_p) & (evidence.samples >= warm_up(self._spec.config.health))
        whiteness = np.where(evidence.whiteness_p < _WHITENESS_LEVEL, NONWHITE, WHITE)
        table["whiteness"][rows] = np.where(tested, whiteness, UNTESTED)
        table["heard"][rows] = found.conditions.heard
        table["overdue"][rows] = found.conditions.overdue
        table["condition"][rows] = found.conditions.condition
        table["worst_condition"][rows] = found.conditions.device_condition
        table["verdict"][rows] = found.verdicts.verdict
        table["worst_verdict"][rows] = found.verdicts.device_verdict
        table["score"][rows] = found.verdicts.device_score
        changed = np.flatnonzero((self.stored(devices) != before).any(axis=1)).tolist()
        return [devices[index] for index in changed], self._messages(found, changed)

    def repeat(self, devices: list[str]) -> list[Publication]:
        """The messages of those devices that have had one."""
        return self._messages(self.assess(devices), np.flatnonzero(self._announced(devices)).tolist())

    def remove(self, devices: list[str]) -> list[Publication]:
        """Returns the messages that clear what the broker retains about them."""
        announced = self._announced(devices).tolist()
        for device in devices:
            row, last = self._rows.pop(device), self._devices.pop()
            if last != device:
                self._rows[last], self._devices[row] = row, last
                self._table[row] = self._table[len(self._devices)]
            self._table[len(self._devices)] = self._blank
        cleared = [device for device, had in zip(devices, announced, strict=True) if had]
        return [(topic, b"", 1, True) for device in cleared for topic in self._topics(device)]

    def standings(self) -> Standings:
        """A device that no sweep has reached yet is learning, and warming up."""
        if len(self._devices) < len(self.engine):
            self._find(self.engine.devices)
        columns = (self.rows[name].copy() for name in ("worst_condition", "worst_verdict", "score"))
        return Standings(self._devices.copy(), *columns)

    def _announced(self, devices: list[str]) -> NDArray[np.bool_]:
        return np.asarray((self.stored(devices) != _UNKNOWN).any(axis=1))

    def _topics(self, device: str) -> dict[str, list[int]]:
        """A device's health topics, each with the sensors that it covers."""
        topics: dict[str, list[int]] = {}
        if template := self._spec.config.health.topic:
            for index, sensor in enumerate(self._spec.sensors):
                topic = fill_topic(template, filter=self._spec.name, device=device, sensor=sensor.name)
                topics.setdefault(topic, []).append(index)
        return topics

    def _messages(self, found: Assessment, rows: list[int]) -> list[Publication]:
        messages: list[Publication] = []
        worst = found.conditions.device_condition, found.verdicts.device_verdict
        for row in rows:
            device = found.evidence.devices[row]
            for topic, sensors in self._topics(device).items():
                if not (heard := [index for index in sensors if found.conditions.heard[row, index]]):
                    continue
                condition, verdict = worst[0][row], worst[1][row]
                if len(sensors) == 1:
                    at = row, sensors[0]
                    condition, verdict = found.conditions.condition[at], found.verdicts.verdict[at]
                message = {
                    "filter": self._spec.name,
                    "device": device,
                    "time": time.time(),
                    "condition": CONDITIONS[condition],
                    "verdict": LABELS[verdict],
                    "sensors": {
                        self._spec.sensors[index].name: _describe(found, row, index) for index in heard
                    },
                }
                messages.append((topic, msgspec.json.encode(message), 1, True))
        return messages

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


def _describe(found: Assessment, row: int, sensor: int) -> dict[str, Any]:
    """msgspec writes a NaN as null."""
    return found.words(row, sensor) | {
        "samples": int(found.evidence.samples[row, sensor]),
        "nis_mean": float(found.evidence.nis_mean[row, sensor]),
        "whiteness_p": float(found.evidence.whiteness_p[row, sensor]),
    }
