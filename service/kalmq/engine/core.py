"""One filter's `Context`: fills it in from the configuration, owns its memory, and makes the calls."""

import ctypes
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmq.config.service import LimitsConfig
from kalmq.diagnostics.evidence import NIS_BUCKETS
from kalmq.engine import commands, search
from kalmq.engine.batch import NO_TIME
from kalmq.engine.context import Context, Output, Profile, Row, Rule
from kalmq.engine.gate import LONGEST_DISPUTE
from kalmq.engine.output import OUTPUT
from kalmq.engine.pools import Pool
from kalmq.engine.records import Clock, Device
from kalmq.engine.shape import DEVICE, layout_of, shape_of
from kalmq.estimators.native import allocate, pointer
from kalmq.estimators.prior import prior_of
from kalmq.estimators.workspace import Workspace
from kalmq.models.scope import mask_of
from kalmq.models.spec import FilterSpec

Records = NDArray[np.void]

_ROW = np.dtype(Row)
_ROUNDING_NS = 1000
"""Stamps in floating-point seconds are no finer, so a reading exactly `lateness` behind is let in."""
_HISTORY_BYTES = 64 << 20
_LONGEST_NS = 2**61


def nanoseconds(seconds: float) -> int:
    return round(min(seconds * 1e9, _LONGEST_NS))


