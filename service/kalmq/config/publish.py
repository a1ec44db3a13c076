"""Where estimates go, and what they hold."""

import math
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from kalmq.config.base import Duration, PositiveDuration, Section, switch

REJECTED_TOPIC = "rejected/{filter}/{sensor}"
EVENTS_TOPIC = "events/{filter}/{device}"
VALUES_TOPIC = "values/{filter}/{device}/{name}"


def _delta(value: Any) -> Any:
    with suppress(TypeError, ValueError):
        if value == "auto" or (not isinstance(value, bool) and 0 < float(value) < math.inf):
            return value if value == "auto" else float(value)
    raise ValueError("write a number above 0, or auto")


Delta = Annotated[float | Literal["auto"], BeforeValidator(_delta)]


class SmoothedConfig(Section):
    """Fixed-lag smoothed estimates, on a topic of their own."""

    lag: PositiveDuration
    topic: str = "smoothed/{filter}/{device}"


class EntityConfig(Section):
    """How Home Assistant shows one state or output."""

    name: str | None = None
    unit: str | None = None
    device_class: str | None = None
    state_class: Literal["measurement", "measurement_angle", "total", "total_increasing"] | None = None
    precision: int | None = Field(default=None, ge=0)


class HomeAssistantConfig(Section):
    prefix: str = "homeassistant"
    entities: dict[str, EntityConfig] | None = None
    """The states and outputs to announce. By default all of them."""
    expire_after: PositiveDuration | None = None

    @field_validator("entities", mode="before")
    @classmethod
    def _bare_names(cls, entities: Any) -> Any:
        if isinstance(entities, list):
            return {str(name): {} for name in entities}
        if isinstance(entities, dict):
            return {name: entity or {} for name, entity in entities.items()}
        return entities


class PublishConfig(Section):
    topic: str = "fused/{filter}/{device}"
    qos: Literal[0, 1] = 1
    retain: bool = False
    format: Literal["json", "influx"] = "json"
    covariance: bool = False
    innovations: bool = False
    """Add each field's innovation and post-fit residual."""
    every: PositiveDuration | None = None
    """Publish on a timer instead of per message."""
    horizon: Duration = 0.0
    """With `every`: also forecast this far ahead."""
    stale_after: PositiveDuration | None = None
    """With `every`: the age of the last reading past which an estimate is flagged `stale`."""
    delta: dict[str, Delta] | None = None
    """The least change that is published, by state or output. The key "" stands for all."""
    throttle: PositiveDuration | None = None
    heartbeat: PositiveDuration | None = None
    round: int | Literal["auto"] | None = None
    """Decimals. `auto` keeps those that the std supports."""
    values: str | None = None
    """The topic for each state and output as a bare number."""
    clear: bool = False
    """When a device is forgotten, clear its retained estimates and its Home Assistant entities."""
    smoothed: SmoothedConfig | None = None
    rejected: str | None = None
    """The topic for rejected messages with their reasons."""
    events: str | None = EVENTS_TOPIC
    """The topic for each entering or leaving of a zone."""
    home_assistant: HomeAssistantConfig | None = None

    _events = switch("events", on=EVENTS_TOPIC)
    _rejected = switch("rejected", on=REJECTED_TOPIC)
    _values = switch("values", on=VALUES_TOPIC)
    _discovery = switch("home_assistant", on={})

    @field_validator("qos", mode="before")
    @classmethod
    def _qos_as_text(cls, value: Any) -> Any:
        return int(value) if value in ("0", "1") else value

    @field_validator("delta", mode="before")
    @classmethod
    def _for_all(cls, value: Any) -> Any:
        return value if value is None or isinstance(value, dict) else {"": _delta(value)}

    @field_validator("round", mode="before")
    @classmethod
    def _decimals(cls, value: Any) -> Any:
        if value not in (None, "auto") and str(value) not in map(str, range(16)):
            raise ValueError("write a number of decimals from 0 to 15, or auto")
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.heartbeat and self.heartbeat < max(self.throttle or 0.0, self.every or 0.0):
            raise ValueError('"heartbeat" is the longest pause, so it cannot be below "throttle" or "every"')
        if self.values and "{device}" not in self.values:
            raise ValueError('a bare value does not say whose it is. Put {device} in the topic of "values"')
        if self.every is None and (self.horizon or self.stale_after):
            raise ValueError('"horizon" and "stale_after" belong to estimates on a timer. Add "every: 1s"')
        if self.home_assistant and self.format != "json":
            raise ValueError('Home Assistant reads JSON. Remove "format" or "home_assistant"')
        if self.home_assistant and "{device}" not in self.topic:
            raise ValueError("Home Assistant needs a topic for each device. Put {device} in the topic")
        return self

    @property
    def stale_after_s(self) -> float:
        """By default three periods of the timer, and at least a minute."""
        return self.stale_after or max(60.0, 3 * (self.every or 0.0))
