"""A filter with its library entries expanded and its names checked: what the other layers work from."""

from dataclasses import dataclass, field
from typing import Literal

from kalmq.config.errors import Source
from kalmq.config.payload import ValueOptions
from kalmq.config.schema import FilterConfig
from kalmq.config.sensor import SensorConfig
from kalmq.models.equations import Equations

METRES_A_DEGREE = 111_200.0
"""Of latitude, on average. It is for sizes of errors and steps. A geographic model itself uses the
ellipsoid."""

_ON_EARTH = {"lat": "°", "lon": "°", "v_east": "m/s", "v_north": "m/s", "speed": "m/s", "altitude": "m"}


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
    """The keys of the fields that measure something, in the order of the measurement vector.

    A sensor that only makes assumptions has none.
    """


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
    settings: str | None = field(repr=False, compare=False)
    """A configuration, as JSON, with only this filter and the limits, as the user wrote them."""

    @property
    def width(self) -> int:
        """The number of values in each row of a batch of readings."""
        return max(len(sensor.columns) for sensor in self.sensors)

    @property
    def names(self) -> tuple[str, ...]:
        """The columns of an estimate: states, then outputs."""
        return self.states + self.outputs

    @property
    def group(self) -> str:
        """Its name in the file."""
        return self.config.group or self.name

    @property
    def has_assumptions(self) -> bool:
        return any(
            own.config.assumes is not None for sensor in self.equations.sensors for own in sensor.measuring
        )

    def unit_of(self, name: str) -> str | None:
        """As declared, or that which a field that reads it directly is converted to."""
        model, options = self.config.model, self.config.publish.home_assistant
        entity = ((options and options.entities) or {}).get(name)
        fields = (field for sensor in self.sensors for field in sensor.config.fields.values())
        units = [(model.states.get(name) or model.outputs[name]).unit, entity.unit if entity else None]
        units += [field.to for field in fields if field.measures == name]
        units += [_ON_EARTH.get(name)] if model.geographic else []
        return next(filter(None, units), None)