class Core:
    def __init__(self, spec: FilterSpec, limits: LimitsConfig, *, whole: bool, smooth: bool) -> None:
        self.spec = spec
        self.layout = layout_of(spec)
        self.context = c = Context(shape=shape_of(self.layout), keeps_all=smooth)
        self.addresses: dict[str, int] = {}
        """Of the devices, by id."""
        self._space = Workspace(spec, c.w)
        self._apply_settings(limits, whole)
        self._rules = self._describe_sensors()
        c.rules = ctypes.addressof(self._rules)
        self.buffers = self._allocate()
        self._kept: list[Any] = []
        self._profiles = {device: self._profile(device) for device in spec.equations.parameters}
        self._entries, self._devices = Pool(c.shape.entry), Pool(c.shape.device)
        self._unused_devices: list[int] = []
        self.new_device = self._device_template()
        self._address, self._run = ctypes.addressof(c), commands.compiled_run()

        names, states = len(spec.names), len(spec.states)
        fields: list[Any] = [("head", np.dtype(Output)), ("mean", float, (names,)), ("std", float, (names,))]
        self._output = np.dtype(fields + [("covariance", float, (states, states))] * c.with_covariance)
        c.output_words = OUTPUT + 2 * names + c.with_covariance * states**2

    def _apply_settings(self, limits: LimitsConfig, whole: bool) -> None:
        c, config, structure = self.context, self.spec.config, self._space.structure
        c.visible, c.measured, c.place = len(self.spec.states), structure.measured, structure.place
        periods = self.spec.equations.dynamics.periods
        c.angles = sum(bool(period) << index for index, period in enumerate(periods)) & ~c.place
        c.step = max(nanoseconds(config.model.step), 1) if config.model.step else 0
        c.lateness = nanoseconds(config.lateness) + _ROUNDING_NS
        c.future = nanoseconds(min(max(config.lateness, 5), 60) if config.future is None else config.future)
        c.lag = nanoseconds(config.publish.smoothed.lag) if config.publish.smoothed and not c.keeps_all else 0
        affordable = max(_HISTORY_BYTES // (8 * c.shape.entry), 32)
        c.history, c.longest_dispute = min(limits.history, affordable), min(LONGEST_DISPUTE, affordable)
        c.window = 2**31 - 1 if whole else config.health.window
        c.with_covariance = config.publish.covariance

    def _describe_sensors(self) -> ctypes.Array[Rule]:
        """At one moment inputs come first, then the sensors by name, so the file's order has no effect."""
        sensors = self.spec.sensors
        direct = [
            mask_of("x", *(field.measures for field in s.measuring)) for s in self.spec.equations.sensors
        ]
        order = sorted(sensors, key=lambda sensor: (bool(sensor.measured), sensor.name))
        rules = (Rule * len(sensors))()
        for index, (sensor, rule) in enumerate(zip(sensors, rules, strict=True)):
            rule.rank, rule.columns = order.index(sensor), len(sensor.columns)
            rule.ignores_repeats = sensor.config.repeats == "ignore"
            for other in direct[:index] + direct[index + 1 :]:
                rule.shared |= other
            if adapt := sensor.config.adapt:
                rule.adapt_rate, rule.least_scale, rule.most_scale = (
                    1 / adapt.window,
                    adapt.min**2,
                    adapt.max**2,
                )
        return rules

    def _allocate(self) -> dict[str, NDArray[Any]]:
        c, shape, n = self.context, self.context.shape, self._space.size
        sizes = {
            "state": shape.covariance_at,
            "innovation": shape.fields,
            "smoothed_mean": n,
            "smoothed_covariance": n * n,
            "histogram": shape.sensors * (len(NIS_BUCKETS) + 1),
            "nis_sums": shape.sensors,
        }
        buffers = allocate(c, sizes) | allocate(c.search, search.buffer_sizes(n, shape.fields))
        c.w.u, c.w.x = (
            pointer(buffers["state"]) + 8 * shape.inputs_at,
            pointer(buffers["state"]) + 8 * shape.mean_at,
        )
        return buffers

    def _profile(self, device: str | None) -> Profile:
        prior, constants = prior_of(self._space, device), self._space.constants(device)
        self._kept += [prior, constants]
        return Profile(pointer(constants), pointer(prior.mean), pointer(prior.covariance), prior.blank)

    def _device_template(self) -> bytes:
        shape = self.context.shape
        block = bytearray(8 * shape.device)
        device = Device.from_buffer(block)
        device.received = device.newest_received = device.origin_received = device.lead = NO_TIME
        device.nis = np.nan
        for sensor in range(shape.sensors):
            Clock.from_buffer(block, 8 * (DEVICE + sensor * shape.slot)).newest = NO_TIME
        return bytes(block)

    def create(self, name: str) -> int:
        if not self._unused_devices:
            self._unused_devices = self._devices.grow()[1][::-1].tolist()
        address = self.addresses[name] = self._unused_devices.pop()
        ctypes.memmove(address, self.new_device, len(self.new_device))
        device = Device.from_address(address)
        device.profile = ctypes.addressof(self._profiles.get(name) or self._profiles[None])
        device.key = zlib.crc32(name.encode(errors="surrogatepass"))
        return address

    def destroy(self, names: Sequence[str]) -> None:
        self.call(commands.RELEASE, self.rows(names))
        self._unused_devices += [self.addresses.pop(name) for name in names]

    def reserve(self, entries: int) -> None:
        """Add unused entries."""
        self.context.free = self._entries.extend(self.context.free, entries)

    def rows(self, devices: Sequence[str]) -> Records:
        """A request about devices that exist."""
        return self.rows_at([self.addresses[device] for device in devices])

    @staticmethod
    def rows_at(addresses: Sequence[int | None]) -> Records:
        rows = np.zeros(len(addresses), _ROW)
        rows["device"] = addresses
        return rows

    def call(self, command: int, rows: Records) -> bool:
        c = self.context
        c.rows, c.count, c.cursor = pointer(rows), len(rows), 0
        return self._run(command, self._address)

    def resume(self, command: int, cursor: int | None = None) -> bool:
        """Go on with the same rows."""
        if cursor is not None:
            self.context.cursor = cursor
        return self._run(command, self._address)

    def expect(self, capacity: int) -> Records:
        """Room for the estimates of the next calls. The caller keeps it alive."""
        c, out = self.context, np.empty(capacity, self._output)
        c.out, c.capacity, c.produced = pointer(out), capacity, 0
        return out

    def collect(self, command: int, rows: Records, capacity: int) -> Records:
        """The estimates that a command writes, however many."""
        out = self.expect(capacity)
        finished, parts = self.call(command, rows), []
        while not finished:
            parts.append(out[: self.context.produced])
            out = self.expect(capacity := 2 * capacity + 1)
            finished = self.resume(command)
        last = out[: self.context.produced]
        return np.concatenate([*parts, last]) if parts else last
