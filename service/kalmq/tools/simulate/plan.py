"""What to simulate."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from kalmq.config.errors import ConfigError

DEFAULT_START_NS = 1_767_225_600 * 10**9
"""2026-01-01 00:00 UTC. It is fixed so that a seed gives the same recording on any day."""

Range = tuple[float, float]


class SimulationError(ConfigError):
    """The model cannot be simulated as asked. The text gives the remedy."""


@dataclass(frozen=True)
class Fault:
    """A way in which one sensor of some devices departs from the model."""

    sensor: str
    devices: Collection[int]
    """By position in the fleet."""
    start: float = 0.0
    """Seconds into the simulation."""
    noise: float = 1.0
    """A factor on the sensor's noise."""
    bias: float = 0.0
    """An offset, in standard deviations of that noise."""
    stuck: bool = False
    silent: bool = False


@dataclass(frozen=True)
class Plan:
    devices: int | Sequence[str] = 3
    """How many, or their ids."""
    rate: float | None = None
    """Readings per second of each sensor of each device. By default 1, or one per step of the model."""
    rates: Mapping[str, float] = field(default_factory=dict)
    """The same, by sensor."""
    seed: int = 0
    start_ns: int = DEFAULT_START_NS
    late: float = 0.0
    """The share of readings that are held up. Like `duplicates`, it needs a sensor with a `time`."""
    delay: float | None = None
    """The longest hold-up in seconds. By default 10 readings, or half of `lateness` if that is less."""
    duplicates: float = 0.0
    outliers: float = 0.0
    """The share of readings that are far off."""
    outlier_size: Range = (10, 50)
    """How far, in standard deviations."""
    values: Mapping[str, Range] = field(default_factory=dict)
    """Where a state starts, or an input or a `msg.` value lies: uniformly between the two."""
    faults: Sequence[Fault] = ()

    @property
    def ids(self) -> list[str]:
        if isinstance(self.devices, int):
            return [f"sim-{number}" for number in range(self.devices)]
        return list(self.devices)
