"""What goes into the engine and what comes out, as columns of a batch.

Times are integer nanoseconds: since the epoch, or on the device's own clock when they are small.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np
from msgspec.structs import astuple
from numpy.typing import NDArray

NO_TIME = -(2**63)
"""In `received`: the arrival time is not known."""

OWN_CLOCK_BELOW_NS = 10**18
"""A stamp before September 2001 is on the device's own clock, or on one that was never set."""

# Bits of `Readings.flags`.
UNSTAMPED = 1
"""The time is the arrival time."""
RETAINED = 2
"""The broker replayed the message, so its arrival time says nothing about the device's clock."""
WILD = 4
"""The rest of a recording shows the stamp to be far ahead. It counts as `future`."""
MIDWAY = 8
"""A later sample of the same message follows, and will yield the estimate."""


ZONE_NUMBERS = 5
SIDE, PROBABILITY, ETA, EARLIEST, LATEST = range(ZONE_NUMBERS)
"""What an estimate says of each zone. The last three are in seconds, or NaN."""

_LONGEST_NS = 2**61


def nanoseconds(seconds: float) -> int:
    return round(min(seconds * 1e9, _LONGEST_NS))


class Outcome(IntEnum):
    """What became of a reading. The lower-case name is the public label."""

    FUSED = 0
    LATE = 1
    GATED = 2
    TOO_LATE = 3
    DUPLICATE = 4
    FUTURE = 5
    INVALID = 6
    IGNORED = 7


class Event(IntEnum):
    """Why a reading was refused, or what else it set off. The lower-case name is the public label."""

    NONE = 0
    # Reasons for `invalid`, `ignored` and `too_late`.
    TOO_MANY_DEVICES = 1
    HISTORY_FULL = 2
    MISSING_VALUE = 3
    """A `msg.` value that a present field needs is absent."""
    BAD_STD = 4
    """The noise is absent or not positive, and the field has no `std_default`."""
    BAD_EXPRESSION = 5
    """`measures` or `value` is not a finite number for this reading."""
    REPEATED = 6
    NO_VALUE = 7
    # The estimate moved to rejected readings that agreed with each other.
    RECOVERED = 8
    # The device's filter started again.
    NON_FINITE_PREDICTION = 9
    NON_FINITE_UPDATE = 10
    # A sensor's clock changed.
    CLOCK_RESTARTED = 11
    CLOCK_JUMPED_BACK = 12
    CLOCK_JUMPED_AHEAD = 13
    CLOCK_SYNCHRONISED = 14
    # The sensor whose inputs end their intervals is silent, so the reading is ignored; or it is back.
    NO_INPUTS = 15
    INPUTS_RESUMED = 16
    # The readings kept contradicting the estimate, so the filter started again.
    CONTRADICTED = 17


CLOCK_EVENTS = tuple(event for event in Event if event.name.startswith("CLOCK_"))


@dataclass(frozen=True, slots=True)
class Readings:
    """Readings of one filter, in arrival order."""

    devices: list[str]
    sensor: NDArray[np.int32]
    """Index into `FilterSpec.sensors`."""
    time: NDArray[np.int64]
    received: NDArray[np.int64]
    source: NDArray[np.uint32]
    """CRC-32 of the topic. Equal values at one time are duplicates only if they share it, or are relayed."""
    flags: NDArray[np.uint8]
    values: NDArray[np.float64]
    """Shape (readings, `FilterSpec.width`), by the sensor's `columns`. Finite, or NaN for no value."""

    def __len__(self) -> int:
        return len(self.devices)

    def take(self, rows: NDArray[np.intp]) -> Self:
        """The given rows, in the given order."""
        devices = [self.devices[row] for row in rows.tolist()]
        return type(self)(devices, *(getattr(self, name)[rows] for name in _ARRAYS))

    def singly(self) -> list["Reading"]:
        return list(map(Reading, self.devices, *(getattr(self, name).tolist() for name in _ARRAYS)))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """One batch from several."""
        devices = [device for part in parts for device in part.devices]
        return cls(devices, *(np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS))


