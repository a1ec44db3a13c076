"""What a store holds, and the bytes of a journal entry.

The state of a device is its snapshot, plus the journal's later entries run through the engine again.
"""

import hashlib
import json
import zlib
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from kalmq.engine.batch import Reading, Readings
from kalmq.models.spec import FilterSpec

PARTITIONS = 256
"""Fixed by the format. A writer owns whole partitions."""

ALL_PARTITIONS = frozenset(range(PARTITIONS))

POSITIONS = 1 << 40
"""More than one writer can use. Fixed by the format."""

_COLUMNS = {
    "sensor": "<i4",
    "time": "<i8",
    "received": "<i8",
    "source": "<u4",
    "flags": "u1",
    "values": "<f8",
}
_pack = msgspec.msgpack.Encoder().encode
encode_reading = _pack
decode_reading = msgspec.msgpack.Decoder(Reading).decode
"""It has the sensors and columns of the layout that wrote it."""


def partition_of(device: str) -> int:
    return zlib.crc32(device.encode()) % PARTITIONS


class Mark(NamedTuple):
    """A place in the journal. Each writer has a higher epoch than all before it."""

    epoch: int
    position: int

    @property
    def number(self) -> int:
        """Both in one, in the same order."""
        return self.epoch * POSITIONS + self.position


@dataclass(frozen=True)
class Layout:
    """How to read the bytes that one configuration of a filter wrote."""

    filter: str
    model: str
    """The names of the states. A filter's snapshots under another name are carried over or set aside."""
    sensors: dict[str, list[str]]
    """The columns of each sensor's readings, both in order."""
    engine: dict[str, Any]
    settings: str | None = None
    """A configuration, as JSON, from which this filter can be made again. Formats before 4 have none."""

    @classmethod
    def of(cls, spec: FilterSpec, engine: dict[str, Any]) -> Self:
        sensors = {s.name: [f"{column.kind}:{column.name}" for column in s.columns] for s in spec.sensors}
        return cls(spec.name, ", ".join(spec.states), sensors, engine, spec.settings)

    @cached_property
    def text(self) -> str:
        parts = {"filter": self.filter, "model": self.model, "sensors": self.sensors, "engine": self.engine}
        return json.dumps(parts if self.settings is None else parts | {"settings": self.settings})

    @cached_property
    def id(self) -> int:
        """A hash, so that writers agree on it without asking each other."""
        return int.from_bytes(hashlib.sha256(self.text.encode()).digest()[:7])


class Kind(IntEnum):
    """What a journal entry records. The numbers are stored."""

    READINGS = 0
    FORECAST = 1
    """Estimates on a timer, each of which used up a `seq`."""
    VERDICTS = 2
    DEFERRED = 3
    """Readings that wait to be fused. No snapshot holds them."""
    RESUMED = 4
    """Like `READINGS`, but each was the oldest that waited for its device."""
    WAITING = 5
    """All that wait for these devices, written again so that the journal before can be trimmed."""
    READING = 6
    """One alone. Its body is a `Reading`, as a MessagePack array."""
    ABSENT = 7
    """Devices that were taken out of their zones for being silent."""
    EVENTS = 8
    """Events of zones, which the broker has yet to get."""
    UNCONFIRMED = 9
    """All such events of the writer's that it has still not confirmed. Earlier entries about events are
    spent."""


class Entry(msgspec.Struct, array_like=True, gc=False):
    position: int
    layout: int
    kind: int
    body: bytes
    """A MessagePack array: the device ids, then little-endian arrays with a row for each."""


class Snapshot(NamedTuple):
    device: str
    layout: int
    mark: Mark
    """Entries up to and including this one are in the state."""
    verdicts: bytes
    """One byte for each sensor, which holds its condition too."""
    state: bytes | None
    """None for a device that was removed, while the journal still holds entries about it."""


class Writer(NamedTuple):
    """A process that wrote to the store, and whose journal has not been taken over yet."""

    epoch: int
    delivered: int
    """The broker has what its entries up to this position led to."""
    partitions: frozenset[int]


class Holding(NamedTuple):
    """The snapshots of one model of one filter."""

    filter: str
    model: str
    devices: int
    saved: int
    """When the newest was written, in epoch seconds."""


@dataclass(slots=True)
class Change:
    """What one transaction does, in this order."""

    layouts: list[Layout] = field(default_factory=list)
    drop: list[Holding] = field(default_factory=list)
    carry: dict[Holding, str] = field(default_factory=dict)
    """Snapshots that now count as those of another model, which shares states with theirs."""
    set_aside: list[int] = field(default_factory=list)
    """Layouts whose snapshots the engine cannot use, although the states have the same names."""
    entries: list[Entry] = field(default_factory=list)
    snapshots: list[tuple[Layout, list[Snapshot]]] = field(default_factory=list)
    resets_done: list[tuple[str, str]] = field(default_factory=list)
    notes: dict[str, Any] = field(default_factory=dict)
    """JSON values by name."""
    delivered: int | None = None
    trim: int | None = None
    """Snapshots cover the writer's journal up to this position, and all of earlier writers'."""


def encode_readings(readings: Readings) -> bytes:
    columns = [np.asarray(getattr(readings, name), dtype).tobytes() for name, dtype in _COLUMNS.items()]
    return _pack([readings.devices, *columns])


def decode_readings(body: bytes, written: Layout, wanted: Layout) -> Readings:
    """Sensors and columns are matched by name. Readings of a sensor that is gone are left out."""
    devices, *buffers = msgspec.msgpack.decode(body)
    arrays = {
        name: np.frombuffer(data, _COLUMNS[name]).copy() for name, data in zip(_COLUMNS, buffers, strict=True)
    }
    values = arrays["values"] = arrays["values"].reshape(
        len(devices), max(map(len, written.sensors.values()))
    )
    if list(written.sensors.items()) == list(wanted.sensors.items()):
        return Readings(devices, **arrays)
    old_sensor = arrays["sensor"]
    sensor = arrays["sensor"] = np.full(len(devices), -1, np.int32)
    moved = arrays["values"] = np.full((len(devices), max(map(len, wanted.sensors.values()))), np.nan)
    for index, (name, columns) in enumerate(wanted.sensors.items()):
        if name in written.sensors:
            rows = old_sensor == list(written.sensors).index(name)
            sensor[rows] = index
            for place, column in enumerate(columns):
                if column in written.sensors[name]:
                    moved[rows, place] = values[rows, written.sensors[name].index(column)]
    return Readings(devices, **arrays).take(np.flatnonzero(sensor >= 0))


def encode_devices(devices: list[str], verdicts: NDArray[np.uint8] | None = None) -> bytes:
    """The body of a `FORECAST` or `ABSENT` entry, or with verdicts of a `VERDICTS` entry."""
    return _pack([devices, b"" if verdicts is None else verdicts.tobytes()])


def decode_devices(body: bytes) -> tuple[list[str], NDArray[np.uint8]]:
    """The devices of any entry, and the rows of bytes that `encode_devices` gave them."""
    devices, rows, *_ = msgspec.msgpack.decode(body)
    return devices, np.frombuffer(rows, np.uint8).reshape(len(devices), -1)


def encode_events(events: dict[bytes, str]) -> bytes:
    """From the device of each payload."""
    return _pack([list(events.values()), list(events)])


def decode_events(body: bytes) -> dict[bytes, str]:
    devices, payloads = msgspec.msgpack.decode(body)
    return dict(zip(payloads, devices, strict=True))
