"""Readings in, estimates out, for all devices of one filter. It has no I/O and no clock."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kalmq.config.service import LimitsConfig
from kalmq.diagnostics.evidence import Evidence
from kalmq.engine import commands
from kalmq.engine.batch import NO_TIME, Details, Estimates, Readings, Result, ZoneChange, nanoseconds
from kalmq.engine.core import Core
from kalmq.engine.inspection import evidence_of
from kalmq.engine.lone import Lone
from kalmq.engine.memory.records import Device
from kalmq.engine.memory.shape import up_to
from kalmq.engine.stored import snapshot
from kalmq.engine.stored.fields import Layout, layout_of
from kalmq.kernels.native import pointer
from kalmq.models.spec import FilterSpec

_LONGEST_HISTORY = 2000
"""The most readings that `timeline` gives."""
_ENDLESS_WINDOW = 2**31 - 1
_LIVE_EPISODES = 6
_WHOLE_EPISODES = 100
"""The newest stretches of faults that each sensor keeps: in the daemon, and for a whole recording."""


@dataclass(frozen=True, slots=True)
class History:
    """A device's newest readings in time order, each with the estimate after it."""

    time: NDArray[np.int64]
    sensor: NDArray[np.int32]
    values: NDArray[np.float64]
    outcome: NDArray[np.uint8]
    nis: NDArray[np.float64]
    mean: NDArray[np.float64]
    std: NDArray[np.float64]