_ARRAYS = ("sensor", "time", "received", "source", "flags", "values")


class Reading(msgspec.Struct, array_like=True, gc=False):
    """One row of `Readings`, in plain numbers."""

    device: str
    sensor: int
    time: int
    received: int
    source: int
    flags: int
    values: list[float]

    def as_batch(self) -> Readings:
        kinds = np.int32, np.int64, np.int64, np.uint32, np.uint8, np.float64
        return Readings([self.device], *map(np.array, zip(astuple(self)[1:]), kinds))


@dataclass(frozen=True, slots=True)
class Estimates:
    """Estimates of one filter. Each device's are in the order to publish them."""

    devices: list[str]
    row: NDArray[np.int32]
    """The reading of the batch that yielded each, or -1."""
    time: NDArray[np.int64]
    seq: NDArray[np.int64]
    sensor: NDArray[np.int32]
    outcome: NDArray[np.uint8]
    nis: NDArray[np.float64]
    """NaN where nothing was measured. All other numbers are finite."""
    mean: NDArray[np.float64]
    """Shape (estimates, len(`FilterSpec.names`))."""
    std: NDArray[np.float64]
    covariance: NDArray[np.float64] | None
    """Shape (estimates, states, states), if the filter publishes it."""
    age: NDArray[np.float64]
    """Seconds from the device's newest reading to `time`: 0 but in forecasts."""
    zones: NDArray[np.float64] | None = None
    """Shape (estimates, zones, `ZONE_NUMBERS`), if the filter has zones."""

    def __len__(self) -> int:
        return len(self.devices)

    def take(self, rows: NDArray[np.intp]) -> Self:
        _, *columns = (getattr(self, name) for name in self.__dataclass_fields__)
        taken: list[Any] = [column if column is None else column[rows] for column in columns]
        return type(self)([self.devices[row] for row in rows.tolist()], *taken)


class Estimate(msgspec.Struct, gc=False):
    """One row of `Estimates`, which a reading yielded, in plain numbers."""

    device: str
    time: int
    seq: int
    sensor: int
    outcome: int
    nis: float
    mean: list[float]
    std: list[float]
    covariance: list[float]
    """By rows, or empty."""
    zones: list[float]

    def as_batch(self) -> Estimates:
        kinds = np.int32, np.int64, np.int64, np.int32, np.uint8, float, float, float
        columns: list[Any] = list(map(np.array, zip((0, *astuple(self)[1:-2])), kinds))
        size = math.isqrt(len(self.covariance))
        columns += [np.reshape(self.covariance, (1, size, size)) if size else None, np.zeros(1)]
        columns += [np.reshape(self.zones, (1, -1, ZONE_NUMBERS)) if self.zones else None]
        return Estimates([self.device], *columns)


class ZoneChange(NamedTuple):
    device: str
    zone: int
    event: str
    """`enter` or `leave`."""
    time: int
    seq: int
    """It counts the device's changes, apart from its estimates."""
    probability: float


@dataclass(frozen=True, slots=True)
class Details:
    """Per reading, as judged on arrival. Fields follow the sensor's `measured`; NaN marks an absent one."""

    innovation: NDArray[np.float64]
    """Reading minus prediction, shape (readings, most fields)."""
    residual: NDArray[np.float64]
    """Reading minus the updated estimate."""
    normalised: NDArray[np.float64]
    """The innovation whitened by its covariance S. NaN for a reading that went into start-up."""
    log_determinant: NDArray[np.float64]
    """log det S, shape (readings,)."""


@dataclass(frozen=True, slots=True)
class Result:
    """What one batch of readings led to."""

    outcome: NDArray[np.uint8]
    """An `Outcome` per reading."""
    event: NDArray[np.uint8]
    """An `Event` per reading."""
    rewound: NDArray[np.int32]
    """Per reading, how many readings were filtered again because of it. A shared rewind counts once."""
    estimates: Estimates
    smoothed: Estimates | None
    """Fixed-lag estimates that fell due, if the filter publishes them."""
    details: Details | None
