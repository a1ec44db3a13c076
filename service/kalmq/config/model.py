"""A filter's model: states, their equations and their noise."""

from typing import Any, Literal, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from kalmq.config.base import Expression, PositiveDuration, Section, short_form


class FromLibrary(Section):
    """A block that may name a library entry. Its other unknown keys are then that entry's options."""

    model_config = ConfigDict(extra="allow")

    use: str | None = None


class Periodic(Section):
    """A quantity that may wrap around."""

    angle: bool = False
    """Wraps at ±π."""
    period: float | None = Field(default=None, gt=0)
    """Wraps at ±period/2: 360 for degrees."""


class StateConfig(Periodic):
    kind: Literal["number", "vector", "rotation"] = "number"
    hidden: bool = False
    """It is estimated, but not published."""
    rate: Expression | None = None
    next: Expression | None = None
    noise: Expression = 0.0
    initial: Expression | None = None
    initial_std: Expression | None = None
    unit: str | None = None
    """For the page and Home Assistant. It converts nothing."""
    range: tuple[float | None, float | None] | None = None
    """Bounds on the estimate; with a period, the interval to wrap into."""
    total: bool = False
    """It only rises, apart from a reset."""
    trend_of: str | None = None
    """It is not filtered, but is the slope of this other state `over` so many of the last seconds."""
    over: PositiveDuration | None = None

    @field_validator("range", mode="before")
    @classmethod
    def _pair(cls, value: Any) -> Any:
        if value is not None and not (isinstance(value, list | tuple) and len(value) == 2):
            raise ValueError("write the range as [lowest, highest], with null for no bound")
        return value


class DisturbanceConfig(Section):
    """One source of white noise that drives several states."""

    noise: Expression
    into: dict[str, Expression]


class OutputConfig(Periodic):
    """A quantity derived from the state, published with its own uncertainty."""

    value: Expression
    unit: str | None = None
    range: tuple[float, float] | None = None
    """With a period, the interval to wrap into."""

    _short_form = short_form("value")


class ParameterConfig(Section):
    value: float
    tune: bool = False
    """Let `kalmq tune` fit it."""

    _short_form = short_form("value")


class ModelConfig(FromLibrary):
    states: dict[str, StateConfig] = Field(default_factory=dict)
    parameters: dict[str, ParameterConfig] = Field(default_factory=dict)
    terms: dict[str, Expression] = Field(default_factory=dict)
    """Names for expressions that are used more than once."""
    outputs: dict[str, OutputConfig] = Field(default_factory=dict)
    disturbances: dict[str, DisturbanceConfig] = Field(default_factory=dict)
    covariance: list[list[Expression]] | None = None
    """Process noise as a full matrix over the states, added to `noise`²."""
    step: PositiveDuration | None = None
    forgetting: float = Field(default=1.0, gt=0, le=1)
    stationary: bool = False
    """Start from the mean and covariance that the model settles to."""
    geographic: bool = False
    """The states `lat` and `lon` are WGS84 degrees."""
    max_speed: float | None = Field(default=None, gt=0)
    """In metres a second. A fix that could not be reached from the last good one is rejected."""

    @field_validator("states", mode="before")
    @classmethod
    def _bare_states(cls, states: Any) -> Any:
        if isinstance(states, dict):
            return {name: {} if state is None else state for name, state in states.items()}
        return states

    @model_validator(mode="after")
    def _has_states(self) -> Self:
        if not self.states and self.use is None and not self.model_extra:
            raise ValueError('the model has no states. Add "states:", or name a library model with "use:"')
        return self