class Engine:
    """Not thread-safe. The same calls in the same order give the same results."""

    def __init__(
        self,
        spec: FilterSpec,
        limits: LimitsConfig,
        *,
        whole: bool = False,
        smooth: bool = False,
        details: bool = False,
    ) -> None:
        """With `whole` the statistics cover all readings. With `smooth` all are kept for `finish`."""
        self.spec = spec
        self._core = core = Core(spec, limits, _WHOLE_EPISODES if whole else _LIVE_EPISODES)
        self.layout = layout_of(spec, core.sizes, core.algorithm.state)
        """What `restore` needs to know of the engine that exported."""
        f = core.filter
        if details:
            f.with_details = True
        if whole:
            f.window = _ENDLESS_WINDOW
        if smooth:
            f.keeps_all, f.lag = True, 0
        self.lone = None if f.with_details or f.lag else Lone(core)
        """A quicker way for one reading of a known device, unless the filter needs the whole `Result`."""
        self._most_devices = limits.devices
        self._reported_counts = np.zeros_like(core.fleet.held["histogram"]).reshape(len(spec.sensors), -1)
        self._reported_sums = np.zeros(len(spec.sensors))

    def __len__(self) -> int:
        return len(self._core.addresses)

    def __contains__(self, device: object) -> bool:
        return device in self._core.addresses

    @property
    def devices(self) -> list[str]:
        return list(self._core.addresses)

    @property
    def effort(self) -> int:
        """Roughly the arithmetic that one reading takes, in operations."""
        return int(self._core.shape.entry_size + self.spec.equations.size**3)

    def process(self, readings: Readings) -> Result:
        core, f, count = self._core, self._core.filter, len(readings)
        values = np.ascontiguousarray(readings.values, float)
        # Without a sign, a negative index is too large.
        known = (readings.sensor.view(np.uint32) < core.shape.sensors).all()
        if values.shape != (count, core.shape.width) or not known:
            raise ValueError(f"these are not readings of the filter {self.spec.name}")
        addresses = list(map(core.addresses.get, readings.devices))
        created = self._create_missing(readings.devices, addresses) if None in addresses else []
        rows = core.rows_at(addresses)
        rows["time"], rows["received"], rows["flags"] = readings.time, readings.received, readings.flags
        rows["sensor"], rows["source"] = readings.sensor, readings.source
        core.request.values = pointer(values), values.size
        room = core.expect(count)
        details = self._room_for_details(count) if f.with_details else None

        core.carry_out(commands.PROCESS, rows, readings.devices)
        estimates = core.estimates(core.produced(room), readings.devices, from_batch=True)
        smoothed = None
        if f.lag:
            smoothed = core.estimates(core.collect(commands.SMOOTH_DUE, rows, count), readings.devices)
        if created:
            # A device whose readings were all of no use is not kept.
            core.destroy([d for d in created if Device.from_address(core.addresses[d]).received == NO_TIME])
        outcome, event = rows["outcome"].astype(np.uint8), rows["event"].astype(np.uint8)
        return Result(outcome, event, rows["rewound"].copy(), estimates, smoothed, details)

    def latest(self, devices: Sequence[str]) -> Estimates:
        """The newest estimate again, for each of the devices that has one."""
        return self._ask(commands.LATEST, devices)

    def forecast(
        self, devices: Sequence[str], now_ns: int, horizon: float = 0.0
    ) -> tuple[Estimates, Estimates | None]:
        """Estimates predicted to the present, each with a new `seq`; and the same `horizon` seconds on."""
        self.skip(devices)
        self._core.request.attach(now=now_ns, horizon=0)
        present = self._ask(commands.FORECAST, devices)
        self._core.request.horizon = nanoseconds(horizon)
        return present, self._ask(commands.FORECAST, devices) if horizon else None

    def skip(self, devices: Sequence[str]) -> None:
        """Use up the `seq` that a forecast would."""
        self._core.call(commands.TICK, self._core.rows(devices))

    @property
    def has_changes(self) -> bool:
        return bool(self._core.changes)

    def take_changes(self) -> list[ZoneChange]:
        """The zones that devices have entered and left since the last call."""
        changes, self._core.changes = self._core.changes, []
        return changes

    def occupants(self) -> list[int]:
        """How many devices are inside each zone."""
        return list(self._core.fleet.held["occupants"].tolist())

    def newly_absent(self, devices: list[str], now_ns: int) -> list[str]:
        """Those from which nothing has arrived for `absent_after`, and which `declare_absent` has not had."""
        heads = self._core.read(devices, up_to(self._core.new_device, "clocks"))["_"]
        silent = heads["received"] < now_ns - self._core.filter.held["zones"].absent_after
        return [devices[row] for row in np.flatnonzero(silent & (heads["absent"] == 0)).tolist()]

    def declare_absent(self, devices: Sequence[str]) -> None:
        """Take them out of every zone. Their newest estimates say so, under a new `seq`."""
        self._core.carry_out(commands.ABSENT, self._core.rows(devices), devices)

    def finish(self) -> Estimates:
        """With `smooth`: an estimate for each reading given all the others, device by device."""
        return self._ask(commands.SMOOTH_ALL, self.devices)

    def activity(
        self, devices: list[str] | None = None
    ) -> tuple[list[str], NDArray[np.int64], NDArray[np.int64]]:
        """The devices, by default all; the last arrival from each; how many of its readings were taken."""
        devices = self.devices if devices is None else devices
        heads = self._core.read(devices, up_to(self._core.new_device, "clocks"))["_"]
        return devices, heads["received"], heads["readings"]

    def evidence(self, devices: Sequence[str]) -> Evidence:
        return evidence_of(self._core, devices)

    def nis_histogram(self) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """By sensor: the readings in each of `NIS_BUCKETS` and beyond, and their sum of NIS per degree.

        A rewind can move a reading to a higher bucket. Prometheus would take the fall for a restart, so the
        cumulative counts wait for newer readings to make it up.
        """
        buffers = self._core.fleet.held
        cumulative = buffers["histogram"].reshape(self._reported_counts.shape).cumsum(axis=1)
        self._reported_counts = np.maximum.accumulate(np.maximum(self._reported_counts, cumulative), axis=1)
        self._reported_sums = np.maximum(self._reported_sums, buffers["nis_sums"])
        return np.diff(self._reported_counts, axis=1, prepend=0), self._reported_sums

    def timeline(self, device: str) -> History | None:
        if device not in self:
            return None
        core, values = self._core, np.empty((_LONGEST_HISTORY, self.spec.width))
        core.request.attach(values=values)
        out = core.estimates(core.collect(commands.HISTORY, core.rows([device]), _LONGEST_HISTORY), [device])
        newest_first = out.time, out.sensor, values[: len(out)], out.outcome, out.nis, out.mean, out.std
        return History(*(column[::-1] for column in newest_first))  # type: ignore[arg-type]

    def export(self, devices: Sequence[str]) -> list[bytes]:
        return snapshot.export(self._core, self.layout, devices)

    def restore(self, devices: Sequence[str], blobs: Sequence[bytes], layout: Layout) -> None:
        """Raises `IncompatibleState` for another model's devices, and `ValueError` for damaged ones."""
        snapshot.restore(self._core, self.layout, dict(zip(devices, blobs, strict=True)), layout)

    def remove(self, devices: Sequence[str]) -> None:
        self._core.destroy([device for device in dict.fromkeys(devices) if device in self])

    def _create_missing(self, devices: list[str], addresses: list[int | None]) -> list[str]:
        """Fill in the addresses of new devices, or 0 for those past the limit."""
        known, created = self._core.addresses, []
        for row, address in enumerate(addresses):
            if address is None:
                device = devices[row]
                if device not in known and len(known) < self._most_devices:
                    self._core.create(device)
                    created.append(device)
                addresses[row] = known.get(device, 0)
        return created

    def _room_for_details(self, count: int) -> Details:
        block = np.full((count, 3 * self._core.shape.fields + 1), np.nan)
        self._core.request.attach(details=block)
        innovation, residual, normalised = np.split(block[:, :-1], 3, axis=1)
        return Details(innovation, residual, normalised, block[:, -1])

    def _ask(self, command: int, devices: Sequence[str]) -> Estimates:
        return self._core.estimates(
            self._core.collect(command, self._core.rows(devices), len(devices)), devices
        )
