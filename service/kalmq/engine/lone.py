"""One reading at a time, without NumPy: for a lone message, setting up columns would be most of the cost.

The request, its reading and the room for its estimate lie in one buffer, which is written and read whole.
"""

import ctypes
import struct

import numpy as np
from msgspec.structs import astuple

from kalmq.engine import commands
from kalmq.engine.batch import Estimate, Reading, Readings, Result
from kalmq.engine.core import Core
from kalmq.engine.memory.groups import Output, Request, Row

_GIVEN = Row.struct_format("device", "time", "received", "sensor", "source", "flags")
_ANSWERED = Output.struct_format("time", "seq", "nis", "sensor", "outcome")


class Lone:
    def __init__(self, core: Core) -> None:
        self._core, self._names = core, len(core.spec.names)
        self.known = core.addresses
        self._has_zones = bool(core.spec.config.zones)
        width, each = core.shape.width, core.request.numbers_each
        fields = [("rows", Row), ("values", float, (width,)), ("heads", Output), ("numbers", float, (each,))]
        self._kind = np.dtype(fields)
        """What follows the request in the buffer. Each field is the whole of the request's array of that
        name."""
        size = ctypes.sizeof(Request)
        self._buffer = bytearray(size + self._kind.itemsize)
        self._record = memoryview(self._buffer)[size:]
        request = self._request = Request.from_buffer(self._buffer)
        arrays = np.frombuffer(self._record, self._kind)
        for name, *_ in fields:
            setattr(request, str(name), (arrays[str(name)].ctypes.data, arrays[str(name)].size))
        request.command, request.count = commands.PROCESS, 1
        request.capacity, request.numbers_each = 1, each
        self._fresh = bytes(request)
        self._write = struct.Struct(f"={size}s{_GIVEN}{width}d").pack_into
        self._read = struct.Struct(f"={ctypes.sizeof(Row) + 8 * width}x{_ANSWERED}{each}d").unpack
        self._run = core.runner(request)
        self.devices: list[str] = []
        """Of the readings that `review` has not given yet."""
        self._records = bytearray()
        """A copy of the buffer's record after each of them."""
        self._answered: list[int] = []
        """The places among them of those that yielded an estimate."""

    def process(self, reading: Reading) -> Estimate | None:
        """As `Engine.process` would, for a device that it knows. It gives no details, and smooths nothing."""
        device, sensor, time, received, source, flags, values = astuple(reading)
        address, request = self.known[device], self._request
        self._write(self._buffer, 0, self._fresh, address, time, received, sensor, source, flags, *values)
        self._run()
        while not request.cursor:
            self._core.tend([device])
            self._run()
        if self._has_zones and self._core.fleet.changed:
            self._core.tend([device])
        self._records += self._record
        self.devices.append(device)
        if not request.produced:
            return None
        self._answered.append(len(self.devices) - 1)
        time, seq, nis, sensor, outcome, *numbers = self._read(self._record)
        n, zones = self._names, self._core.zones_from
        parts = numbers[:n], numbers[n : 2 * n], numbers[2 * n : zones], numbers[zones:]
        return Estimate(device, time, seq, sensor, outcome, nis, *parts)

    def forget(self) -> None:
        self._records, self.devices, self._answered = bytearray(), [], []

    def review(self) -> tuple[Readings, Result]:
        """All since the last call, as if they had been one batch."""
        records, devices, answered = np.frombuffer(self._records, self._kind), self.devices, self._answered
        self.forget()
        rows, heads = records["rows"], records["heads"][answered]
        heads["row"] = answered
        estimates = self._core.estimates((heads, records["numbers"][answered]), devices, from_batch=True)
        stamps = (
            rows["time"],
            rows["received"],
            rows["source"].astype(np.uint32),
            rows["flags"].astype(np.uint8),
        )
        outcome, event = rows["outcome"].astype(np.uint8), rows["event"].astype(np.uint8)
        readings = Readings(devices, rows["sensor"], *stamps, records["values"])
        return readings, Result(outcome, event, rows["rewound"], estimates, None, None)
