"""Readings that are committed but not yet fused, because their filter is too costly to keep up at once.

Devices take turns here, so one with a backlog delays only itself.
"""

from collections import Counter, deque
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmq.engine.batch import Readings

FEW = 8
"""So many messages cost less one by one than as a batch."""

_CHEAP_S = 100e-6
"""For each reading. Below it a whole window of the broker's is fused in about a second."""
_BATCH_S = 0.05
_STEP_S = 0.002
_MEMORY = 16
"""Readings."""
_OPERATION_S = 20e-9
_COLUMNS = [field.name for field in fields(Readings)[1:]]


class Waiting:
    def __init__(self, effort: int) -> None:
        self.cost_s = effort * _OPERATION_S
        """Of fusing one reading: a guess, until some were timed."""
        self._queues: dict[str, deque[tuple[Any, ...]]] = {}
        self._kinds: list[np.dtype[Any]] = []
        self._count = 0

    def __len__(self) -> int:
        return self._count

    @property
    def matters(self) -> bool:
        """Some readings wait, or one of a few might have to."""
        return self._count > 0 or self.cost_s * FEW > _BATCH_S

    @property
    def longest(self) -> str:
        """The device with the most."""
        return max(self._queues, key=lambda device: len(self._queues[device]))

    def note_cost(self, spent_s: float, count: int) -> None:
        self.cost_s += (spent_s - count * self.cost_s) / (count + _MEMORY)

    def must_wait(self, devices: list[str]) -> NDArray[np.bool_] | None:
        """Which readings of a batch, if any. The devices with the fewest go first."""
        allowed = len(devices) if self.cost_s < _CHEAP_S else max(int(_BATCH_S / self.cost_s), 1)
        if len(devices) <= allowed and not self._queues:
            return None
        seen: Counter[str] = Counter()
        turns = np.empty(len(devices))
        for row, device in enumerate(devices):
            seen[device] += 1
            turns[row] = np.inf if device in self._queues else seen[device]
        waits = np.isinf(turns)
        waits[np.argsort(turns, kind="stable")[allowed:]] = True
        return waits if waits.any() else None

    def add(self, readings: Readings) -> None:
        columns = [getattr(readings, name) for name in _COLUMNS]
        self._kinds, self._count = [column.dtype for column in columns], self._count + len(readings)
        for device, *row in zip(readings.devices, *(column.tolist() for column in columns), strict=True):
            self._queues.setdefault(device, deque()).append(tuple(row))

    def replace(self, readings: Readings) -> None:
        """These are all that wait for their devices."""
        self._count -= sum(len(self._queues.pop(device, ())) for device in set(readings.devices))
        self.add(readings)

    def take(self) -> Readings:
        """A short step's worth: the oldest reading of each device in turn."""
        devices, rows = [], []
        for _ in range(min(max(int(_STEP_S / self.cost_s), 1), self._count)):
            devices.append(device := next(iter(self._queues)))
            rows.append(self._queues[device][0])
            self.drop([device])
        return self._readings(devices, rows)

    def drop(self, devices: list[str]) -> None:
        """The oldest reading of each, which sends it to the end of the line.

        A journal that is partly trimmed may tell of more than it has added.
        """
        for device in devices:
            if queue := self._queues.pop(device, None):
                queue.popleft()
                self._count -= 1
            if queue:
                self._queues[device] = queue

    def all(self) -> Readings:
        devices = [device for device, queue in self._queues.items() for _ in queue]
        return self._readings(devices, [row for queue in self._queues.values() for row in queue])

    def _readings(self, devices: list[str], rows: list[tuple[Any, ...]]) -> Readings:
        return Readings(devices, *map(np.array, zip(*rows, strict=True), self._kinds))
