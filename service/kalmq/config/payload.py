"""How a sensor's messages are found and decoded."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from kalmq.config.base import Section, Shift, Written, parse_duration, short_form

_TICKS_NS = {"s": 10**9, "ms": 10**6, "us": 10**3, "µs": 10**3, "μs": 10**3, "ns": 1}


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _both_meanings(value: Any) -> Any:
    """An unquoted `1.10` stands for the number and for the text."""
    meanings: list[Any] = []
    for item in _listed(value):
        meanings += filter(_is_finite, (float(item), item.text)) if isinstance(item, Written) else [item]
    return meanings


def _is_finite(value: float | str) -> bool:
    return isinstance(value, str) or math.isfinite(value)


def _key(value: Any) -> Any:
    """YAML reads an unquoted `{room}` as a block with one empty key."""
    if isinstance(value, dict) and list(value.values()) == [None]:
        return f"{{{next(iter(value))}}}"
    return value


Key = Annotated[str, BeforeValidator(_key)]
"""`{level}` for a named level of the topic, otherwise a path into the payload."""

Texts = Annotated[list[str], BeforeValidator(_listed)]
Keys = Annotated[list[Key], BeforeValidator(_listed)]
Scalars = Annotated[list[bool | int | float | str], BeforeValidator(_both_meanings)]


class ValueOptions(Section):
    """How one number is read from a payload."""

    path: str | None = None
    """Where it is, if that is not its own key."""
    no_value: Scalars = Field(default_factory=list)
    """What the device sends when it has nothing, such as -127."""
    scale: float = 1.0
    """A factor that turns the number as sent into `unit`."""
    unit: str | None = None
    unit_from: str | None = None
    """The path at which each message names its unit. `unit` stands in where it does not."""
    to: str | None = None
    """The unit that the model uses."""
    range: tuple[float | None, float | None] | None = None
    """The lowest and highest valid value, in the model's unit."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        low, high = self.range or (None, None)
        if low is not None and high is not None and low > high:
            raise ValueError("the range runs backwards. Write it as [lowest, highest]")
        if self.scale == 0:
            raise ValueError("a scale of 0 would erase every value. Remove it")
        return self


class TimeOptions(Section):
    """Where a reading's timestamp is, and how it is written."""

    field: Texts = Field(default_factory=list)
    """Several paths, such as a date and a time of day, are joined with a space."""
    unit: str | None = None
    zone: str | None = None
    format: str | None = None
    optional: bool = False
    """Use the arrival time for a message without a stamp."""
    dates_only: bool = False
    """The same for a stamp that is no date, such as an uptime."""

    rate: Annotated[float, Field(gt=0)] | str | None = None
    """In Hz, or its path: the samples of a message that share a stamp follow it at this rate."""

    _short_form = short_form("field")

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, unit: str | None) -> str | None:
        if unit is not None:
            _tick_ns(unit)
        return unit

    @property
    def tick_ns(self) -> int | None:
        """What a stamp of 1 stands for, or None if the stamp's magnitude is to tell."""
        return None if self.unit is None else _tick_ns(self.unit)


def _tick_ns(unit: str) -> int:
    try:
        tick = _TICKS_NS.get(unit) or round(parse_duration(unit if unit[0].isdigit() else f"1{unit}") * 1e9)
    except (ValueError, IndexError, OverflowError):
        tick = 0
    if not 0 < tick < 10**15:
        raise ValueError(f'"{unit}" is not a unit of time. Use s, ms, us, ns, or a tick\'s length such as 5s')
    return tick


class DeviceOptions(Section):
    """Where a reading's device id comes from, if not simply from `{device}` in the topic."""

    field: Keys = Field(default_factory=list)
    """Several parts are joined with a colon."""
    id: str | None = Field(default=None, min_length=1)
    """One fixed id for all of the sensor's messages."""
    only: Texts | None = None
    """The ids to accept, as sent."""
    rename: dict[str, str] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, data: Any) -> Any:
        return data if isinstance(_key(data), dict | cls) else {"field": data}

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.field and self.id:
            raise ValueError('give either "field" or a fixed "id", not both')
        return self


class Condition(Section):
    """What a value must be for the message to belong to the sensor."""

    equals: Scalars | None = None
    differs: Scalars | None = Field(default=None, alias="not")
    min: float | None = None
    max: float | None = None
    exists: bool | None = None

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, data: Any) -> Any:
        if data is None:
            return {"exists": False}
        return data if isinstance(data, dict | cls) else {"equals": data}


class MessageOptions(Section):
    """Which messages belong to a sensor, and where their device and time are."""

    topic: str
    exclude: Texts = Field(default_factory=list)
    where: dict[str, Condition] = Field(default_factory=dict)
    format: Literal["json", "cbor", "msgpack", "senml", "influx", "sparkplug"] = "json"
    each: str | None = None
    """The path of an array whose items are readings. `[*]` in it is every item, and `*` every key."""
    lists: Texts = Field(default_factory=list)
    """The keys of vectors that a message may give as lists of samples, side by side."""
    bare: bool = True
    """Whether a payload that is just a value can be a reading."""
    device: DeviceOptions = Field(default_factory=DeviceOptions)
    time: TimeOptions | None = None
    latency: Shift = 0.0
    """How long before its stamp, or its arrival, a reading was really taken. Negative for after."""
    values: dict[str, ValueOptions] = Field(default_factory=dict)
    """Options for the `msg.` values, by name."""
    no_value: Annotated[list[dict[str, float]], BeforeValidator(_listed)] = Field(default_factory=list)
    """Combinations of values, by field or path, that together mean no reading: `{lat: 0, lon: 0}`."""
    rebirth: bool = False
    """Sparkplug: ask an edge node to repeat its births when its aliases are unknown."""
