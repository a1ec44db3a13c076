"""The last readings and estimates of some devices, for the page. The engine lets them go after `lateness`."""

import numpy as np
from numpy.typing import NDArray

from kalmq.engine.batch import NO_TIME, OWN_CLOCK_BELOW_NS, Estimates, Outcome, Readings
from kalmq.engine.engine import History
from kalmq.models.spec import FilterSpec

READINGS = 300
"""Of each device."""
BYTES = 4 << 20
"""Of each filter. Devices get room as they come, and one that is looked at takes it from another."""
_MOST_NOTED = 2000
_HEAD = 4


class Recent:
    """Batches are only noted as they pass, and sorted by device many at once."""

    def __init__(self, spec: FilterSpec) -> None:
        self._width = spec.width
        columns = _HEAD + spec.width + 2 * len(spec.names)
        self._rows = np.zeros((max(BYTES // (8 * READINGS * columns), 1), READINGS, columns))
        self._counts = np.zeros(len(self._rows), np.int64)
        self._free = list(range(len(self._rows)))[::-1]
        self._slots: dict[str, int] = {}
        """The device that was looked at last comes last."""
        self._noted: list[tuple[NDArray[np.float64], Estimates]] = []
        self._count = 0

    def note(self, readings: Readings, estimates: Estimates) -> None:
        if estimates.devices:
            self._noted.append((readings.values, estimates))
            self._count += len(readings)
            if self._count >= _MOST_NOTED:
                self.fold()

    def fold(self) -> None:
        if not self._noted:
            return
        noted, self._noted, self._count = self._noted, [], 0
        devices = [device for _, estimates in noted for device in estimates.devices]
        for device in dict.fromkeys(devices) if self._free else ():
            if self._free and device not in self._slots:
                self._slots[device] = self._free.pop()
        slots = np.array([self._slots.get(device, -1) for device in devices], np.intp)
        if not (slots >= 0).any():
            return
        time, sensor, outcome, nis, mean, std = (
            np.concatenate([getattr(estimates, name) for _, estimates in noted])
            for name in ("time", "sensor", "outcome", "nis", "mean", "std")
        )
        values = np.concatenate([given[estimates.row] for given, estimates in noted])
        # A correction has the time of the newest reading, not that of its own.
        rows = np.flatnonzero((slots >= 0) & (outcome != Outcome.LATE))
        rows = rows[np.argsort(slots[rows], kind="stable")]
        slots = slots[rows]
        places = self._counts[slots] + np.arange(len(rows)) - np.searchsorted(slots, slots)
        columns = time.view(np.float64), sensor, outcome, nis, values, mean, std
        self._rows[slots, places % READINGS] = np.column_stack([column[rows] for column in columns])
        np.add.at(self._counts, slots, 1)

    def extend(self, device: str, history: History) -> History:
        """The engine's history, with what is older in front."""
        self.fold()
        if device not in self._slots and not self._free:
            self.forget([next(iter(self._slots))])
        slot = self._slots[device] = self._slots.pop(device) if device in self._slots else self._free.pop()
        rows = self._rows[slot, : self._counts[slot]]
        time = rows[:, 0].view(np.int64)
        order = np.argsort(time, kind="stable")
        if len(history.time):
            # Readings from before the device's clock was set have no place beside dates.
            earliest = OWN_CLOCK_BELOW_NS if history.time[0] >= OWN_CLOCK_BELOW_NS else NO_TIME
            order = order[(earliest <= time[order]) & (time[order] < history.time[0])]
        _, sensor, outcome, nis = rows[order, :_HEAD].T
        values = rows[order, _HEAD : _HEAD + self._width]
        mean, std = np.split(rows[order, _HEAD + self._width :], 2, axis=1)
        older = time[order], sensor, values, outcome, nis, mean, std
        newer = (getattr(history, name) for name in History.__dataclass_fields__)
        return History(*(np.concatenate([a.astype(b.dtype), b]) for a, b in zip(older, newer, strict=True)))

    def forget(self, devices: list[str]) -> None:
        self.fold()
        for device in devices:
            if (slot := self._slots.pop(device, None)) is not None:
                self._counts[slot] = 0
                self._free.append(slot)
