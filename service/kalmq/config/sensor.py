"""A sensor: what its fields measure or set, and how noisy they are."""

from typing import Annotated, Literal

from pydantic import ConfigDict, Field, field_validator

from kalmq.config.base import Duration, Expression, Section, switch
from kalmq.config.model import FromLibrary, Periodic
from kalmq.config.payload import MessageOptions, ValueOptions

Confirm = Annotated[int | None, Field(ge=1, le=1000)]
"""How many rejected readings in a row must agree to overrule the estimate."""


class FieldConfig(ValueOptions, Periodic):
    measures: Expression | None = None
    assumes: Expression | None = None
    """What is taken to be about 0 at each of the sensor's readings, though nothing reads it."""
    sets: str | None = None
    over: Expression | None = None
    """Makes the input a running average of the value, with this time constant in seconds."""
    std_of: Expression | None = None
    """Makes the input the filter's present standard deviation of this."""
    kind: Literal["number", "vector"] = "number"
    paths: list[str] | None = Field(default=None, min_length=3, max_length=3)
    """Where a vector's items are, if not in one list."""
    mount: list[str] | None = None
    """For the body's x, y and z: the sensor's axis that points that way, such as -y."""
    senses: Literal["acceleration", "angular_rate", "magnetic_field"] | None = None
    """Lets kalmq check that a vector's values suit its unit, and simulate an IMU."""
    value: Expression | None = None
    """Computes the field from `msg.` values, instead of reading it from the payload."""
    std: Expression | None = None
    density: Expression | None = None
    """Noise as a density: the variance of a reading is density² / (time since the one before)."""
    systematic: Expression | None = None
    """The size of an error that does not average out. It widens the published `std`, and nothing else."""
    common_systematic: Expression | None = None
    """The same for one error that all of the sensor's fields and anchors share."""
    std_default: float | None = Field(default=None, gt=0)
    """Stands in for a reported `std` that is absent, not positive or above `std_max`."""
    std_min: float | None = Field(default=None, gt=0)
    std_max: float | None = Field(default=None, gt=0)
    student_t: float | None = Field(default=None, gt=2)
    """Degrees of freedom of heavy-tailed noise, for the particle filter."""
    group: str | None = None
    """Fields of one group are used together or not at all, like the two halves of a GPS fix."""

    @field_validator("mount")
    @classmethod
    def _each_axis_once(cls, mount: list[str] | None) -> list[str] | None:
        if mount is not None and sorted(axis.removeprefix("-") for axis in mount) != ["x", "y", "z"]:
            raise ValueError("a mount names each of x, y and z once, such as [y, -x, z]")
        return mount


class TableConfig(Section):
    """Constants chosen by the message, such as an anchor's position. Expressions read `row.NAME`."""

    key: str
    """`{level}` for a named level of the topic, otherwise a path into the payload."""
    rows: dict[str, dict[str, float]] = Field(min_length=1)


class AdaptConfig(Section):
    """Online scaling of a sensor's `std`, per device."""

    min: float = Field(default=0.2, gt=0, le=1)
    max: float = Field(default=5.0, ge=1)
    window: int = Field(default=100, ge=10)


class StandstillConfig(Section):
    """How a tracker says that it stands."""

    value: str = "speed"
    """The field or `msg.` value that holds its speed."""
    below: float = Field(default=0.2, ge=0)


class SensorConfig(MessageOptions, FromLibrary):
    model_config = ConfigDict(extra="allow")

    fields: dict[str, FieldConfig] = Field(default_factory=dict)
    table: TableConfig | None = None
    repeats: Literal["count", "ignore"] = "count"
    reports: Literal["regularly", "on_change"] = "regularly"
    interval: Literal["starting", "ending"] = "starting"
    """Whether its inputs describe the time from their stamp on, or the time up to it."""
    confirm: Confirm = None
    covariance: list[list[Expression]] | None = None
    """Noise as a full matrix over the measuring fields, added to `std`²."""
    cross_covariance: dict[str, dict[str, float]] | None = None
    """By state and field: the covariance of a step's process noise with the reading at its start."""
    adapt: AdaptConfig | None = None
    latency_std: Duration = 0.0
    """How far off its stamps may be, all in the same way. It too only widens the published `std`."""
    standstill: StandstillConfig | None = None

    _switch = switch("adapt", on={})
    _off = switch("standstill")
