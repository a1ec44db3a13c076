"""A filter with its library entries expanded and its names checked: what the other layers work from."""

from dataclasses import dataclass, field
from typing import Literal

from kalmq.config.errors import Source
from kalmq.config.payload import ValueOptions
from kalmq.config.schema import FilterConfig
from kalmq.config.sensor import SensorConfig
from kalmq.models.equations import Equations


@dataclass(frozen=True)
class Column:
    """One number of a reading, which the decoder fills in. NaN stands for "no value"."""

    kind: Literal["field", "msg", "row"]
    """A field's own value, a `msg.` value, or a value from the sensor's table."""
    name: str
    """The field's key, or what follows `msg.` or `row.`."""
    options: ValueOptions
    angle: bool = False
    """The model wants radians."""

    @property
    def path(self) -> str:
        return self.options.path or self.name


@dataclass(frozen=True)
class SensorSpec:
    name: str
    config: SensorConfig
    columns: tuple[Column, ...]
    measured: tuple[str, ...]
    """The keys of the fields that measure something, in the order of the measurement vector."""


@dataclass(frozen=True)
class FilterSpec:
    name: str
    config: FilterConfig
    states: tuple[str, ...]
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    sensors: tuple[SensorSpec, ...]
    """In the file's order. Readings refer to a sensor by its index here."""
    equations: Equations = field(repr=False, compare=False)
    source: Source = field(repr=False, compare=False)

    @property
    def width(self) -> int:
        """The number of values in each row of a batch of readings."""
        return max(len(sensor.columns) for sensor in self.sensors)

    @property
    def names(self) -> tuple[str, ...]:
        """The columns of an estimate: states, then outputs."""
        return self.states + self.outputs
